"""The Kolmogorov model for ranking: a few shared tastes, and a taste for each item that is held sparsely."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.core.errors import InputError
from kmtorch.kolmogorov import implicit_fitting, storage
from kmtorch.kolmogorov.implicit_fitting import Mixtures, PairProblems, on_grid
from kmtorch.kolmogorov.links import Links
from kmtorch.kolmogorov.model import KolmogorovModel
from kmtorch.kolmogorov.scorer import Additions, grown
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products

MAX_DENSE = 2**30  # The most entries of theta or psi.

_BYTES_PER_INPUT = 128  # For each interaction, while the users' weights are worked out.


@dataclass(frozen=True, eq=False, repr=False)
class RankingModel(KolmogorovModel):
    """``user_factors`` and ``item_factors`` hold the shared tastes, and ``links`` the items' own."""

    links: Links = field(kw_only=True)

    keeps_values: ClassVar[bool] = True
    format_version: ClassVar[int] = storage.VERSION_FOR_RANKING
    tastes_per_item: ClassVar[int] = 1

    @property
    def n_tastes(self) -> int:
        return self.item_factors.shape[1] + len(self.links.scales)

    @property
    def summary(self) -> str:
        sizes = f"{len(self.user_ids):,} users, {len(self.item_ids):,} items"
        return f"km, {sizes}, {self.item_factors.shape[1]} shared tastes and {len(self.links.shares.columns):,} links"

    def taste_masses(self) -> Tensor:
        self._check_dense("theta", len(self.user_ids))
        everyone = torch.arange(len(self.user_ids), device=self.like.device)
        return torch.cat([self.user_factors, self.own_masses(everyone)], 1)

    def taste_shares(self) -> Tensor:
        self._check_dense("psi", len(self.item_ids))
        return torch.cat([self.item_factors, self.links.incoming.to_dense(len(self.links.scales))], 1)

    def _check_dense(self, name: str, rows: int) -> None:
        if rows * self.dim > MAX_DENSE:
            raise InputError(
                f"{name} would have {rows:,} x {self.dim:,} entries, and the limit is {MAX_DENSE:,}. "
                "user_factors, item_factors and links hold the same model compactly."
            )

    def link_inputs(self, user_rows: Tensor) -> SparseRows:
        """The weight that these known users (B,) give to the items' own tastes, before ``scales`` and ``totals``."""
        return self.rated.picked(user_rows)

    def own_masses(self, user_rows: Tensor) -> Tensor:
        """The masses (B, tastes of items) of these known users (B,)."""
        links = self.links
        return self.link_inputs(user_rows).to_dense(len(links.scales)) * links.scales / links.totals[user_rows, None]

    def link_masses(self, user_weights: Tensor) -> Tensor:
        """The mean mass on each taste of an item, with the users weighed by ``user_weights`` (users,)."""
        links, total = self.links, torch.zeros_like(self.links.scales)
        weights = user_weights / user_weights.sum() / links.totals
        for rows in self.runs_of_users():
            total += self.link_inputs(rows).column_sums(weights[rows], len(total))
        return total * links.scales

    def runs_of_users(self) -> Iterator[Tensor]:
        """All users' rows, in runs whose histories fit the memory budget."""
        mean_length = 1 + len(self.rated.columns) // len(self.rated)
        for chunk in chunks(len(self.rated), _BYTES_PER_INPUT * mean_length, self.like.device):
            yield torch.arange(chunk.start, chunk.stop, device=self.like.device)

    @cached_property
    def cold_start_link_masses(self) -> Tensor:
        """An unknown user's mass on each item's own taste: (items,)."""
        return self.link_masses(self.cold_start_weights)

    def scores(self, user_rows: Tensor, offsets: Tensor) -> Tensor:
        return self._with_links(super().scores(user_rows, offsets), user_rows)

    def products(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """An unknown item has no links."""

        def link_scores(rows: Tensor) -> Tensor:
            return self._with_links(self.like.new_zeros(len(rows), len(self.item_ids)), rows)

        return super().products(user_rows, item_rows).add_(self.paired(link_scores, user_rows, item_rows))

    def _with_links(self, scores: Tensor, user_rows: Tensor) -> Tensor:
        """Add to the ``scores`` (B, items) what the items' own tastes give these users."""
        known_rows = user_rows.clamp_max(len(self.user_ids) - 1)
        is_unknown = user_rows != known_rows
        totals = self.links.totals[known_rows].masked_fill(is_unknown, torch.inf)
        self._add_linked(scores, self.link_inputs(known_rows), totals)
        if bool(is_unknown.any()):
            scores[is_unknown] += self._cold_start_link_scores
        return scores

    @cached_property
    def _cold_start_link_scores(self) -> Tensor:
        return self.links.shares.column_sums(self.cold_start_link_masses, len(self.item_ids))

    def _add_linked(self, scores: Tensor, inputs: SparseRows, totals: Tensor) -> Tensor:
        masses = implicit_fitting.weighed(inputs, 1 / totals)
        return add_row_products(scores, masses, torch.arange(len(inputs), device=scores.device), self.links.weights)

    def mixture_scores(self, mixtures: Mixtures, inputs: SparseRows) -> Tensor:
        """theta . psi (B, items) for users with these ``mixtures`` and these ``link_inputs``."""
        return self._add_linked(mixtures.masses @ self.item_factors.T, inputs, mixtures.totals)

    def history_scores(self, histories: SparseRows) -> Tensor:
        return self.mixture_scores(self._mixtures_for(histories), histories)

    def item_profiles(self) -> None:
        return None

    @property
    def taste_factors(self) -> Tensor:
        """The items' factors (items, K) of the shared tastes, on the scale at which they were learned."""
        return (self.item_factors * self.links.taste_scales)[:, :-1]

    @property
    def regression_weights(self) -> SparseRows:
        """The links, on the scale at which they were learned."""
        return self.links.weights

    @cached_property
    def taste_problems(self) -> PairProblems:
        return PairProblems.for_tastes(self.taste_factors, self.item_support)

    def _mixtures_for(self, histories: SparseRows) -> Mixtures:
        factors = self.taste_problems.tastes_for(histories)
        return Mixtures.of(factors, histories, self.links.taste_scales, self.links.scales)

    def with_users(self, additions: Additions) -> Self:
        return self.with_mixtures(additions, self._mixtures_for(additions.histories)) if len(additions.users) else self

    def with_mixtures(self, additions: Additions, mixtures: Mixtures) -> Self:
        """This model with these ``mixtures`` for ``additions.users``."""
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
        tastes = PairProblems.for_tastes(users, rated.counts).tastes_for(audiences) / links.taste_scales[:-1]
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
        n_tastes = cls.tastes_per_item * stored.n_items
        fields["links"] = Links(
            shares=stored.sparse("link", n_tastes, "shares"),
            scales=stored.floats("link_scales", n_tastes),
            totals=stored.floats("user_totals", stored.n_users),
            taste_scales=stored.floats("taste_scales", fields["item_factors"].shape[1]),
            per_item=cls.tastes_per_item,
        )
        return fields
