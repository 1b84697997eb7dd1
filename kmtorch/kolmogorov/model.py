"""Models that predict by an inner product of factors, and the Kolmogorov model among them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from kmtorch.kolmogorov import storage
from kmtorch.kolmogorov.compatibility import ReleasedFactorModel, ReleasedLinkMasses
from kmtorch.kolmogorov.content import adding, cold_items
from kmtorch.kolmogorov.content.regression import predicted_factors
from kmtorch.kolmogorov.links import Links
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.scales import RatingScale
from kmtorch.kolmogorov.scorer import Additions, grown
from kmtorch.kolmogorov.serving import gaussian_rows
from kmtorch.kolmogorov.serving.gaussian_rows import RowPrior
from kmtorch.kolmogorov.serving.similarity import profiles_of, user_profiles_of
from kmtorch.ratings.catalogue.features import SIDES, Features
from kmtorch.solvers import solve_bqp
from kmtorch.solvers.gaussian import solve_positive
from kmtorch.solvers.rounding import round_to_levels
from kmtorch.solvers.simplex.geometry import project_to_simplex
from kmtorch.solvers.sparse import SparseRows, paired_products


def with_fallback(factors: Tensor, counts: Tensor) -> Tensor:
    """``factors`` and one more row for unknown ids: a mean that favours the rarely seen, whom newcomers resemble."""
    weights = 1 / counts.clamp_min(1).to(factors)
    return torch.cat([factors, (weights @ factors / weights.sum())[None]])


@dataclass(frozen=True, eq=False, repr=False)
class _ArgumentOrder:
    """As the last base class, this sets the order in which ``FactorModel`` takes its fields."""

    kind: str
    user_ids: list[str]
    item_ids: list[str]
    user_factors: Tensor
    item_factors: Tensor
    scale: RatingScale
    rated: SparseRows
    noise: float


@dataclass(frozen=True, eq=False, repr=False)
class FactorModel(ReleasedFactorModel, ReleasedLinkMasses, Recommender, _ArgumentOrder):
    """A ``Recommender`` that predicts by the inner product of a user's row and an item's row.

    Attributes:
        user_factors: (users, K).
        item_factors: (items, K).
        noise: The estimated variance of an unseen rating around its prediction, on the scale of the inner product.
        links: In the ranking model, what each item adds to the scores of others. Otherwise None.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=50, items=20).ratings, model="mf", dim=4)
        >>> model.predict("user1", ["item1", "item2"]).shape
        torch.Size([2])
    """

    info: dict[str, Any] = field(default_factory=dict)
    links: Links | None = field(default=None, kw_only=True)

    keeps_values: ClassVar[bool] = False
    format_version: ClassVar[int] = storage.VERSION

    @property
    def like(self) -> Tensor:
        return self.item_factors

    @property
    def dim(self) -> int:
        """The number of factors, K."""
        return self.item_factors.shape[1]

    @property
    def summary(self) -> str:
        """One line: the kind and the sizes."""
        return f"{self.kind}, D={self.dim}, {len(self.user_ids):,} users, {len(self.item_ids):,} items"

    @property
    def item_levels(self) -> int | None:
        """The item factors are multiples of 1 / this. None means that they lie on no grid."""
        return None

    @cached_property
    def tables(self) -> tuple[Tensor, Tensor]:
        """The user and item factors, each with a last row that stands for any unknown id."""
        counts = self.rated.pointers.diff()
        return with_fallback(self.user_factors, counts), with_fallback(self.item_factors, self.item_support)

    def item_audiences(self) -> Tensor:
        """The mean factors of the users who rated each item: (items, K)."""
        return (
            self.rated.transposed(len(self.item_ids)).sums(self.user_factors) / self.item_support.clamp_min(1)[:, None]
        )

    def scores(self, user_rows: Tensor, offsets: Tensor) -> Tensor:
        return torch.addmm(offsets, self.tables[0][user_rows], self.item_factors.T)

    def history_scores(self, histories: SparseRows) -> Tensor:
        return self.factors_for(histories) @ self.item_factors.T

    def products(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """The inner product (N,) of each pair of rows of ``tables``."""
        return paired_products(self.tables[0], user_rows, self.tables[1], item_rows)

    def to_predictions(self, scores: Tensor) -> Tensor:
        return self.scale.to_ratings(scores)

    def predict_rows(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        return self.to_predictions(self.products(user_rows, item_rows))

    def item_profiles(self) -> Tensor | None:
        return profiles_of(self)

    def user_profiles(self) -> Tensor | None:
        return None if self.item_profiles() is None else user_profiles_of(self)

    def audience_scores(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        return self.user_factors[user_rows] @ self.item_factors[item_rows].T

    @cached_property
    def user_prior(self) -> RowPrior:
        """A Gaussian that is fitted to the known users."""
        return RowPrior.of(self.tables[0], self.rated.pointers.diff(), self.noise)

    def factors_for(self, histories: SparseRows) -> Tensor:
        """The factors (B, K) of users with these ``histories``: the most probable ones under ``user_prior``."""
        return self.user_prior.fitted(histories, self.item_factors, self.solve_users)

    def solve_users(self, M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        """Minimise x'Mx - 2b'x over the rows that this model allows a user."""
        return solve_positive(M, b)

    def solve_items(self, M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        """Minimise x'Mx - 2b'x over the rows that this model allows an item."""
        return solve_positive(M, b)

    def with_users(self, additions: Additions) -> Self:
        return replace(self, user_factors=gaussian_rows.users_with(self, additions))

    def with_items(self, additions: Additions) -> Self:
        prior = RowPrior.of(with_fallback(self.item_factors, self.item_support), self.item_support, self.noise)
        audiences = gaussian_rows.ratings_of_new_items(self, additions)
        new = prior.fitted(audiences, self.user_factors, self.solve_items)
        return replace(self, item_factors=torch.cat([self.item_factors, new]))

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = {"user_factors": self.user_factors, "item_factors": self.item_factors}
        return tensors, {"levels": self.item_levels, "noise": self.noise}

    @classmethod
    def fields_from(cls, stored: storage.Stored) -> dict[str, Any]:
        width = stored.tensors["item_factors"].shape[1]
        storage.require(width, "its shapes disagree")
        return {
            "user_factors": stored.floats("user_factors", stored.n_users, width),
            "item_factors": stored.floats("item_factors", stored.n_items, width),
            "noise": float(stored.description["noise"]),
        }


@dataclass(frozen=True, eq=False, repr=False)
class KolmogorovModel(FactorModel):
    """P(user likes item) = theta . psi, with ``theta`` (users, D) on the simplex and ``psi`` (items, D) binary.

    The events come in groups, called tastes. A taste's events are nested and equally likely, so ``user_factors`` holds
    each user's mass on a taste, and ``item_factors`` the share of its events that an item has. Their inner product
    equals theta . psi. In the ranking model each item also has a taste of its own, which ``links`` holds sparsely, and
    which theta and psi list after the others. The other fields and the methods are those of ``FactorModel``.

    Attributes:
        levels: The events in a taste. With one, a taste is an event, and the factors are theta and psi themselves.
        item_features: The ``Features`` of the items, or None.
        user_features: Those of the users, or None.
        cold_tastes: How many of the last tastes only say how users rate items that have features alone: 0 or 2.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=50, items=20).ratings, dim=4)
        >>> model.theta.shape, model.psi.unique().tolist()
        (torch.Size([50, 4]), [0.0, 1.0])
    """

    levels: int = 1
    item_features: Features | None = field(default=None, kw_only=True)
    user_features: Features | None = field(default=None, kw_only=True)
    cold_tastes: int = field(default=0, kw_only=True)

    takes_features: ClassVar[bool] = True

    @property
    def item_levels(self) -> int:
        return self.levels

    @property
    def n_tastes(self) -> int:
        """The number of groups of events."""
        return self.item_factors.shape[1]

    @property
    def dim(self) -> int:
        """The number of events, D."""
        return self.n_tastes * self.levels

    @property
    def summary(self) -> str:
        if self.levels == 1:
            return super().summary
        return f"{super().summary}, {self.n_tastes} tastes of {self.levels} events"

    @cached_property
    def theta(self) -> Tensor:
        """Each user's probability of each event: (users, D)."""
        return (self.taste_masses() / self.levels).repeat_interleave(self.levels, 1)

    @cached_property
    def psi(self) -> Tensor:
        """Each item's events, as zeros and ones: (items, D)."""
        return events_of(self.taste_shares(), self.levels).to(self.like.dtype)

    def taste_masses(self) -> Tensor:
        """Each user's mass on each of the ``n_tastes``: (users, T)."""
        return self.user_factors

    def taste_shares(self) -> Tensor:
        """Each item's share of the events of each taste: (items, T)."""
        return self.item_factors

    def solve_users(self, M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        return gaussian_rows.on_simplex(M, b, start)

    def solve_items(self, M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        return solve_bqp(M, b).x if self.levels == 1 else round_to_levels(M, gaussian_rows.in_box(M, b), self.levels)

    def features_of(self, side: str) -> Features | None:
        features, ids = (self.item_features, self.item_ids) if side == "item" else (self.user_features, self.user_ids)
        return features and replace(features, ids=ids, rows=features.rows.with_rows(len(ids)))

    def with_features(self, item_features: Any = None, user_features: Any = None) -> Self:
        return adding.with_features(self, item_features, user_features)

    def as_trained(self) -> Self:
        return cold_items.without_cold_tastes(self)

    def placing_items(self, features: Features) -> Self:
        """With the items of the ``features``, which start with its own. Those without ratings go by their features."""
        return cold_items.placing(self, features)

    def placing_users(self, features: Features) -> Self:
        """With the users of the ``features``, which start with its own. Those without ratings go by their features."""
        rated = self.rated.with_rows(len(features.ids))
        counts, masses = rated.pointers.diff(), grown(self.user_factors, len(rated))
        if bool((counts == 0).any()):
            known = masses / masses.sum(1, keepdim=True).clamp_min(1e-30)
            predicted = predicted_factors(features, known, counts.clamp_max(1), self.item_factors)
            masses[counts == 0] = project_to_simplex(predicted[counts == 0])
        return replace(self, user_ids=features.ids, user_features=features, user_factors=masses, rated=rated)

    @property
    def file_version(self) -> int:
        has_features = self.item_features is not None or self.user_features is not None
        return storage.VERSION_FOR_ANY_CLASS if has_features else self.format_version

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, values = super().stored()
        for side in SIDES:
            if (features := self.features_of(side)) is not None:
                tensors |= storage.sparse_tensors(f"{side}_feature", features.rows)
                values[f"{side}_features"] = features.described()
        return tensors, values | ({"cold_tastes": self.cold_tastes} if self.cold_tastes else {})

    @classmethod
    def fields_from(cls, stored: storage.Stored) -> dict[str, Any]:
        levels = stored.description["levels"]
        storage.require(1 <= levels <= 64, "its number of levels is out of range")
        cold_tastes = stored.description.get("cold_tastes", 0)
        storage.require(cold_tastes in (0, cold_items.COLD_TASTES), "its number of cold tastes is out of range")
        fields = super().fields_from(stored) | {"levels": int(levels), "cold_tastes": cold_tastes}
        for side in SIDES:
            if (description := stored.description.get(f"{side}_features")) is not None:
                ids = stored.description[f"{side}_ids"]
                rows = stored.sparse(f"{side}_feature", len(ids), width=len(description["names"]))
                fields[f"{side}_features"] = Features.from_description(description, ids, rows)
        return fields


def events_of(shares: Tensor, levels: int) -> Tensor:
    """From items' ``shares`` (items, T) of each taste to whether they have each event: (items, T * ``levels``)."""
    thresholds = (torch.arange(levels, device=shares.device) + 0.5) / levels
    return (shares[:, :, None] > thresholds).flatten(1)
