"""The Frank-Wolfe method, with which Duan, Ghauch and Kim update theta."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_integer, check_number
from kmtorch.solvers.simplex.geometry import magnitude, measure


def frank_wolfe(Q: Tensor, w: Tensor, start: Tensor, *, tolerance: float = 1e-4, max_iterations: int = 1000) -> State:
    """Move towards the best vertex, by exact line search, until the gap is ``tolerance`` times the data's size."""
    check_number("tolerance", tolerance)
    check_integer("max_iterations", max_iterations)
    first = measure(Q, w, start)
    target = tolerance * magnitude(Q, w)
    state = _Iterate(Q, w, target[:, None], start, first.gradient)
    x, _ = converge(_step, state, max_iterations, outcome=lambda last: last.x, done=first.gap <= target, check_every=16)
    x = x.clamp_min(0)
    return measure(Q, w, x / x.sum(1, keepdim=True)).result()


@dataclass(frozen=True)
class _Iterate:
    """A problem, the ``target`` (B, 1) for its gap, and half the ``gradient`` at ``x``."""

    Q: Tensor
    w: Tensor
    target: Tensor
    x: Tensor
    gradient: Tensor


def _step(state: _Iterate, _: int) -> tuple[_Iterate, Tensor]:
    lowest, vertex = state.gradient.min(1, keepdim=True)
    direction = (-state.x).scatter_add(1, vertex, torch.ones_like(lowest))
    row = state.Q.take_along_dim(vertex[..., None], 1)[:, 0]
    turn = row - state.gradient - state.w  # Q @ direction, without a matrix product.
    descent = (state.gradient * state.x).sum(1, keepdim=True) - lowest
    done = 2 * descent <= state.target
    curvature = (turn * direction).sum(1, keepdim=True).clamp_min(1e-30)
    length = (descent / curvature).clamp(0, 1) * ~done
    return replace(state, x=state.x + length * direction, gradient=state.gradient + length * turn), done[:, 0]
