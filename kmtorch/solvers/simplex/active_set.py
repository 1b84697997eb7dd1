"""An exact active-set method for the simplex QP."""

import torch
from torch import Tensor

from kmtorch.core.backend import launch, use_kernels
from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.kernels import cpu
from kmtorch.released.retired import iterate
from kmtorch.solvers.simplex.geometry import magnitude, measure

# For this many iterations all negative variables are dropped at once. That usually ends in a few steps but can
# cycle, so later iterations stop at the first variable to reach zero, and never raise the objective.
_BOLD_STEPS = 8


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
    if use_kernels(Q):
        x, report = start.clone(memory_format=torch.contiguous_format), w.new_empty(len(w), 2)
        launch(cpu.simplex.active_set, Q, w, x, report, (float(tolerance), ridge, _BOLD_STEPS, max_iterations))
        return {"x": x, "objective": report[:, 0], "gap": report[:, 1]}

    def step(s: State, iteration: int) -> State:
        old, new = s["point"], _face_optimum(s["Q"], s["w"], s["point"], s["free"], ridge * s["size"])
        reach = torch.where(new < 0, old / (old - new), torch.inf)
        length = reach.amin(1, keepdim=True).clamp_max(1) if iteration >= _BOLD_STEPS else torch.ones_like(old[:, :1])
        blocked = reach <= length
        moved = (old + length * (new - old)).clamp_min(0) * ~blocked
        now = measure(s["Q"], s["w"], moved / moved.sum(1, keepdim=True))
        done = now["gap"] <= tolerance * s["size"]
        better = done | (now["objective"] < s["objective"])
        entering = (length >= 1) & (now["gradient"] < now["level"][:, None])
        return {
            "point": now["x"],
            "free": (s["free"] | entering) & ~blocked,
            "x": torch.where(better[:, None], now["x"], s["x"]),
            "objective": torch.where(better, now["objective"], s["objective"]),
            "gap": torch.where(better, now["gap"], s["gap"]),
            "done": done,
        }

    first, size = measure(Q, w, start), magnitude(Q, w)
    free = (start > 0) | (first["gradient"] < first["level"][:, None])
    state = {**first, "Q": Q, "w": w, "size": size, "point": start, "free": free}
    last = iterate(step, {**state, "done": first["gap"] <= tolerance * size}, max_iterations, check_every=2)
    return {name: last[name] for name in ("x", "objective", "gap")}


def _face_optimum(Q: Tensor, w: Tensor, x: Tensor, free: Tensor, ridge: Tensor) -> Tensor:
    """The minimiser on the plane where the free variables sum to 1, with a proximal term at ``x``."""
    mask = free.to(Q.dtype)
    system = Q * mask[:, :, None] * mask[:, None] + torch.diag_embed(torch.where(free, ridge[:, None], 1))
    sides = torch.stack([(w + ridge[:, None] * x) * mask, mask], 2)
    point, spread = torch.linalg.solve_ex(system, sides).result.unbind(2)
    return (point + (1 - point.sum(1, keepdim=True)) / spread.sum(1, keepdim=True) * spread) * mask
