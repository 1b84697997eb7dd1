"""The Kolmogorov model for ranking: a few shared tastes, and a taste for each item that is held sparsely."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.batching import chunks
from kmtorch.core.errors import InputError
from kmtorch.kolmogorov import implicit_fitting, storage
from kmtorch.kolmogorov.content.niches import Niches
from kmtorch.kolmogorov.content.side_tastes import SideTastes
from kmtorch.kolmogorov.implicit_fitting import Mixtures, PairProblems, on_grid
from kmtorch.kolmogorov.links import Links
from kmtorch.kolmogorov.model import KolmogorovModel
from kmtorch.kolmogorov.scorer import Additions, grown
from kmtorch.ratings.catalogue.features import Features
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products

MAX_DENSE = 2**30  # The most entries of theta or psi.

_BYTES_PER_INPUT = 128  # For each interaction, while the users' weights are worked out.


@dataclass(frozen=True, eq=False, repr=False)
class RankingModel(KolmogorovModel):
    """``user_factors`` and ``item_factors`` hold the shared tastes, and ``links`` the items' own.

    ``side`` has its niches and what it makes of features, if it has any. theta and psi list those tastes last.
    """

    links: Links = field(kw_only=True)
    side: SideTastes | None = field(default=None, kw_only=True)

    keeps_values: ClassVar[bool] = True
    format_version: ClassVar[int] = storage.VERSION_FOR_RANKING
    tastes_per_item: ClassVar[int] = 1
    leading_kinds: ClassVar[tuple[int, ...]] = (1,)  # For each of those: whether it leads to other items.

    @property
    def n_tastes(self) -> int:
        return self.item_factors.shape[1] + len(self.links.scales) + len(self.side or ())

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
        everything = torch.arange(len(self.item_ids), device=self.like.device)
        return torch.cat([self.item_factors, self.own_shares(everything)], 1)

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
        """The masses (B, T) of these known users (B,) on all but the shared tastes."""
        links, inputs = self.links, self.link_inputs(user_rows)
        weights = inputs.to_dense(len(links.scales)) * links.scales
        if self.side is not None:
            weights = torch.cat([weights, self.side.weights(inputs, links)], 1)
        return weights / links.totals[user_rows, None]

    def own_shares(self, item_rows: Tensor) -> Tensor:
        """The shares (B, T) that these known items (B,) have of all but the shared tastes."""
        shares = self.links.shares_of(item_rows)
        return shares if self.side is None else torch.cat([shares, self.side.shares_of(item_rows)], 1)

    def own_scores(self, masses: Tensor) -> Tensor:
        """The scores (items,) that one row of ``own_masses`` gives."""
        linked, others = masses.tensor_split([len(self.links.scales)])
        scores = self.links.shares.column_sums(linked, len(self.item_ids))
        return scores if self.side is None else scores + self.side.item_scores(others)

    def link_masses(self, user_weights: Tensor) -> Tensor:
        """The mean of ``own_masses``, with the users weighed by ``user_weights`` (users,)."""
        links, side, total = self.links, self.side, torch.zeros_like(self.links.scales)
        weights = user_weights / user_weights.sum() / links.totals
        niches = total.new_zeros(0 if side is None else len(side.niches))
        for rows in self.runs_of_users():
            inputs = self.link_inputs(rows)
            total += inputs.column_sums(weights[rows], len(total))
            if side is not None:
                niches += weights[rows] @ side.niche_weights(inputs)
        if side is None:
            return total * links.scales
        tastes = torch.arange(len(total), dtype=torch.int32, device=total.device)
        mean = SparseRows(links.shares.pointers.new_tensor([0, len(total)]), tastes, total)
        return torch.cat([total * links.scales, niches, side.lookalike_weights(mean, links)[0]])

    def runs_of_users(self) -> Iterator[Tensor]:
        """All users' rows, in runs whose histories fit the memory budget."""
        mean_length = 1 + len(self.rated.columns) // len(self.rated)
        for chunk in chunks(len(self.rated), _BYTES_PER_INPUT * mean_length, self.like.device):
            yield torch.arange(chunk.start, chunk.stop, device=self.like.device)

    @cached_property
    def cold_start_link_masses(self) -> Tensor:
        """An unknown user's row of ``own_masses``."""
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
        return self.own_scores(self.cold_start_link_masses)

    def _add_linked(self, scores: Tensor, inputs: SparseRows, totals: Tensor) -> Tensor:
        masses = implicit_fitting.weighed(inputs, 1 / totals)
        add_row_products(scores, masses, torch.arange(len(inputs), device=scores.device), self.links.weights)
        return scores if self.side is None else self.side.add_scores(scores, inputs, self.links, totals)

    def mixture_scores(self, mixtures: Mixtures, inputs: SparseRows) -> Tensor:
        """theta . psi (B, items) for users with these ``mixtures`` and these ``link_inputs``."""
        return self._add_linked(mixtures.masses @ self.item_factors.T, inputs, mixtures.totals)

    def history_scores(self, histories: SparseRows) -> Tensor:
        return self.mixture_scores(self._mixtures_for(histories), histories)

    def audience_scores(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """theta . psi is highest for the users with few interactions, so it is multiplied by their ``reach``."""
        links, side, inputs = self.links, self.side, self.link_inputs(user_rows)
        linked = inputs.sums(self.input_gains(item_rows), inputs.values)
        if side is not None:
            linked += side.niche_weights(inputs) @ side.niches.likes[item_rows].T
        scores = super().audience_scores(user_rows, item_rows) + linked / links.totals[user_rows, None]
        return scores * self.reach[user_rows, None]

    def input_gains(self, item_rows: Tensor) -> Tensor:
        """What each of the ``link_inputs`` adds to these items (I,) for a weight of 1, niches aside: (inputs, I)."""
        gains = (self.links.shares_of(item_rows) * self.links.scales).T
        if self.side is None:
            return gains
        return gains + self.side.through(self.side.shares_of(item_rows)[:, len(self.side.niches) :].T, self.links)

    @property
    def reach(self) -> Tensor:
        """In proportion to how many items each user may be expected to choose: (users,)."""
        return self.links.totals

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
        return self.counting_side(
            Mixtures.of(factors, histories, self.links.taste_scales, self.links.scales), histories
        )

    @cached_property
    def _side_gains(self) -> Tensor:
        assert self.side is not None
        return self.side.gains(self.links)

    def side_totals(self, inputs: SparseRows) -> Tensor:
        """The weight (B,) of all side tastes, for users with these ``link_inputs``."""
        if self.side is None:
            return self.like.new_zeros(len(inputs))
        return inputs.sums(self._side_gains, inputs.values)[:, 0] + self.side.niche_weights(inputs).sum(1)

    def counting_side(self, mixtures: Mixtures, inputs: SparseRows) -> Mixtures:
        """From ``mixtures`` whose totals lack the side tastes."""
        return mixtures if self.side is None else mixtures.with_totals(mixtures.totals + self.side_totals(inputs))

    def with_side(self, side: SideTastes | None) -> Self:
        """With these side tastes in place of its own. The weights of the other tastes stay, and so their order."""
        model, links = replace(self, side=side), self.links
        totals = self.user_factors.sum(1) * links.totals
        for rows in self.runs_of_users():
            inputs = self.link_inputs(rows)
            totals[rows] += inputs.sums(links.scales[:, None], inputs.values)[:, 0] + model.side_totals(inputs)
        masses = Mixtures(self.user_factors, links.totals).with_totals(totals).masses
        return replace(model, user_factors=masses, links=replace(links, totals=totals))

    def for_items(self, item_ids: list[str]) -> Self:
        """With room for more items, which have no events."""
        n_items = len(item_ids)
        n_tastes = self.tastes_per_item * n_items
        links = replace(
            self.links, shares=self.links.shares.with_rows(n_tastes), scales=grown(self.links.scales, n_tastes)
        )
        side = self.side and self.side.for_items(n_items)
        return replace(self, item_ids=item_ids, item_factors=grown(self.item_factors, n_items), links=links, side=side)

    def placing_items(self, features: Features) -> Self:
        model = replace(self.for_items(features.ids), item_features=features)
        niches = Niches.none(len(features.ids), self.like) if model.side is None else model.side.niches
        side = model.side_for(niches)
        return model.with_side(
            side.with_features(features, model.item_support, model.vitality, len(self.user_ids), self.levels)
        )

    def side_for(self, niches: Niches) -> SideTastes:
        """Side tastes with these niches alone."""
        return SideTastes.of(niches, self.links, self.item_support, self.like.new_tensor(self.leading_kinds))

    @property
    def vitality(self) -> Tensor:
        """From 0 for an item that nobody chooses any more to 1: (items,). Without times, all have 1."""
        return self.like.new_ones(len(self.item_ids))

    def placing_users(self, features: Features) -> Self:
        """Such a user has the shared tastes of the users with like features, and no others."""
        model = super().placing_users(features)
        totals = pad(
            self.links.totals, (0, len(features.ids) - len(self.user_ids)), value=float(self.links.totals.min())
        )
        return replace(model, links=replace(self.links, totals=totals))

    @property
    def file_version(self) -> int:
        return super().file_version if self.side is None else storage.VERSION_FOR_ANY_CLASS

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
        side = self.side and self.side.for_items(additions.n_items)
        return replace(self, item_factors=torch.cat([self.item_factors, factors]), links=links, side=side)

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, values = super().stored()
        links = self.links
        tensors |= storage.sparse_tensors("link", links.shares, "shares")
        tensors |= {"link_scales": links.scales, "user_totals": links.totals, "taste_scales": links.taste_scales}
        return tensors | ({} if self.side is None else self.side.stored()), values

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
        if "niche_features" in stored.tensors:
            n_features = len(fields["item_features"].names) if "item_features" in fields else 0
            fields["side"] = SideTastes.from_stored(stored, cls.tastes_per_item, n_features)
        return fields
