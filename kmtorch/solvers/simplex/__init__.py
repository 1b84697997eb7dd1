"""Convex quadratic programs on the probability simplex."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State, in_chunks
from kmtorch.core.errors import InputError
from kmtorch.core.methods import MethodTable
from kmtorch.solvers.quadratic import checked_problem, checked_start, normalised, objective
from kmtorch.solvers.simplex import active_set, frank_wolfe
from kmtorch.solvers.simplex.geometry import project_to_simplex

__all__ = ["MAX_DIM", "METHODS", "SimplexResult", "project_to_simplex", "solve_simplex_qp"]

MAX_DIM = 1024
METHODS: MethodTable[Callable[..., State]] = MethodTable(
    "simplex QP",
    {"auto": active_set.active_set, "active_set": active_set.active_set, "frank_wolfe": frank_wolfe.frank_wolfe},
)


@dataclass(frozen=True)
class SimplexResult:
    """``x`` (B, D), its ``objective`` (B,), and the duality ``gap`` (B,): the optimum is at most that much lower."""

    x: Tensor
    objective: Tensor
    gap: Tensor


def solve_simplex_qp(Q: Any, w: Any, method: str = "auto", *, start: Any = None, **options: Any) -> SimplexResult:
    """Minimise x'Qx - 2w'x over x >= 0, sum(x) = 1, for positive semidefinite ``Q`` (B, D, D) and ``w`` (B, D).

    ``start`` (B, D) is a warm start, projected onto the simplex. Both methods take the options ``tolerance`` and
    ``max_iterations``.
    """
    solver = METHODS.find(method, options)
    Q, w = checked_problem(Q, w, ("Q", "w"), MAX_DIM, "solve_simplex_qp")
    start = checked_start("start", start, w, w.shape)
    start = torch.full_like(w, 1 / w.shape[1]) if start is None else project_to_simplex(start)

    def solve(Q: Tensor, w: Tensor, start: Tensor) -> State:
        matrix, vector, scale = normalised(Q, w)
        slack = 1e-5 * w.shape[1] * torch.eye(w.shape[1], dtype=w.dtype, device=w.device)
        convex = torch.linalg.cholesky_ex(matrix + slack).info == 0
        # Constants leave the minimiser alone: one keeps w small, and 11' keeps the faces of a singular Q well posed.
        found = solver(matrix + 1, vector - vector.mean(1, keepdim=True), start, **options)
        x = found["x"]
        return {"x": x, "objective": objective(matrix, vector, x) * scale, "gap": found["gap"] * scale, "ok": convex}

    found = in_chunks(solve, {"Q": Q, "w": w, "start": start}, 4 * w.shape[1] ** 2 * w.element_size())
    convex = found.pop("ok")
    if not bool(convex.all()):
        raise InputError(
            f"Q[{int((~convex).nonzero()[0])}] is not positive semidefinite, so its problem is not convex."
        )
    return SimplexResult(**found)
