"""A few paths, found greedily from the magnitudes and refined off the grid. It needs calibrated arrays."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core import records
from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.core.tensors import energy
from kmtorch.wireless.phase_retrieval.manifold import by_spectra
from kmtorch.wireless.phase_retrieval.paths import PathFit, PathModel, PathSet
from kmtorch.wireless.phase_retrieval.probes import Problem, with_magnitudes

# Chosen on simulated channels, as were the defaults of ``sparse``.
_CONVINCING = 0.04  # A relative misfit below which another start is not worth trying.
_PROBES_PER_PARAMETER = 3  # No more paths are tried than leave so many probes for each real parameter.
_STEPS_PER_CHANGE = 2  # Of refinement, whenever a path is added or dropped.
_FINAL_STEPS = 4
_EXTRA_PRICE = 2  # What a path costs in the criterion, beyond twice the log of the grid's size.
_ERROR_FLOOR = 1e-10  # A squared error far below this earns no further path.


class _Choice(NamedTuple):
    """Each member's best paths so far, padded with zeros to the most that are allowed.

    Attributes:
        gains: (B, most).
        directions: (B, most, axes).
        error: The squared error of the magnitudes (B,).
        score: The information criterion (B,). Less is better.
    """

    gains: Tensor
    directions: Tensor
    error: Tensor
    score: Tensor

    def keep_better(self, rows: Tensor, rival: "_Choice") -> None:
        """Overwrite those of the members ``rows`` for which the ``rival``, which holds only them, scores better."""
        better = rival.score < self.score[rows]
        for ours, theirs in zip(self, rival, strict=True):
            ours[rows] = records.where(better, theirs, ours[rows])


def sparse(problem: Problem, *, max_paths: int = 16, starts: int = 4, oversampling: int | None = None) -> State:
    """The number of paths is chosen by an information criterion. Each start takes another strongest path."""
    check_integer("max_paths", max_paths, 1, 64)
    check_integer("starts", starts, 1, 64)
    if not problem.uniform:
        return by_spectra(problem)
    training, held_out = problem.split()
    model = PathModel(training, oversampling)
    parameters_per_path = 2 + len(model.sizes)
    affordable = len(training.probes) // (_PROBES_PER_PARAMETER * parameters_per_path)
    most = max(1, min(max_paths, affordable))

    firsts = model.brightest(starts)
    best = _grow(model, PathSet(firsts.gains[:, :1], firsts.directions[:, :1]), most)
    for start in range(1, firsts.gains.shape[1]):
        rows = (best.error > _CONVINCING**2).nonzero()[:, 0]
        if len(rows) == 0:
            break
        first = PathSet(firsts.gains[rows, start, None], firsts.directions[rows, start, None])
        rival = _grow(PathModel(training.select(rows), oversampling), first, most)
        best.keep_better(rows, rival)

    confidence = 1 - held_out.misfit(model.channel(best.gains, best.directions))
    # Refinement searches no grid, so the coarsest one will do.
    final = PathModel(problem, 1).refined(best.gains, best.directions, _FINAL_STEPS)
    x = model.channel(final.gains, final.directions)
    return {"x": x, "confidence": confidence, "paths": (final.gains != 0).sum(1)}


def _grow(model: PathModel, first: PathSet, most: int) -> _Choice:
    """Add paths to the ``first`` up to ``most``, then drop them one at a time. The best set on the way is kept."""
    readings = model.problem.weights.sum(1)
    everyone = torch.arange(len(readings), device=readings.device)
    price = 2 * math.log(model.norms.shape[1]) + _EXTRA_PRICE
    best = _Choice(
        gains=first.gains.new_zeros(len(readings), most),
        directions=first.directions.new_zeros(len(readings), most, len(model.sizes)),
        error=torch.ones_like(readings),
        score=torch.full_like(readings, torch.inf),
    )

    def settled(paths: PathSet) -> PathFit:
        """Refine the ``paths``, and let them compete for ``best``."""
        fit = model.refined(paths.gains, paths.directions, _STEPS_PER_CHANGE)
        count = fit.gains.shape[1]
        gains = pad(fit.gains, (0, most - count))
        directions = pad(fit.directions, (0, 0, 0, most - count))
        score = readings * (fit.error + _ERROR_FLOOR).log() + price * count
        best.keep_better(everyone, _Choice(gains, directions, fit.error, score))
        return fit

    fit = settled(first)
    while fit.gains.shape[1] < most:
        fit = settled(_with_another_path(model, fit))
    while fit.gains.shape[1] > 1:
        fit = settled(_without_the_weakest(fit))
    return best


def _with_another_path(model: PathModel, fit: PathFit) -> PathSet:
    """Add the best match to the residual, once the readings are given the phases of the paths so far."""
    samples = model.samples(fit.gains, fit.directions)
    residual = with_magnitudes(samples, model.problem.magnitudes) - samples
    match = model.best_match(residual)
    gains = torch.cat([fit.gains, match.gains], 1)
    directions = torch.cat([fit.directions, match.directions], 1)
    return PathSet(gains, directions)


def _without_the_weakest(fit: PathFit) -> PathSet:
    kept = energy(fit.gains).topk(fit.gains.shape[1] - 1).indices
    return PathSet(fit.gains.gather(1, kept), fit.directions.take_along_dim(kept[..., None], 1))
