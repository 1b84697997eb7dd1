"""The sources of the sequential model, and their sum under a mix, written as a Kolmogorov model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.kolmogorov.implicit_fitting import on_grid, rounded_links
from kmtorch.kolmogorov.learning.sequential.counts import Counts
from kmtorch.kolmogorov.links import Links
from kmtorch.kolmogorov.sequence_mix import (
    AGAIN,
    FOLLOWS,
    ITEM_GROUPS,
    N_TRENDS,
    TASTES,
    TRENDS,
    WITH,
    Histories,
    Mix,
    Views,
    taste_shares,
)
from kmtorch.kolmogorov.sequential_model import SequentialModel
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products


@dataclass(frozen=True)
class Sources:
    """All that has been learned from one log, but for the mix.

    Attributes:
        rated: The users x items matrix of strengths.
        transitions: Items x items.
        regression: Items x items.
        user_tastes: (users, K).
        item_tastes: (items, K).
    """

    rated: SparseRows
    counts: Counts
    transitions: SparseRows
    regression: SparseRows
    user_tastes: Tensor
    item_tastes: Tensor

    @cached_property
    def _units(self) -> list[Tensor]:
        """What the two matrices are multiplied by, so that the row of an average interaction's item sums to 1."""
        chances = self.counts.users / self.counts.users.sum()
        sums = (matrix.values @ chances[matrix.owners()] for matrix in (self.transitions, self.regression))
        return [1 / total.clamp_min(1e-12) for total in sums]

    @cached_property
    def _shared(self) -> Tensor:
        """The tastes and the trends, each as a distribution over the items: (items, K + trends)."""
        columns = torch.cat([self.item_tastes, self.counts.trends], 1)
        return columns / columns.sum(0).clamp_min(1e-30)

    def _again(self) -> SparseRows:
        """Each item leads to itself, unless no user has ever repeated one."""
        items = torch.arange(len(self.item_tastes) + 1, device=self.item_tastes.device)
        return SparseRows(items, items[:-1].int(), torch.full_like(self.counts.users, self.counts.has_repeats))

    def _own_matrices(self) -> list[SparseRows]:
        pairs = zip((self.transitions, self.regression), self._units, strict=True)
        return [*(replace(matrix, values=matrix.values * unit) for matrix, unit in pairs), self._again()]

    def values_at(self, users: Tensor, items: Tensor) -> tuple[Tensor, Tensor]:
        """Each source's value (B, C, sources) for the ``users`` (B,) and ``items`` (B, C), and the users' features."""
        matrices, values, features = self._own_matrices(), [], []
        for chunk in chunks(len(users), 8 * self.counts.users.nbytes, users.device):
            histories = Histories(self.rated, self.counts.recency).of_users(users[chunk])
            views = Views.of(histories)
            own = []
            for group in (FOLLOWS, WITH, AGAIN):
                weights = views.weights * histories.recency.habits[:, None] if group == AGAIN else views.weights
                inputs = (replace(histories.strengths, values=view.contiguous()) for view in weights.T)
                own += [_products_at(each, matrices[group], items[chunk]) for each in inputs]
            shared = self._shared[items[chunk]]
            shares = taste_shares(self.user_tastes[users[chunk]], self.item_tastes.sum(0))
            tastes = shared[..., :-N_TRENDS] @ shares[..., None]
            values.append(torch.cat([torch.stack(own, 2), tastes, shared[..., -N_TRENDS:]], 2))
            features.append(views.features)
        return torch.cat(values), torch.cat(features)

    def model(self, mix: Tensor, levels: int, fields: dict[str, Any]) -> SequentialModel:
        """Each taste is scaled so that its best item has all its events, and each user's masses to sum to 1."""
        factors = Mix.of(mix).item_factors(self.counts.item_features)
        groups = [TASTES] * self.item_tastes.shape[1] + [TRENDS] * N_TRENDS
        shared = self._shared * factors[:, groups]
        taste_scales = shared.amax(0).clamp_min(1e-30)
        shares, link_scales = rounded_links(self._interleaved(factors), levels)
        masses, totals = shared.new_empty(len(self.rated), len(groups)), shared.new_empty(len(self.rated))
        model = SequentialModel(
            **fields,
            user_factors=masses,
            item_factors=on_grid(shared / taste_scales, levels),
            noise=0.0,
            levels=levels,
            links=Links(shares, link_scales, totals, taste_scales, per_item=ITEM_GROUPS),
            recency=self.counts.recency,
            mix=mix,
            clock=self.counts.clock,
            tastes=self.item_tastes,
            link_factors=self._units[WITH] * factors[:, WITH],
        )
        for rows in model.runs_of_users():
            mixtures, _ = model.mixtures_of(model.histories(rows), self.user_tastes[rows])
            masses[rows], totals[rows] = mixtures.masses, mixtures.totals
        return model

    def _interleaved(self, factors: Tensor) -> SparseRows:
        """The rows of the three matrices, each item's together, with the items' ``factors`` on the columns."""
        entries = [
            (ITEM_GROUPS * matrix.owners() + group, matrix.columns, matrix.values * factors[:, group][matrix.columns])
            for group, matrix in enumerate(self._own_matrices())
        ]
        rows, columns, values = (torch.cat(each) for each in zip(*entries, strict=True))
        return SparseRows.from_entries(rows, columns, values, ITEM_GROUPS * len(factors))


def _products_at(left: SparseRows, right: SparseRows, columns: Tensor) -> Tensor:
    """``left @ right`` at each row's ``columns`` (B, C), for a square ``right``."""
    dense = left.values.new_zeros(len(left), len(right))
    return add_row_products(dense, left, torch.arange(len(left), device=dense.device), right).gather(1, columns)
