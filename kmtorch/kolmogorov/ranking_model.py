"""The Kolmogorov model for ranking: a few shared tastes, and a taste for each item that is held sparsely."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.kolmogorov import implicit_fitting, storage
from kmtorch.kolmogorov.implicit_fitting import Mixtures, on_grid
from kmtorch.kolmogorov.links import Links
from kmtorch.kolmogorov.model import KolmogorovModel
from kmtorch.kolmogorov.scorer import Additions, grown
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products
from kmtorch.solvers.statistics import row_statistics

MAX_DENSE = 2**30  # The most entries of theta or psi.

_SWEEPS = 30


@dataclass(frozen=True, eq=False, repr=False)
class RankingModel(KolmogorovModel):
    """``user_factors`` and ``item_factors`` hold the shared tastes, and ``links`` the items' own."""

    links: Links = field(kw_only=True)

    keeps_values: ClassVar[bool] = True
    format_version: ClassVar[int] = storage.VERSION_FOR_RANKING

    @property
    def n_tastes(self) -> int:
        return self.item_factors.shape[1] + len(self.item_ids)

    @property
    def summary(self) -> str:
        sizes = f"{len(self.user_ids):,} users, {len(self.item_ids):,} items"
        return f"km, {sizes}, {self.item_factors.shape[1]} shared tastes and {len(self.links.shares.columns):,} links"

    def taste_masses(self) -> Tensor:
        self._check_dense("theta", len(self.user_ids))
        own = self.rated.to_dense(len(self.item_ids)) * self.links.scales / self.links.totals[:, None]
        return torch.cat([self.user_factors, own], 1)

    def taste_shares(self) -> Tensor:
        self._check_dense("psi", len(self.item_ids))
        return torch.cat([self.item_factors, self.links.incoming.to_dense(len(self.item_ids))], 1)

    def _check_dense(self, name: str, rows: int) -> None:
        if rows * self.dim > MAX_DENSE:
            raise InputError(
                f"{name} would have {rows:,} x {self.dim:,} entries, and the limit is {MAX_DENSE:,}. "
                "user_factors, item_factors and links hold the same model compactly."
            )

    @cached_property
    def cold_start_link_masses(self) -> Tensor:
        """An unknown user's mass on each item's own taste: (items,)."""
        return self.links.mean_masses(self.rated, self.cold_start_weights)

    def scores(self, user_rows: Tensor, offsets: Tensor) -> Tensor:
        return super().scores(user_rows, offsets).add_(self._link_scores(user_rows))

    def products(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """An unknown item has no links."""
        return super().products(user_rows, item_rows).add_(self.paired(self._link_scores, user_rows, item_rows))

    def _link_scores(self, user_rows: Tensor) -> Tensor:
        scores = self.like.new_zeros(len(user_rows), len(self.item_ids))
        known_rows = user_rows.clamp_max(len(self.user_ids) - 1)
        add_row_products(scores, self.rated, known_rows, self.links.weights).div_(self.links.totals[known_rows, None])
        is_unknown = user_rows != known_rows
        if bool(is_unknown.any()):
            scores[is_unknown] = self.links.shares.column_sums(self.cold_start_link_masses, len(self.item_ids))
        return scores

    def history_scores(self, histories: SparseRows) -> Tensor:
        mixtures = self._mixtures_for(histories)
        scores = self.like.new_zeros(len(histories), len(self.item_ids))
        add_row_products(scores, histories, torch.arange(len(scores), device=scores.device), self.links.weights)
        return scores.div_(mixtures.totals[:, None]).addmm_(mixtures.masses, self.item_factors.T)

    def item_profiles(self) -> None:
        return None

    def _mixtures_for(self, histories: SparseRows) -> Mixtures:
        links = self.links
        items = (self.item_factors * links.taste_scales)[:, :-1]
        return Mixtures.of(
            _tastes_for(histories, items, self.item_support), histories, links.taste_scales, links.scales
        )

    def with_users(self, additions: Additions) -> Self:
        mixtures = self._mixtures_for(additions.histories)
        masses = grown(self.user_factors, additions.n_users).index_copy(0, additions.users, mixtures.masses)
        totals = grown(self.links.totals, additions.n_users).index_copy(0, additions.users, mixtures.totals)
        return replace(self, user_factors=masses, links=replace(self.links, totals=totals))

    def with_items(self, additions: Additions) -> Self:
        """Known items lead to a new one, but it leads to none, since that would change the users who have it."""
        links, rated = self.links, additions.rated
        by_item = rated.transposed(additions.n_items)
        new = torch.arange(len(self.item_ids), additions.n_items, device=self.like.device)
        audiences = by_item.picked(new)
        users = Mixtures(self.user_factors, links.totals).factors(links.taste_scales)
        tastes = _tastes_for(audiences, users, rated.counts) / links.taste_scales[:-1]
        popularity = audiences.counts[:, None] / self.item_support.max()
        factors = on_grid(torch.cat([tastes, popularity], 1), self.levels)

        scales = grown(links.scales, additions.n_items)
        weights = implicit_fitting.links_to(new, rated, by_item, sources=scales > 0)
        shares = on_grid(weights.values / scales[weights.owners()], self.levels)
        found = replace(weights, values=shares).kept(shares > 0)
        all_shares = links.shares.merged(found.owners(), found.columns, found.values, additions.n_items)
        links = replace(links, shares=all_shares, scales=scales)
        return replace(self, item_factors=torch.cat([self.item_factors, factors]), links=links)

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, values = super().stored()
        links = self.links
        tensors |= storage.sparse_tensors("link", links.shares, "shares")
        tensors |= {"link_scales": links.scales, "user_totals": links.totals, "taste_scales": links.taste_scales}
        return tensors, values

    @classmethod
    def fields_from(cls, stored: storage.Stored) -> dict[str, Any]:
        fields = super().fields_from(stored)
        fields["links"] = Links(
            shares=stored.sparse("link", stored.n_items, "shares"),
            scales=stored.floats("link_scales", stored.n_items),
            totals=stored.floats("user_totals", stored.n_users),
            taste_scales=stored.floats("taste_scales", fields["item_factors"].shape[1]),
        )
        return fields


def _tastes_for(histories: SparseRows, fixed: Tensor, fixed_counts: Tensor) -> Tensor:
    """The factors of the shared tastes for each row of ``histories``, given the factors of the other side."""
    factors = fixed.new_zeros(len(histories), fixed.shape[1])
    if fixed.shape[1] == 0:
        return factors
    weights = implicit_fitting.activity_weights(fixed_counts.to(fixed))
    ridge = implicit_fitting.taste_ridge(histories.counts)
    statistics = partial(row_statistics, histories)
    for chunk, M, b in implicit_fitting.pair_problems(statistics, fixed, weights, implicit_fitting.CONFIDENCE, ridge):
        factors[chunk] = implicit_fitting.solve_non_negative(M, b, factors[chunk], _SWEEPS)
    return factors
