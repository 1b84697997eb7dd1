"""What every trained model holds, and how it predicts. ``model`` adds what users do with it."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.ratings.ids import IdIndex
from kmtorch.ratings.table import Ratings
from kmtorch.solvers.sparse import SparseRows, paired_products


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
class Factors:
    """A row of factors for each user and each item. ``FactorModel`` describes the fields."""

    kind: str
    user_ids: list[str]
    item_ids: list[str]
    user_factors: Tensor
    item_factors: Tensor
    scale: RatingScale
    rated: SparseRows
    noise: float
    info: dict[str, Any] = field(default_factory=dict)

    @property
    def item_levels(self) -> int | None:
        """The item factors are multiples of 1 / this. None means that they lie on no grid."""
        return None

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
        """The rating of each pair of ids: (N,). An unknown user or item is treated as an average one.

        Args:
            users: N ids, or a single one to pair with all the items.
            items: N ids, or a single one to pair with all the users.
        """
        user_rows, item_rows = self.user_rows(users), self.item_rows(items)
        if len(user_rows) != len(item_rows) and 1 not in (len(user_rows), len(item_rows)):
            raise InputError(f"predict needs as many users as items, not {len(user_rows)} and {len(item_rows)}.")
        return self.predict_rows(*torch.broadcast_tensors(user_rows, item_rows))

    def predict_rows(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """``predict`` for the results of ``user_rows`` and ``item_rows``."""
        return self.scale.to_ratings(paired_products(self.tables[0], user_rows, self.tables[1], item_rows))

    def to(self, device: torch.device | str) -> Self:
        """This model on another device."""
        users, items = self.user_factors.to(device), self.item_factors.to(device)
        return replace(self, user_factors=users, item_factors=items, rated=self.rated.to(users.device))


class RatingRows(NamedTuple):
    """For each rating (N,): the model's rows of its user and its item, and its value."""

    users: Tensor
    items: Tensor
    values: Tensor


def rows_of(model: Factors, ratings: Ratings) -> RatingRows:
    """The ratings in the model's terms, on its device. An unknown id has the row after the last."""
    _warn_of_another_scale(model.scale, ratings)
    device = model.user_factors.device
    users = model.user_rows(ratings.user_ids).index_select(0, torch.from_numpy(ratings.users).to(device))
    items = model.item_rows(ratings.item_ids).index_select(0, torch.from_numpy(ratings.items).to(device))
    return RatingRows(users, items, torch.from_numpy(ratings.values).to(device))


def _warn_of_another_scale(scale: RatingScale, ratings: Ratings) -> None:
    if not len(ratings):
        return
    lowest, highest = ratings.values.min(), ratings.values.max()
    margin = (scale.high - scale.low) / 4
    if lowest < scale.low - margin or highest > scale.high + margin:
        warnings.warn(
            f"these ratings run from {lowest:g} to {highest:g}, "
            f"but the model's scale is {scale.low:g} to {scale.high:g}.",
            stacklevel=1,
        )


def seen_in_training(model: Factors, users: Tensor, items: Tensor) -> Tensor:
    """Whether the model was trained on each pair of rows."""
    width = len(model.item_ids) + 1
    trained = (model.rated.owners().long() * width + model.rated.columns).sort().values
    keys = users.long() * width + items
    places = torch.searchsorted(trained, keys).clamp_max(len(trained) - 1)
    return trained[places] == keys
