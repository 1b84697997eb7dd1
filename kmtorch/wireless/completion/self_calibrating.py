"""The paths and each element's gain and phase, estimated together. The method is not the paper's."""

import torch
from torch import Tensor

from kmtorch.core import records
from kmtorch.core.batching import State
from kmtorch.core.tensors import scaled
from kmtorch.wireless.completion.by_priors import require_uniform
from kmtorch.wireless.completion.paths import fit_paths, no_paths
from kmtorch.wireless.completion.problem import Problem
from kmtorch.wireless.completion.spectrum import fit_spectrum

# Chosen on simulated channels.
HELD_OUT = 0.08  # The share of the samples on which models are compared.
_FEW_COEFFICIENTS = 90  # Separate paths are tried on a smaller spectrum. Each planar array doubles this.
_PATH_ROUNDS = 8
_PATH_REFIT_ROUNDS = 2  # This and the next: on all the samples, from the fit to a part of them.
_SPECTRUM_REFIT_ITERATIONS = 6
_COEFFICIENTS_PER_PATH = 3  # What a path counts for in Akaike's criterion.
_COEFFICIENT_COST = 1.5  # The squared error that a coefficient must save there, in units of the misfit.


def self_calibrating(problem: Problem) -> State:
    """The errors are found up to a common factor and a phase ramp, which the paths absorb."""
    require_uniform(problem, "self_calibrating")
    part, held = problem.split(HELD_OUT)
    _, found = calibrate(problem, part, held)
    return found


def blend(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
    """The mean of two estimates (B, Nr, Nt) in which ``second`` has the weight ``share`` (B,)."""
    return first + scaled(second - first, share[:, None, None])


def calibrate(problem: Problem, part: Problem, held: Problem) -> tuple[Tensor, State]:
    """The estimate from ``part`` alone, and the result from all the samples.

    A smooth spectrum suits clusters. Where it turns out small, separate paths are tried too, and ``held`` weighs them.
    """
    rough = fit_spectrum(part)
    spectrum = fit_spectrum(problem, _SPECTRUM_REFIT_ITERATIONS, rough)
    trial = rough.channel()
    channel = spectrum.channel()
    rank = spectrum.size.round().long()

    planar_arrays = len(problem.axes) - 2
    sparse = (rough.size < _FEW_COEFFICIENTS * 2**planar_arrays).nonzero()[:, 0]
    if len(sparse):
        sparse_part = part.select(sparse)
        start = no_paths(sparse_part, records.take(rough.elements, sparse))
        rough_paths = fit_paths(sparse_part, start, _PATH_ROUNDS)
        trial_of_paths = rough_paths.channel()
        share = held.select(sparse).best_share(trial[sparse], trial_of_paths)
        trial[sparse] = blend(trial[sparse], trial_of_paths, share)

        sparse_problem = problem.select(sparse)
        paths = fit_paths(sparse_problem, rough_paths, _PATH_REFIT_ROUNDS)
        separate = paths.channel()
        path_count = (paths.gains != 0).sum(1)
        # Far below the noise, a few held-out samples cannot tell the two apart, but Akaike's criterion can.
        saved = rank[sparse] - _COEFFICIENTS_PER_PATH * path_count
        paths_suffice = _excess_error(sparse_problem, separate, channel[sparse]) < _COEFFICIENT_COST * saved
        share = torch.where(paths_suffice, 1, share)
        channel[sparse] = blend(channel[sparse], separate, share)
        rank[sparse] = torch.where(share > 0.5, path_count, rank[sparse])

    return trial, {
        "channel": channel,
        "rank": rank,
        "rx_calibration": spectrum.elements.rx,
        "tx_calibration": spectrum.elements.tx.conj().resolve_conj(),
    }


def _excess_error(problem: Problem, channel: Tensor, reference: Tensor) -> Tensor:
    """How much more squared error (B,) ``channel`` leaves than ``reference``, in units of the latter's misfit."""
    return (problem.misfit(channel) / problem.misfit(reference) - 1) * problem.count
