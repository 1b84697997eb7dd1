"""Trained models. Each predicts by an inner product of a user's row and an item's row."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from kmtorch.errors import InputError
from kmtorch.files import PathLike
from kmtorch.ratings.ids import IdIndex
from kmtorch.solvers.sparse import SparseRows, paired_products

if TYPE_CHECKING:
    from kmtorch.kolmogorov.recommending import Recommendation
    from kmtorch.ratings.table import Ratings


def with_fallback(factors: Tensor, counts: Tensor) -> Tensor:
    """``factors`` and one more row for unknown ids: a mean that favours the rarely seen, whom newcomers resemble."""
    weights = 1 / counts.clamp_min(1).to(factors)
    return torch.cat([factors, (weights @ factors / weights.sum())[None]])


@dataclass(frozen=True)
class RatingScale:
    """Maps an inner product p to the rating ``zero + p * (high - zero)``, clipped to ``low`` to ``high``."""

    low: float
    high: float
    zero: float

    def to_ratings(self, products: Tensor) -> Tensor:
        return (self.zero + products * (self.high - self.zero)).clamp(self.low, self.high)

    def to_probabilities(self, ratings: Tensor) -> Tensor:
        return (ratings - self.zero) / (self.high - self.zero or 1)


@dataclass(frozen=True, eq=False, repr=False)
class FactorModel:
    """A model that predicts from ``user_factors`` (users, K) and ``item_factors`` (items, K).

    ``rated`` holds the items that each user rated in training, without the ratings. ``noise`` estimates the variance
    of an unseen rating around its prediction, on the scale of the inner product. ``info`` records the training.
    """

    kind: str
    user_ids: list[str]
    item_ids: list[str]
    user_factors: Tensor
    item_factors: Tensor
    scale: RatingScale
    rated: SparseRows
    noise: float
    info: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.summary}>"

    @property
    def dim(self) -> int:
        return self.item_factors.shape[1]

    @property
    def summary(self) -> str:
        return f"{self.kind}, D={self.dim}, {len(self.user_ids):,} users, {len(self.item_ids):,} items"

    @cached_property
    def user_index(self) -> IdIndex:
        return IdIndex(self.user_ids)

    @cached_property
    def item_index(self) -> IdIndex:
        return IdIndex(self.item_ids)

    @cached_property
    def item_support(self) -> Tensor:
        """How many training ratings each item has: (items,)."""
        return self.rated.columns.bincount(minlength=len(self.item_ids))

    @cached_property
    def tables(self) -> tuple[Tensor, Tensor]:
        """The user and item factors, each with a last row that stands for any unknown id."""
        counts = self.rated.pointers.diff()
        return with_fallback(self.user_factors, counts), with_fallback(self.item_factors, self.item_support)

    def item_audiences(self) -> Tensor:
        """The mean factors of the users who rated each item: (items, K)."""
        owners = self.rated.owners()
        raters = SparseRows.from_entries(self.rated.columns, owners, self.rated.values, len(self.item_ids))
        return raters.sums(self.user_factors) / self.item_support.clamp_min(1)[:, None]

    def user_rows(self, users: Any) -> Tensor:
        """Each user's row in ``tables``."""
        return torch.from_numpy(self.user_index.rows(users, len(self.user_ids))).to(self.user_factors.device)

    def item_rows(self, items: Any) -> Tensor:
        """Each item's row in ``tables``."""
        return torch.from_numpy(self.item_index.rows(items, len(self.item_ids))).to(self.user_factors.device)

    def predict(self, users: Any, items: Any) -> Tensor:
        """The rating of each pair of ids: (N,). A single id on either side is paired with all of the other.

        An unknown user or item is treated as an average one.
        """
        user_rows, item_rows = self.user_rows(users), self.item_rows(items)
        if len(user_rows) != len(item_rows) and 1 not in (len(user_rows), len(item_rows)):
            raise InputError(f"predict needs as many users as items, not {len(user_rows)} and {len(item_rows)}.")
        return self.predict_rows(*torch.broadcast_tensors(user_rows, item_rows))

    def predict_rows(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """``predict`` for the results of ``user_rows`` and ``item_rows``."""
        return self.scale.to_ratings(paired_products(self.tables[0], user_rows, self.tables[1], item_rows))

    def recommend(
        self, users: Any = None, n: int = 10, *, min_support: int = 1, exclude_rated: bool = True
    ) -> list["Recommendation"]:
        """The ``n`` best items, among those with ``min_support`` ratings, for one user, several, or (None) all."""
        return list(self.iter_recommendations(users, n, min_support=min_support, exclude_rated=exclude_rated))

    def iter_recommendations(
        self, users: Any = None, n: int = 10, *, min_support: int = 1, exclude_rated: bool = True
    ) -> Iterator["Recommendation"]:
        """``recommend``, computed a chunk of users at a time."""
        from kmtorch.kolmogorov.recommending import recommendations

        return recommendations(self, users, n, min_support, exclude_rated)

    def fold_in(self, ratings: "Ratings | Any") -> Self:
        """A new model that also knows the new users and new items in ``ratings``. Known ones stay as they are."""
        from kmtorch.kolmogorov.folding import fold_in

        return fold_in(self, ratings)

    def to(self, device: torch.device | str) -> Self:
        """This model on another device."""
        users, items = self.user_factors.to(device), self.item_factors.to(device)
        return replace(self, user_factors=users, item_factors=items, rated=self.rated.to(users.device))

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, atomically."""
        from kmtorch.kolmogorov.storage import save

        save(self, path)


@dataclass(frozen=True, eq=False, repr=False)
class KolmogorovModel(FactorModel):
    """P(user likes item) = theta . psi, with ``theta`` on the simplex and ``psi`` binary.

    The events come in groups of ``levels``, called tastes. A taste's events are nested and equally likely, so the
    factors hold each user's mass on a taste and the share of its events that an item has. Their inner product equals
    theta . psi. With one level, a taste is an event, and the factors are theta and psi themselves.
    """

    levels: int = 1

    @property
    def n_tastes(self) -> int:
        return self.item_factors.shape[1]

    @property
    def dim(self) -> int:
        """The number of events."""
        return self.n_tastes * self.levels

    @property
    def summary(self) -> str:
        return super().summary + f", {self.n_tastes} tastes of {self.levels} events" * (self.levels > 1)

    @cached_property
    def theta(self) -> Tensor:
        """Each user's probability of each event: (users, D)."""
        return (self.user_factors / self.levels).repeat_interleave(self.levels, 1)

    @cached_property
    def psi(self) -> Tensor:
        """Each item's events, as zeros and ones: (items, D)."""
        thresholds = (torch.arange(self.levels, device=self.item_factors.device) + 0.5) / self.levels
        return (self.item_factors[:, :, None] > thresholds).flatten(1).to(self.item_factors.dtype)
