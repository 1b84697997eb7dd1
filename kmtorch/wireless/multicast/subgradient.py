"""Projected subgradient ascent."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.tensors import unit
from kmtorch.wireless.multicast.problem import Position, Problem, gradients, pieces, received

_DECAY = 500  # The first length over the last. Chosen on simulated channels, like the options' defaults.


@dataclass(frozen=True)
class _Walk:
    position: Position
    best_u: Tensor  # (B, N): the best direction that has been judged so far.
    best_value: Tensor  # (B, 1): its objective.


def subgradient(problem: Problem, *, step: float = 0.3, iterations: int = 3000) -> State:
    """Move towards the worst user, by a length that falls from ``step`` to a 500th of it. The best point is kept."""
    check_number("step", step, positive=True)
    check_integer("iterations", iterations)
    walk = _Walk(problem.state(), problem.start, torch.full_like(problem.errors[:, :1], -torch.inf))
    for index in range(iterations):
        walk = _move(walk, step * _DECAY ** (-index / iterations), problem.users)
    return {"u": walk.best_u}


def _move(walk: _Walk, length: float, users: int) -> _Walk:
    position = walk.position
    samples = received(position.channels, position.u)
    value, worst = pieces(samples, position.errors, users)[:, 0].min(1, keepdim=True)
    direction = unit(gradients(position, samples, worst, users)[:, 0])
    return _Walk(
        position=position.moved_to(unit(position.u + length * direction)),
        best_u=torch.where(value > walk.best_value, position.u, walk.best_u),
        best_value=value.maximum(walk.best_value),
    )
