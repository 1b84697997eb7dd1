"""The tastes of a model for ranking beside its shared tastes and its links: niches, and each item's lookalikes.

An item's lookalikes are the little-known items whose features resemble its own. A user holds that taste as far as they
have the item, or their links lead to it. So a new item is scored as its nearest known items are.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from kmtorch.kolmogorov import storage
from kmtorch.kolmogorov.content.likeness import nearest
from kmtorch.kolmogorov.content.niches import Niches
from kmtorch.kolmogorov.implicit_fitting import rounded_links, weighed
from kmtorch.kolmogorov.links import Links
from kmtorch.kolmogorov.scorer import grown
from kmtorch.ratings.catalogue.features import Features
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products

# Chosen on validation parts of Beauty, Sports, ML-100K and Online Retail.
_NEIGHBOURS = 32
_OWN_WEIGHT = 2.0  # Having an item counts as so many of an average item's strongest link to it.
_FADING = 15.0  # With so many users, an item borrows half as much as one with none.
_LEAST_WEIGHT = 0.1
_SPARSE = 15.0  # Where the average item has more users, a new one is no match for it, and features add less.


@dataclass(frozen=True, eq=False)
class SideTastes:
    """The N ``niches``, and then a taste for each item.

    Attributes:
        lookalikes: Row k lists the items that have some of the events of item k's taste, and what share of them.
        scales: What each of those rows was divided by: (items,).
        own_weights: For each kind of an item's own tastes, what having the item weighs: (kinds,). The links of a
            kind with 0 lead to no lookalikes either.
    """

    niches: Niches
    lookalikes: SparseRows
    scales: Tensor
    own_weights: Tensor

    @classmethod
    def of(cls, niches: Niches, links: Links, support: Tensor, kinds: Tensor) -> Self:
        """Without lookalikes. ``kinds`` is 1 for each kind of an item's own tastes that counts, and else 0."""
        support = support.to(links.scales)
        strongest = support @ links.scales.view(len(support), -1) / support.sum()
        none = links.shares.part(slice(0, 0), support.device).with_rows(len(support))
        own_weights = _OWN_WEIGHT * strongest.clamp_min(1e-3) * kinds  # A tiny log may have no links.
        return cls(niches, none, torch.zeros_like(support), own_weights)

    def with_features(self, features: Features, support: Tensor, vitality: Tensor, n_users: int, levels: int) -> Self:
        """``vitality`` (items,) runs from 0 for an item that nobody chooses any more to 1."""
        support = support.to(self.scales)
        lookalikes, scales = rounded_links(_borrowings(features, support, vitality), levels)
        niches = self.niches.with_features(features, support, n_users, levels)
        return replace(self, niches=niches, lookalikes=lookalikes, scales=scales)

    def __len__(self) -> int:
        return len(self.niches) + len(self.scales)

    @cached_property
    def incoming(self) -> SparseRows:
        """Row i lists the items of which item i is a lookalike, and its shares."""
        return self.lookalikes.transposed(len(self.scales))

    def _by_item(self, inputs: SparseRows) -> SparseRows:
        """From the weights of the items' own tastes to one weight for each of a user's items."""
        kinds = len(self.own_weights)
        values = inputs.values.view(-1, kinds) @ self.own_weights
        return SparseRows(inputs.pointers // kinds, inputs.columns[::kinds] // kinds, values)

    @cached_property
    def _is_placed(self) -> Tensor:
        """Whether the niches know anything of each item (items,). One that was folded in later must not dilute them."""
        return (self.niches.fame > 0) | (self.niches.memberships > 0).any(1)

    def niche_weights(self, inputs: SparseRows) -> Tensor:
        """(B, N), for users who give these weights to the items' own tastes."""
        own, one = self._by_item(inputs), inputs.values.new_ones(1, 1)
        own.values.mul_(self._is_placed.index_select(0, own.columns))
        lengths = own.sums(one, (own.values > 0).to(one), plain=True)[:, 0]
        return self.niches.weights(own, lengths) * own.sums(one, own.values, plain=True) / _OWN_WEIGHT

    def lookalike_weights(self, inputs: SparseRows, links: Links) -> Tensor:
        """(B, items), for the same."""
        weights = self._by_item(inputs).to_dense(len(self.scales))
        rows = torch.arange(len(inputs), device=weights.device)
        counted = replace(
            inputs, values=(inputs.values.view(-1, len(self.own_weights)) * (self.own_weights > 0)).flatten()
        )
        return add_row_products(weights, counted, rows, links.weights).mul_(self.scales)

    def weights(self, inputs: SparseRows, links: Links) -> Tensor:
        """Of all these tastes: (B, N + items)."""
        return torch.cat([self.niche_weights(inputs), self.lookalike_weights(inputs, links)], 1)

    def through(self, values: Tensor, links: Links) -> Tensor:
        """What a weight of 1 on each of the items' own tastes gains of the lookalike tastes' ``values`` (items, C)."""
        gains = values * self.scales[:, None]
        own = (gains[:, None] * self.own_weights[:, None]).flatten(0, 1)
        is_counted = (self.own_weights > 0).repeat(len(gains))[:, None]
        return own + links.weights.sums(gains, links.weights.values) * is_counted

    def gains(self, links: Links) -> Tensor:
        """What a weight of 1 on each of the items' own tastes adds to the weights of the lookalike tastes."""
        return self.through(torch.ones_like(self.scales)[:, None], links)

    def add_scores(self, scores: Tensor, inputs: SparseRows, links: Links, totals: Tensor) -> Tensor:
        """Add what these tastes give to the ``scores`` (B, items) of users whose weights sum to ``totals`` (B,)."""
        scores.addmm_(self.niche_weights(inputs) / totals[:, None], self.niches.likes.T)
        if len(self.lookalikes.columns):
            masses = self.lookalike_weights(weighed(inputs, 1 / totals), links)
            scores += self.incoming.sums(masses.T, self.incoming.values).T
        return scores

    def shares_of(self, items: Tensor) -> Tensor:
        """The share (B, N + items) that each of these ``items`` has of each taste."""
        return torch.cat([self.niches.likes[items], self.incoming.picked(items.long()).to_dense(len(self.scales))], 1)

    def item_scores(self, masses: Tensor) -> Tensor:
        """The scores (items,) that one user's ``masses`` (N + items,) give."""
        niches, lookalikes = masses.tensor_split([len(self.niches)])
        return self.niches.likes @ niches + self.lookalikes.column_sums(lookalikes, len(self.scales))

    def for_items(self, n_items: int) -> Self:
        """With room for more items, which have none of these tastes."""
        lookalikes, scales = self.lookalikes.with_rows(n_items), grown(self.scales, n_items)
        return replace(self, niches=self.niches.for_items(n_items), lookalikes=lookalikes, scales=scales)

    def to(self, device: torch.device) -> Self:
        return type(self)(*(getattr(self, each.name).to(device) for each in fields(self)))

    def stored(self) -> dict[str, Tensor]:
        niches = {f"niche_{name}": each for name, each in vars(self.niches).items()}
        weights = {"lookalike_scales": self.scales, "own_weights": self.own_weights}
        return niches | weights | storage.sparse_tensors("lookalike", self.lookalikes, "shares")

    @classmethod
    def from_stored(cls, stored: storage.Stored, kinds: int, n_features: int) -> Self:
        n_items, features = stored.n_items, stored.tensors["niche_features"]
        storage.require(features.dtype == torch.long and (features < n_features).all(), "its index is broken")
        memberships, likes = (
            stored.floats(f"niche_{name}", n_items, len(features)) for name in ("memberships", "likes")
        )
        fame, usual = stored.floats("niche_fame", n_items), stored.floats("niche_usual", len(features))
        return cls(
            niches=Niches(memberships, likes, fame, usual, features),
            lookalikes=stored.sparse("lookalike", n_items, "shares"),
            scales=stored.floats("lookalike_scales", n_items),
            own_weights=stored.floats("own_weights", kinds),
        )


def _borrowings(features: Features, support: Tensor, vitality: Tensor) -> SparseRows:
    """Entry (k, i) is how much of item k's score item i takes. An item with no users also lends to its neighbours."""
    shares = vitality * _FADING / (_FADING + support)
    borrowers = (shares >= _LEAST_WEIGHT).nonzero()[:, 0]
    found = nearest(features, borrowers, support, _NEIGHBOURS)
    owners, weights = found.owners(), found.values.square().to(support)
    totals = weights.new_zeros(len(found)).index_add_(0, owners, weights)
    items = borrowers[owners].int()
    weights = weights / (totals[owners] + 0.1) * shares[items]
    is_cold = support[items] == 0
    modesty = (_SPARSE * support.count_nonzero() / support.sum()).clamp_max(1)
    borrowed = weights * torch.where(is_cold, modesty, modesty.square())
    rows, columns = torch.cat([found.columns, items[is_cold]]), torch.cat([items, found.columns[is_cold]])
    return SparseRows.from_entries(rows, columns, torch.cat([borrowed, weights[is_cold]]), len(support))
