"""The paths and each element's gain and phase, estimated together."""

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.tensors import scaled
from kmtorch.wireless.completion.elements import with_errors
from kmtorch.wireless.completion.paths import fit_paths
from kmtorch.wireless.completion.problem import Problem
from kmtorch.wireless.completion.spectrum import fit_spectrum

HELD_OUT = 0.08
_FEW_COEFFICIENTS = 90


def self_calibrating(problem: Problem) -> State:
    """The errors are found up to a common factor and a phase ramp, which the paths absorb."""
    return calibrate(problem, *problem.split(HELD_OUT))[1]


def blend(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
    return first + scaled(second - first, share[:, None, None])


def calibrate(problem: Problem, part: Problem, held: Problem) -> tuple[Tensor, State]:
    """The estimate from ``part`` alone, and the result from all the samples.

    A smooth spectrum suits clusters. Where it turns out small, separate paths are tried too, and ``held`` weighs them.
    """
    rough = fit_spectrum(part)
    fit, trial = fit_spectrum(problem, 6, rough), with_errors(rough["ideal"], rough)
    channel, rank = with_errors(fit["ideal"], fit), fit["size"].round().long()
    few = _FEW_COEFFICIENTS * 2 ** (len(problem.rx.shape) + len(problem.tx.shape) - 2)
    if len(rows := (rough["size"] < few).nonzero()[:, 0]):
        paths = fit_paths(part.select(rows), {name: rough[name][rows] for name in ("rx", "tx", "spread")}, 8)
        share = held.select(rows).best_share(trial[rows], with_errors(paths["ideal"], paths))
        trial[rows] = blend(trial[rows], with_errors(paths["ideal"], paths), share)
        paths = fit_paths(problem.select(rows), paths, 2)
        some, separate, count = problem.select(rows), with_errors(paths["ideal"], paths), (paths["gains"] != 0).sum(1)
        # Far below the noise, a few held-out samples cannot tell the two apart, but Akaike's criterion can.
        excess = (some.misfit(separate) / some.misfit(channel[rows]) - 1) * some.mask.sum((1, 2))
        share = torch.where(excess < 1.5 * (rank[rows] - 3 * count), 1, share)
        channel[rows], rank[rows] = blend(channel[rows], separate, share), torch.where(share > 0.5, count, rank[rows])
    errors = {"rx_calibration": fit["rx"], "tx_calibration": fit["tx"].conj().resolve_conj()}
    return trial, {"channel": channel, "rank": rank, **errors}
