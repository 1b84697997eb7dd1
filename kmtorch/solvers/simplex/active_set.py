"""An exact active-set method for the simplex QP."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from kmtorch.core import records
from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_integer, check_number
from kmtorch.kernels import cpu, gpu
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.self_check import Candidate, use_triton
from kmtorch.solvers.simplex.geometry import magnitude, measure

# For this many iterations all negative variables are dropped at once. That usually ends in a few steps but can
# cycle, so later iterations stop at the first variable to reach zero, and never raise the objective.
_BOLD_STEPS = 8


@dataclass(frozen=True)
class _Search:
    """A problem, the ``size`` of its data, the current ``point``, its ``free`` variables, and the ``best`` yet."""

    Q: Tensor
    w: Tensor
    size: Tensor
    point: Tensor
    free: Tensor
    best: State


def active_set(
    Q: Tensor, w: Tensor, start: Tensor, *, tolerance: float | None = None, max_iterations: int | None = None
) -> State:
    """Solve on a face of the simplex, then change the face, until the gap is ``tolerance`` times the data's size.

    The default tolerance is near the rounding error of the dtype. A tiny proximal term keeps a singular Q solvable.
    """
    single = Q.dtype == torch.float32
    tolerance = (3e-6 if single else 1e-11) if tolerance is None else tolerance
    max_iterations = 30 + 4 * w.shape[1] if max_iterations is None else max_iterations
    check_number("tolerance", tolerance)
    check_integer("max_iterations", max_iterations)
    ridge = (1e-6 if single else 1e-11) * max(1, w.shape[1] / 16)
    if use_kernels(Q) or use_triton(KERNEL, Q):
        x = start.clone(memory_format=torch.contiguous_format)
        report = w.new_empty(len(w), 2)
        fused = partial(run_kernel, cpu.simplex.active_set) if use_kernels(Q) else gpu.simplex.active_set
        fused(Q, w, x, report, (float(tolerance), ridge, _BOLD_STEPS, int(max_iterations)))
        return {"x": x, "objective": report[:, 0], "gap": report[:, 1]}

    def step(search: _Search, iteration: int) -> tuple[_Search, Tensor]:
        old = search.point
        new = _face_optimum(search.Q, search.w, old, search.free, ridge * search.size)
        reach = torch.where(new < 0, old / (old - new), torch.inf)  # Where along the step each variable meets 0.
        length = torch.ones_like(old[:, :1]) if iteration < _BOLD_STEPS else reach.amin(1, keepdim=True).clamp_max(1)
        blocked = reach <= length
        moved = (old + length * (new - old)).clamp_min(0) * ~blocked
        now = measure(search.Q, search.w, moved / moved.sum(1, keepdim=True))
        done = now.gap <= tolerance * search.size
        best = records.where(done | (now.objective < search.best["objective"]), now.result(), search.best)
        entering = (length >= 1) & now.promising
        return replace(search, point=now.x, free=(search.free | entering) & ~blocked, best=best), done

    first = measure(Q, w, start)
    search = _Search(Q, w, magnitude(Q, w), start, (start > 0) | first.promising, first.result())
    solved = first.gap <= tolerance * search.size
    return converge(step, search, max_iterations, outcome=lambda last: last.best, done=solved, check_every=2)[0]


def _face_optimum(Q: Tensor, w: Tensor, x: Tensor, free: Tensor, ridge: Tensor) -> Tensor:
    """The minimiser on the plane where the free variables sum to 1, with a proximal term at ``x``."""
    mask = free.to(Q.dtype)
    system = Q * mask[:, :, None] * mask[:, None] + torch.diag_embed(torch.where(free, ridge[:, None], 1))
    sides = torch.stack([(w + ridge[:, None] * x) * mask, mask], 2)
    point, spread = torch.linalg.solve_ex(system, sides).result.unbind(2)
    return (point + (1 - point.sum(1, keepdim=True)) / spread.sum(1, keepdim=True) * spread) * mask


def _case(sample: Sample) -> Callable[[], Tensor]:
    Q, w = sample.least_squares()
    return lambda: active_set(Q, w / sample.dim, torch.full_like(w, 1 / sample.dim))["x"]


KERNEL = Candidate("the simplex QP", _case)
