"""A few paths, found greedily from the magnitudes and refined off the grid. It needs calibrated arrays."""

import math

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.core.tensors import energy
from kmtorch.wireless.phase_retrieval.paths import PathModel
from kmtorch.wireless.phase_retrieval.probes import Problem, with_magnitudes

_CONVINCING = 0.04  # A relative misfit below which another start is not worth trying.


def sparse(problem: Problem, *, max_paths: int = 16, starts: int = 4, oversampling: int | None = None) -> State:
    """The number of paths is chosen by an information criterion. Each start takes another strongest path."""
    check_integer("max_paths", max_paths, 1, 64)
    check_integer("starts", starts, 1, 64)
    part, held = problem.split()
    model = PathModel(part, oversampling)
    most = max(1, min(max_paths, len(part.probes) // (3 * (2 + len(model.sizes)))))
    firsts = model.brightest(starts)
    best = _grow(model, firsts[0][:, :1], firsts[1][:, :1], most)
    for k in range(1, firsts[0].shape[1]):
        if len(rows := (best["error"] > _CONVINCING**2).nonzero()[:, 0]) == 0:
            break
        found = _grow(
            PathModel(part.select(rows), oversampling), firsts[0][rows, k, None], firsts[1][rows, k, None], most
        )
        _keep_better(best, rows, found)
    confidence = 1 - held.misfit(model.channel(best["gains"], best["directions"]))
    gains, directions, _ = PathModel(problem, 1).refined(best["gains"], best["directions"], 4)
    return {"x": model.channel(gains, directions), "confidence": confidence, "paths": (gains != 0).sum(1)}


def _keep_better(best: State, rows: Tensor, found: State) -> None:
    better = found["score"] < best["score"][rows]
    for name, tensor in found.items():
        best[name][rows] = torch.where(better.view(-1, *[1] * (tensor.dim() - 1)), tensor, best[name][rows])


def _grow(model: PathModel, gains: Tensor, directions: Tensor, most: int) -> State:
    """Add paths one at a time, with the phases taken from the paths so far. Then drop the weakest while that helps."""
    b, count = model.problem.magnitudes, model.problem.weights.sum(1)
    price = 2 * math.log(model.norms.shape[1]) + 2
    best = {
        "gains": gains.new_zeros(len(b), most),
        "directions": directions.new_zeros(len(b), most, directions.shape[2]),
    }
    best |= {"error": torch.ones_like(count), "score": torch.full_like(count, torch.inf)}

    def settle(gains: Tensor, directions: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        gains, directions, error = model.refined(gains, directions, steps)
        spare = most - gains.shape[1]
        found = {"gains": torch.nn.functional.pad(gains, (0, spare)), "error": error}
        found["directions"] = torch.nn.functional.pad(directions, (0, 0, 0, spare))
        found["score"] = count * (error + 1e-10).log() + price * gains.shape[1]
        _keep_better(best, torch.arange(len(b), device=b.device), found)
        return gains, directions

    def added(gains: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        samples = model.samples(gains, directions)
        gain, direction = model.best_match(with_magnitudes(samples, b) - samples)
        return settle(torch.cat([gains, gain], 1), torch.cat([directions, direction], 1), 2)

    gains, directions = settle(gains, directions, 2)
    while gains.shape[1] < most:
        gains, directions = added(gains, directions)
    while gains.shape[1] > 1:
        kept = energy(gains).topk(gains.shape[1] - 1).indices
        gains, directions = settle(gains.gather(1, kept), directions.take_along_dim(kept[..., None], 1), 2)
    return best
