"""The dual of the regularised relaxation, and descent on it. Duan, Ghauch and Kim derive it.

    h(u) = 1'u + gamma / 2 |P(C)|^2,  grad h = 1 - gamma diag P(C),  C = -A - diag(u),

where P keeps the positive part of the spectrum. The methods differ in how they find that spectrum, and in their
direction.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.tensors import per_member
from kmtorch.released.retired import iterate
from kmtorch.solvers.bqp.lifting import lifted, norms, randomise
from kmtorch.solvers.bqp.problem import Problem

GAMMA = 300.0
TOLERANCE = 0.15
MAX_EVALUATIONS = 400

_ARMIJO = 0.1

# From the state and a point u (B, n): the eigenvalues (B, m) and vectors (B, n, m) of C, and counts to add.
Spectrum = Callable[[State, Tensor], tuple[Tensor, Tensor, State]]


def shifted(A: Tensor, u: Tensor) -> Tensor:
    """C(u)."""
    return -A - torch.diag_embed(u)


def full_spectrum(state: State, u: Tensor) -> tuple[Tensor, Tensor, State]:
    values, vectors = torch.linalg.eigh(shifted(state["A"], u))
    return values, vectors, {"decompositions": torch.ones_like(u[:, 0], dtype=torch.long)}


def value_and_gradient(u: Tensor, values: Tensor, vectors: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    """h (B,) and its gradient (B, n), from the spectrum of C(u)."""
    positive = values.clamp_min(0)
    return u.sum(1) + gamma / 2 * positive.square().sum(1), 1 - gamma * (vectors.square() * positive[:, None]).sum(2)


@dataclass(frozen=True)
class Descent:
    """Backtracking descent on h.

    ``gamma`` applies to A scaled to unit norm, or without ``normalise`` to A as it is. A member stops at a step
    shorter than ``tolerance`` / ``gamma``, or after ``max_evaluations`` trial points.
    """

    problem: Problem
    gamma: float
    normalise: bool
    tolerance: float
    max_evaluations: int

    def start(self) -> State:
        """The matrix ``A``, the point ``u`` and the first step ``length``."""
        check_number("gamma", self.gamma, 1e-9, 1e12)
        check_number("tolerance", self.tolerance)
        check_integer("max_evaluations", self.max_evaluations)
        A, warm, scale = lifted(self.problem)[0], self.problem.dual, self.problem.scale
        A = A / norms(A)[:, None, None] if self.normalise or scale is None else A * scale[:, None, None]
        u = torch.ones_like(A[:, 0]) if warm is None else warm.double()
        return {"A": A, "u": u, "length": torch.full_like(u[:, 0], 1 if warm is None else 1 / self.gamma)}

    def run(self, state: State, spectrum: Spectrum, turn: Callable[[State, State], State] | None = None) -> State:
        """Descend from ``state``, and return the last state with its counts.

        Each pass tries one point for every member, so that no member waits for another's line search. A success
        lengthens the next step and a failure halves it. ``turn(old, new)`` may replace the direction and the length.
        """

        def visit(s: State, u: Tensor) -> tuple[State, State]:
            values, vectors, counts = spectrum(s, u)
            h, gradient = value_and_gradient(u, values, vectors, self.gamma)
            factor = vectors * (self.gamma * values.clamp_min(0)).sqrt()[:, None]
            return {"u": u, "h": h, "gradient": gradient, "direction": -gradient, "factor": factor}, counts

        def step(s: State, _: int) -> State:
            move = s["length"][:, None] * s["direction"]
            new, counts = visit(s, s["u"] + move)
            good = new["h"] <= s["h"] + _ARMIJO * (move * s["gradient"]).sum(1)
            new["length"] = torch.where((s["gradient"] == 1).all(1), 2, 1.25) * s["length"]
            new |= {} if turn is None else turn(s, new)
            old = s | {"length": s["length"] / 2}
            kept = {k: torch.where(per_member(good, t), t, old[k]) for k, t in new.items()}
            done = move.norm(dim=1) <= self.tolerance / self.gamma
            return kept | {k: s[k] + n for k, n in counts.items()} | {"steps": s["steps"] + good, "done": done}

        first, counts = visit(state, state["u"])
        counts["steps"] = torch.zeros_like(first["h"], dtype=torch.long)
        last = iterate(step, state | first | counts | {"done": counts["steps"].bool()}, self.max_evaluations)
        return {name: last[name] for name in ("A", "u", "factor", *counts)}

    def rounded(self, last: State, draws: int, polish: bool) -> State:
        """The result of a method, from that of ``run``."""
        x = randomise(self.problem, last.pop("A"), last.pop("factor"), draws, polish)
        return {"x": x, "dual": last.pop("u").to(x.dtype), **last}
