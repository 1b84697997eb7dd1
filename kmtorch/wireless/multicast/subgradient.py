"""Projected subgradient ascent."""

import torch

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.tensors import unit
from kmtorch.released.retired import iterate
from kmtorch.wireless.multicast.problem import Problem, gradients, pieces


def subgradient(problem: Problem, *, step: float = 0.3, iterations: int = 3000) -> State:
    """Move towards the worst user, by a length that falls from ``step`` to a 500th of it. The best point is kept."""
    check_number("step", step, positive=True)
    check_integer("iterations", iterations)

    def move(s: State, index: int) -> State:
        samples = (s["u"].conj()[:, None] @ s["h"].mT).conj().resolve_conj()
        value, worst = pieces(samples, s["e"], problem.users)[:, 0].min(1, keepdim=True)
        u = unit(s["u"] + step * 500 ** (-index / iterations) * unit(gradients(s, samples, worst, problem.users)[:, 0]))
        return {
            "u": u,
            "best": torch.where(value > s["record"], s["u"], s["best"]),
            "record": value.maximum(s["record"]),
        }

    first = {"best": problem.start, "record": torch.full_like(problem.errors[:, :1], -torch.inf)}
    return {"u": iterate(move, problem.state() | first, iterations, max(iterations, 1), in_step=True)["best"]}
