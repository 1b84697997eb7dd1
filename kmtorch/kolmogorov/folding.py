"""Adding users and items to a trained model from a few ratings each."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from kmtorch.kolmogorov.factors import Factors, rows_of
from kmtorch.ratings.reading import as_ratings
from kmtorch.solvers import solve_bqp
from kmtorch.solvers.box import descend_in_box
from kmtorch.solvers.gaussian import solve_positive
from kmtorch.solvers.rounding import round_to_levels
from kmtorch.solvers.simplex.active_set import active_set
from kmtorch.solvers.sparse import SparseRows, row_statistics

Model = TypeVar("Model", bound=Factors)
Solver = Callable[[Tensor, Tensor, Tensor], Tensor]


def fold_in(model: Model, source: Any) -> Model:
    """Each newcomer gets the most probable row under a Gaussian prior fitted to the known rows.

    New users are fitted to their ratings of known items, and then new items to all their ratings. All the ratings
    count as seen, so ``recommend`` leaves them out.
    """
    ratings = as_ratings(source)
    user_ids = model.user_ids + _new(ratings.user_ids, model.user_index.rows(ratings.user_ids).tolist())
    item_ids = model.item_ids + _new(ratings.item_ids, model.item_index.rows(ratings.item_ids).tolist())
    users, items, values = rows_of(replace(model, user_ids=user_ids, item_ids=item_ids), ratings)
    targets = model.scale.to_probabilities(values)
    old_users, old_items = len(model.user_ids), len(model.item_ids)
    solve_user, solve_item = _solvers(model)

    def extended(
        side: int, rows: Tensor, count: int, keep: Tensor, columns: Tensor, other: Tensor, solve: Solver
    ) -> Tensor:
        known = model.tables[side][:-1]
        if count == len(known):
            return known
        entries = SparseRows.from_entries(rows[keep] - len(known), columns[keep], targets[keep], count - len(known))
        counts = (model.rated.pointers.diff(), model.item_support)[side]
        prior, centre = _prior(known.double(), counts.double(), model.noise), model.tables[side][-1].double()
        statistics = row_statistics(entries, other.double(), torch.cat([prior, (prior @ centre)[None]]))
        return torch.cat([known, *(solve(M, b, centre.repeat(len(b), 1)).to(known) for _, M, b in statistics)])

    keep = (users >= old_users) & (items < old_items)
    user_factors = extended(0, users, len(user_ids), keep, items, model.item_factors, solve_user)
    item_factors = extended(1, items, len(item_ids), items >= old_items, users, user_factors, solve_item)
    rated = _union(model.rated, users, items, len(user_ids), len(item_ids))
    return replace(
        model, user_ids=user_ids, item_ids=item_ids, user_factors=user_factors, item_factors=item_factors, rated=rated
    )


def _new(ids: list[str], rows: list[int]) -> list[str]:
    return [name for name, row in zip(ids, rows, strict=True) if row < 0]


def _prior(rows: Tensor, counts: Tensor, noise: float) -> Tensor:
    """The precision of the rows, in units of one rating. Well-observed rows, the least shrunk, count the most."""
    weights = (counts / counts.sum())[:, None]
    centred = rows - (weights * rows).sum(0)
    covariance = centred.T @ (weights * centred)
    floor = 1e-3 * covariance.trace() / len(covariance) + 1e-8 + 0.1 / len(rows) ** 2
    return noise * torch.linalg.inv(
        covariance + floor * torch.eye(len(covariance), dtype=rows.dtype, device=rows.device)
    )


def _solvers(model: Factors) -> tuple[Solver, Solver]:
    """Minimisers of x'Mx - 2b'x over the rows that this model allows a user, and an item."""

    def free(M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        return solve_positive(M, b)

    def on_simplex(M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        return active_set(M, b, start / start.sum(1, keepdim=True))["x"]

    def in_box(M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        return descend_in_box(M, b, solve_positive(M, b).clamp(0, 1), sweeps=30)

    def on_grid(M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        return (
            solve_bqp(M, b).x
            if model.item_levels == 1
            else round_to_levels(M, in_box(M, b, start), model.item_levels or 1)
        )

    return {"km": (on_simplex, on_grid), "nnm": (on_simplex, in_box)}.get(model.kind, (free, free))


def _union(rated: SparseRows, users: Tensor, items: Tensor, n_users: int, n_items: int) -> SparseRows:
    old = torch.repeat_interleave(rated.pointers.diff()) * n_items + rated.columns
    keys = torch.cat([old, users.long() * n_items + items]).unique()
    pointers = torch.searchsorted(keys, torch.arange(n_users + 1, device=keys.device) * n_items)
    return SparseRows.pattern(pointers, (keys % n_items).int())
