"""Adding users and items to a trained model from a few ratings each."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from kmtorch.core.tensors import eye_like
from kmtorch.kolmogorov.factors import Factors, rows_of
from kmtorch.ratings.ids import IdIndex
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
    user_ids = model.user_ids + _new(ratings.user_ids, model.user_index)
    item_ids = model.item_ids + _new(ratings.item_ids, model.item_index)
    users, items, values = rows_of(replace(model, user_ids=user_ids, item_ids=item_ids), ratings)
    targets = model.scale.to_probabilities(values)
    old_users, old_items = len(model.user_ids), len(model.item_ids)
    solve_user, solve_item = _solvers(model)

    keep = (users >= old_users) & (items < old_items)
    entries = SparseRows.from_entries(users[keep] - old_users, items[keep], targets[keep], len(user_ids) - old_users)
    counts = model.rated.pointers.diff()
    user_factors = _extended(model.tables[0], counts, model.noise, entries, model.item_factors, solve_user)

    keep = items >= old_items
    entries = SparseRows.from_entries(items[keep] - old_items, users[keep], targets[keep], len(item_ids) - old_items)
    item_factors = _extended(model.tables[1], model.item_support, model.noise, entries, user_factors, solve_item)

    rated = _union(model.rated, users, items, len(user_ids), len(item_ids))
    return replace(
        model, user_ids=user_ids, item_ids=item_ids, user_factors=user_factors, item_factors=item_factors, rated=rated
    )


def _extended(table: Tensor, counts: Tensor, noise: float, entries: SparseRows, other: Tensor, solve: Solver) -> Tensor:
    """The known rows of ``table``, and one for each row of ``entries``, fitted to the ``other`` side's factors."""
    known = table[:-1]
    if len(entries) == 0:
        return known
    centre = table[-1].double()
    precision = _prior(known.double(), counts.double(), noise)
    prior = torch.cat([precision, (precision @ centre)[None]])
    new = [
        solve(M, b, centre.repeat(len(b), 1)).to(known) for _, M, b in row_statistics(entries, other.double(), prior)
    ]
    return torch.cat([known, *new])


def _new(ids: list[str], known: IdIndex) -> list[str]:
    return [name for name, row in zip(ids, known.rows(ids).tolist(), strict=True) if row < 0]


def _prior(rows: Tensor, counts: Tensor, noise: float) -> Tensor:
    """The precision of the rows, in units of one rating. Well-observed rows, the least shrunk, count the most."""
    weights = (counts / counts.sum())[:, None]
    centred = rows - (weights * rows).sum(0)
    covariance = centred.T @ (weights * centred)
    floor = 1e-3 * covariance.trace() / len(covariance) + 1e-8 + 0.1 / len(rows) ** 2
    return noise * torch.linalg.inv(covariance + floor * eye_like(covariance))


def _solvers(model: Factors) -> tuple[Solver, Solver]:
    """Minimisers of x'Mx - 2b'x over the rows that this model allows a user, and an item."""

    def free(M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        return solve_positive(M, b)

    def on_simplex(M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        return active_set(M, b, start / start.sum(1, keepdim=True))["x"]

    def in_box(M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        return descend_in_box(M, b, solve_positive(M, b).clamp(0, 1), sweeps=30)

    def on_grid(M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        return solve_bqp(M, b).x if levels == 1 else round_to_levels(M, in_box(M, b, start), levels)

    levels = model.item_levels or 0
    if levels:
        return on_simplex, on_grid
    return (on_simplex, in_box) if model.kind == "nnm" else (free, free)


def _union(rated: SparseRows, users: Tensor, items: Tensor, n_users: int, n_items: int) -> SparseRows:
    old = torch.repeat_interleave(rated.pointers.diff()) * n_items + rated.columns
    keys = torch.cat([old, users.long() * n_items + items]).unique()
    pointers = torch.searchsorted(keys, torch.arange(n_users + 1, device=keys.device) * n_items)
    return SparseRows.pattern(pointers, (keys % n_items).int())
