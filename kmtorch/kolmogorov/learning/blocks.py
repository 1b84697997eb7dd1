"""The two block updates of Kolmogorov learning. They work in place, on all rows at once."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor

from kmtorch.core.batching import in_chunks
from kmtorch.core.errors import InputError
from kmtorch.kolmogorov.learning.grouped_ratings import GroupedRatings
from kmtorch.solvers import bqp, simplex
from kmtorch.solvers.box import descend_in_box

# Chunks of rows with their matrices and vectors, as row_statistics gives them.
Statistics = Iterable[tuple[slice, Tensor, Tensor]]


@dataclass(frozen=True)
class SolverSettings:
    """The methods of ``solve_bqp`` and ``solve_simplex_qp`` that block coordinate descent calls, and their options."""

    bqp: str = "auto"
    simplex: str = "auto"
    bqp_options: dict[str, Any] = field(default_factory=dict)
    simplex_options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.bqp_options, dict) or not isinstance(self.simplex_options, dict):
            raise InputError("bqp_options and simplex_options must map names to values.")
        bqp.METHODS.find(self.bqp, self.bqp_options)
        simplex.METHODS.find(self.simplex, self.simplex_options)


def update_psi(
    statistics: Statistics, psi: Tensor, solver: SolverSettings, seed: int, dual: Tensor | None, hardness: float | None
) -> Tensor | None:
    """One BQP for each row, or with ``hardness`` its relaxation to the unit box. Returns the next warm ``dual``."""
    # A warm start from the last round needs far less searching than a problem met for the first time.
    options: dict[str, Any] = ({"episodes": 4} if solver.bqp in ("auto", "local_search") else {}) | solver.bqp_options
    following = psi.new_zeros(len(psi), psi.shape[1] + 1) if hardness is None and bqp.METHODS[solver.bqp].dual else None
    for chunk, S, v in statistics:
        if hardness is not None:
            psi[chunk] = descend_in_box(S, v, psi[chunk], hardness)
            continue
        warm = None if dual is None else dual[chunk]
        found = bqp.solve_bqp(S, v, solver.bqp, start=psi[chunk].round(), dual=warm, seed=seed, **options)
        psi[chunk] = found.x
        if following is not None and found.dual is not None:
            following[chunk] = found.dual
    return following


def update_theta(
    rows: GroupedRatings,
    psi: Tensor,
    theta: Tensor,
    solver: SolverSettings,
    lam: float = 0,
    prior: Tensor | None = None,
    weights: Tensor | None = None,
) -> None:
    """One simplex QP for each row. ``prior`` and its ``weights`` are as ``row_statistics`` takes them."""
    # The 1 adds (1'theta - 1)^2, which is 0 on the simplex, and keeps a singular Q well posed.
    prior = psi.new_ones(psi.shape[1] + 1, psi.shape[1]) + (0 if prior is None else prior)
    solve = partial(simplex.METHODS[solver.simplex], **solver.simplex_options)
    for chunk, Q, w in rows.statistics(psi, prior, weights):
        if lam:
            Q.diagonal(dim1=1, dim2=2).add_(lam)
        theta[chunk] = in_chunks(solve, {"Q": Q, "w": w, "start": theta[chunk]}, 1)["x"]
    rows.settle(theta)
