"""Niches: tastes for one kind of item, which only a user who keeps to that kind has.

The links of a famous item lead to other famous items, so ten well-known horror films bring well-known thrillers. A
niche makes up for that. Its weight grows steeply with how much of a history lies in it, and with the history's fame,
and it fades for a long history. A niche is a feature, or a cluster of items with a common audience.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from kmtorch.core.randomness import generator_for, normal
from kmtorch.kolmogorov.implicit_fitting import on_grid
from kmtorch.kolmogorov.scorer import grown
from kmtorch.ratings.catalogue.features import Features
from kmtorch.solvers.decompositions import eigh
from kmtorch.solvers.sparse import SparseRows

# Chosen on validation parts of ML-100K, ML-1M, Last.fm and Beauty, and on the lists of ML-1M's genre lovers.
_CLUSTERS, _DIRECTIONS, _POWER_STEPS, _MEANS_STEPS = 32, 48, 2, 10
_CLUSTER_WEIGHT, _FEATURE_WEIGHT = 1500.0, 70.0
_DEVOTION_POWER, _LENGTH_POWER = 4, -1.5
_FAMOUS = 0.1  # The share of the users that gives an item a fame of a half.
_LEAST_FAME = 0.25  # Where no item has so much, a niche would have no weight.
_DOUBT = 3.0  # Items added to a history, so that one or two do not look like a devotion.
_MOST_FEATURES = 64
_FEWEST_MEMBERS = 10
_FEWEST_ITEMS = 500  # A smaller catalogue has no clusters to find that its tastes have not found.
_MOST_INTERACTIONS = 2_000_000  # Of evenly spaced users. A limit on time and memory.


@dataclass(frozen=True, eq=False)
class Niches:
    """N niches.

    Attributes:
        memberships: How much each item belongs to each, from 0 to 1: (items, N).
        likes: Each item's share of the events of each: (items, N).
        fame: Near 1 for an item that a good part of all users have, and near 0 for most: (items,).
        usual: The mean membership over all interactions: (N,).
        features: The feature that each stands for, or -1 for a cluster: (N,).
    """

    memberships: Tensor
    likes: Tensor
    fame: Tensor
    usual: Tensor
    features: Tensor

    @classmethod
    def of(cls, memberships: Tensor, features: Tensor, support: Tensor, n_users: int, levels: int) -> Self:
        """Within a niche, the well-known items lead."""
        support = support.to(memberships)
        likes = memberships.square() * ((support + 1) / (support + 1 + support.mean()))[:, None]
        likes = on_grid(likes / likes.amax(0).clamp_min(1e-9), levels)
        usual = (support @ memberships / support.sum()).clamp_max(0.99)
        return cls(memberships, likes, _fame(support, n_users), usual, features)

    @classmethod
    def none(cls, n_items: int, like: Tensor) -> Self:
        empty = like.new_zeros(n_items, 0)
        return cls(empty, empty, like.new_zeros(n_items), like.new_zeros(0), like.new_zeros(0, dtype=torch.long))

    def __len__(self) -> int:
        return len(self.usual)

    def weights(self, histories: SparseRows, lengths: Tensor) -> Tensor:
        """The weight (B, N) of each niche, beside 1 for all the links of a history with so many items (B,)."""
        if len(self) == 0:
            return lengths.new_zeros(len(histories), 0)
        totals = histories.sums(lengths.new_ones(1, 1), histories.values, plain=True).clamp_min(1e-30)
        shares = histories.sums(self.memberships, histories.values) / totals
        fame = histories.sums(self.fame[:, None], histories.values) / totals
        devotion = ((shares - self.usual) / (1 - self.usual)).clamp_min_(0) * (lengths / (lengths + _DOUBT))[:, None]
        strengths = torch.where(self.features < 0, _CLUSTER_WEIGHT, _FEATURE_WEIGHT).to(devotion)
        return (
            devotion.pow_(_DEVOTION_POWER) * strengths * fame.square() * lengths.clamp_min(1)[:, None] ** _LENGTH_POWER
        )

    def for_items(self, n_items: int) -> Self:
        return replace(self, **{name: grown(getattr(self, name), n_items) for name in ("memberships", "likes", "fame")})

    def with_features(self, features: Features, support: Tensor, n_users: int, levels: int) -> Self:
        """The clusters, and a niche for each of the most chosen features that name a group."""
        if not bool((_fame(support, n_users) > _LEAST_FAME).any()):
            return self.for_items(len(features.ids))
        rows, n_features = features.rows, len(features.names)
        chosen = rows.column_sums(support.to(rows.values), n_features)
        names_group = support.new_tensor([column.names_groups for column in features.columns])[features.column_of]
        is_fit = (names_group > 0) & (rows.columns.bincount(minlength=n_features) >= _FEWEST_MEMBERS)
        leading = (chosen * (is_fit & (chosen < support.sum() / 2))).topk(min(_MOST_FEATURES, n_features))
        picked = leading.indices[leading.values > 0]
        members = rows.transposed(n_features).picked(picked).to_dense(len(rows)).T.to(self.likes)
        added, own, stays = (
            self.of(members, picked, support, n_users, levels),
            self.for_items(len(rows)),
            self.features < 0,
        )
        return type(self)(
            torch.cat([own.memberships[:, stays], added.memberships], 1),
            torch.cat([own.likes[:, stays], added.likes], 1),
            added.fame,
            torch.cat([own.usual[stays], added.usual]),
            torch.cat([own.features[stays], added.features]),
        )

    def to(self, device: torch.device) -> Self:
        return type(self)(*(each.to(device) for each in vars(self).values()))


def _fame(support: Tensor, n_users: int) -> Tensor:
    return support / (support + _FAMOUS * n_users)


def cluster_memberships(by_user: SparseRows, support: Tensor, seed: int) -> Tensor:
    """Each item's cosine (items, clusters) to the centres of a spherical k-means on the items' spectral embedding."""
    famous = int((_fame(support, len(by_user)) > 0.5).sum())
    if len(support) < _FEWEST_ITEMS or len(by_user) < 2 * _DIRECTIONS or famous < 2 * _CLUSTERS:
        return support.new_zeros(len(support), 0)
    directions = normalize(_embedding(by_user, support, seed))
    weights = (support / (support + support.mean())).square()
    known = support.argsort(descending=True, stable=True)[: 16 * _CLUSTERS]
    centres = directions[known[::16]]
    for _ in range(_MEANS_STEPS):
        nearest = (directions @ centres.T).argmax(1)
        centres = normalize(torch.zeros_like(centres).index_add_(0, nearest, directions * weights[:, None]))
    return (directions @ centres.T).clamp_(0, 1)


def _embedding(by_user: SparseRows, support: Tensor, seed: int) -> Tensor:
    """The normalised matrix's leading singular vectors (items, directions), less the first, which is popularity."""
    stride = -(-len(by_user.columns) // _MOST_INTERACTIONS)
    rows = (
        by_user if stride == 1 else by_user.picked(torch.arange(0, len(by_user), stride, device=by_user.columns.device))
    )
    rows = rows.to(support.device)
    scales = rows.counts.clamp_min(1).rsqrt()[rows.owners()] * (support + _DOUBT).rsqrt()[rows.columns]
    rows = replace(rows, values=(rows.values > 0) * scales)
    columns = rows.transposed(len(support))
    basis = normal(generator_for(seed), len(support), _DIRECTIONS + 16, like=support)
    for _ in range(_POWER_STEPS + 1):
        basis = columns.sums(rows.sums(basis, rows.values), columns.values)
        values, vectors = eigh(basis.T.double() @ basis.double())
        basis = basis @ (vectors / values.clamp_min(1e-9 * values[-1]).clamp_min(1e-30).sqrt()).to(basis)
    return basis[:, -_DIRECTIONS:-1]
