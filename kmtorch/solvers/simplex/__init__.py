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
    """What ``solve_simplex_qp`` found.

    Attributes:
        x: A probability vector for each problem: (B, D).
        objective: x'Qx - 2w'x there: (B,).
        gap: The duality gap (B,). The optimum is at most this much lower.

    Example:
        >>> from kmtorch.solvers import solve_simplex_qp
        >>> found = solve_simplex_qp([[[1.0, 0.0], [0.0, 1.0]]], [[0.0, 0.0]])
        >>> found.objective.item(), found.gap.item()
        (0.5, 0.0)
    """

    x: Tensor
    objective: Tensor
    gap: Tensor


def solve_simplex_qp(
    Q: Any,
    w: Any,
    method: str = "auto",
    *,
    start: Any = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    **options: Any,
) -> SimplexResult:
    """Minimise x'Qx - 2w'x over x >= 0 with sum(x) = 1, for B independent problems.

    Args:
        Q: Positive semidefinite (B, D, D), with D up to 1024.
        w: (B, D).
        method: ``auto``, which is the exact ``active_set``; or ``frank_wolfe``, which is the papers'.
        start: A warm start (B, D). It is projected onto the simplex.
        tolerance: A member stops once its gap is this share of its data's size. By default near the rounding error,
            and 1e-4 for ``frank_wolfe``.
        max_iterations: By default 30 + 4D, and 1000 for ``frank_wolfe``.
        options: Any others that a method added to ``METHODS`` takes.

    Returns:
        A ``SimplexResult`` with ``x`` (B, D), ``objective`` (B,) and ``gap`` (B,).

    Example:
        >>> import torch
        >>> from kmtorch.solvers import solve_simplex_qp
        >>> found = solve_simplex_qp(torch.eye(3)[None], torch.tensor([[1.0, 0.5, -2.0]]))
        >>> [round(share, 3) for share in found.x[0].tolist()]
        [0.75, 0.25, 0.0]
    """
    if tolerance is not None:
        options["tolerance"] = tolerance
    if max_iterations is not None:
        options["max_iterations"] = max_iterations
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
