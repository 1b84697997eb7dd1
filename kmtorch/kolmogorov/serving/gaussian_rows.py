"""Folding into a factor model of ratings. A new row is the most probable one under a prior from the known rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.tensors import eye_like
from kmtorch.kolmogorov.scorer import Additions, RatingRows
from kmtorch.solvers.box import descend_in_box
from kmtorch.solvers.gaussian import solve_positive
from kmtorch.solvers.simplex.active_set import active_set
from kmtorch.solvers.sparse import SparseRows, paired_products
from kmtorch.solvers.statistics import row_statistics

if TYPE_CHECKING:
    from kmtorch.kolmogorov.model import FactorModel

# From M, b and a starting point to a minimiser of x'Mx - 2b'x.
Solver = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class RowPrior:
    """A Gaussian over the rows of one side: its ``centre`` (K,), and its ``precision`` in units of one rating."""

    centre: Tensor
    precision: Tensor

    @classmethod
    def of(cls, table: Tensor, counts: Tensor, noise: float) -> Self:
        """``table`` has the known rows, and then the row for an unknown id. Well-observed rows count the most."""
        rows, counts = table[:-1].double(), counts.double()
        weights = (counts / counts.sum())[:, None]
        centred = rows - (weights * rows).sum(0)
        covariance = centred.T @ (weights * centred)
        floor = 1e-3 * covariance.trace() / len(covariance) + 1e-8 + 0.1 / len(rows) ** 2
        return cls(table[-1].double(), noise * torch.linalg.inv(covariance + floor * eye_like(covariance)))

    def fitted(self, entries: SparseRows, other: Tensor, solve: Solver) -> Tensor:
        """A row for each row of ``entries``, which are ratings of the ``other`` side's rows."""
        rows = other.new_empty(len(entries), other.shape[1])
        if len(entries) == 0:
            return rows
        used, columns = entries.columns.unique(return_inverse=True)
        entries = SparseRows(entries.pointers, columns.int(), entries.values.double())
        factors = pad(other[used].double(), (0, 0, 0, 1))  # Never empty.
        prior = torch.cat([self.precision, (self.precision @ self.centre)[None]])
        for chunk, M, b in row_statistics(entries, factors, prior):
            rows[chunk] = solve(M, b, self.centre.repeat(len(b), 1))
        return rows


def on_simplex(M: Tensor, b: Tensor, start: Tensor) -> Tensor:
    return active_set(M, b, start / start.sum(1, keepdim=True))["x"]


def in_box(M: Tensor, b: Tensor) -> Tensor:
    return descend_in_box(M, b, solve_positive(M, b).clamp(0, 1), sweeps=30)


def users_with(model: "FactorModel", additions: Additions) -> Tensor:
    """All users' factors. New users are fitted to their ratings of known items."""
    users, items, values = additions.ratings
    old_users = len(model.user_ids)
    keep = (users >= old_users) & (items < len(model.item_ids))
    histories = SparseRows.from_entries(
        users[keep] - old_users, items[keep], values[keep], additions.n_users - old_users
    )
    factors = torch.cat([model.user_factors, model.factors_for(histories)])
    if bool((additions.users < old_users).any()):
        moves = torch.isin(users, additions.users)
        factors.index_copy_(0, *_updated(model, RatingRows(users[moves], items[moves], values[moves])))
    return factors


def ratings_of_new_items(model: "FactorModel", additions: Additions) -> SparseRows:
    """A row for each new item, whose columns are users."""
    users, items, values = additions.ratings
    old_items = len(model.item_ids)
    keep = items >= old_items
    return SparseRows.from_entries(items[keep] - old_items, users[keep], values[keep], additions.n_items - old_items)


def _updated(model: "FactorModel", added: RatingRows) -> tuple[Tensor, Tensor]:
    """The rows of the known users who have ``added`` ratings of known items, and their new factors.

    The model holds no ratings. A user's factors stand for them: they are the centre of a prior that is as firm as the
    items that the user had rated make it.
    """
    keep = (added.users < len(model.user_ids)) & (added.items < len(model.item_ids))
    rows, places = added.users[keep].long().unique(return_inverse=True)
    table = model.item_factors.double()
    owners, earlier = model.rated.entries(rows)
    centres = model.user_factors[rows].double()
    as_predicted = paired_products(centres, owners.int(), table, earlier.int())
    history = SparseRows.from_entries(owners.int(), earlier.int(), as_predicted, len(rows))
    entries = history.merged(places.int(), added.items[keep], added.values[keep], len(rows))
    precision = model.user_prior.precision
    factors = torch.empty_like(centres)
    for chunk, M, b in row_statistics(entries, table, pad(precision, (0, 0, 0, 1))):
        factors[chunk] = model.solve_users(M, b + centres[chunk] @ precision, centres[chunk])
    return rows, factors.to(model.user_factors)
