"""The lists that a shop would try first: the most popular items, the trending ones, and each user's own favourites."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kmtorch.core.blocks import blocks
from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.core.ranks import Ranks
from kmtorch.kolmogorov import storage
from kmtorch.kolmogorov.learning.learner import Learner
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.scorer import Additions
from kmtorch.kolmogorov.tasks import NEXT_ITEMS
from kmtorch.ratings.timeline import all_events, selected
from kmtorch.solvers.sparse import SparseRows

_TIME_SCALES = (0.003, 0.01, 0.03, 0.1, 0.3)  # The choices, as shares of the log's span.
_LATEST_SHARE = 0.1
_TOP = 30  # A time scale is judged by so many of its leading items, since a user's list leaves some out.


@dataclass(frozen=True, eq=False, repr=False)
class OneList(Recommender):
    """Every user gets the items in the order of their ``popularity`` (items,), which is at most 1."""

    popularity: Tensor

    def history_scores(self, histories: SparseRows) -> Tensor:
        return self.popularity.repeat(len(histories), 1)

    def scores(self, user_rows: Tensor, offsets: Tensor) -> Tensor:
        return (self.popularity + offsets).repeat(len(user_rows), 1)

    def with_items(self, additions: Additions) -> Self:
        """A new item is as popular as its count says."""
        counts = additions.rated.columns.bincount(minlength=additions.n_items)[len(self.item_ids) :]
        shares = (counts / self.item_support.max()).clamp_max(1).to(self.popularity)
        return replace(self, popularity=torch.cat([self.popularity, shares]))

    @classmethod
    def fields_from(cls, stored: storage.Stored) -> dict[str, Any]:
        return super().fields_from(stored) | {"popularity": stored.floats("popularity", stored.n_items)}


class Popularity(Learner):
    """By the number of users who have the item."""

    model_class: ClassVar[type[OneList]] = OneList

    def step(self, index: int) -> None:
        counts = self.data.by_item.counts
        self.state["popularity"] = counts / counts.max()


@dataclass(frozen=True)
class TrendingSettings:
    """An event counts exp(-age / ``time_scale``), both as shares of the log's span.

    With None, the time scale is the one that would best have foretold the latest tenth of the training events.
    """

    time_scale: float | None = None

    def __post_init__(self) -> None:
        if self.time_scale is not None:
            check_number("time_scale", self.time_scale, 0, 1e9, positive=True)


def trend(
    items: NDArray[np.int32], times: NDArray[np.float64], n_items: int, ranks: Ranks, time_scale: float | None = None
) -> NDArray[np.float64]:
    """How much each item is trending (items,), from 0 to 1, by the events of all ``ranks``."""
    first, now = ranks.min_max(times)
    span = now - first or 1.0

    def counts_until(end: float, scale: float) -> NDArray[np.float64]:
        counts = np.zeros(n_items)
        for block in blocks(len(items)):
            ages = (end - times[block]) / span
            counts += np.bincount(items[block], np.exp(-ages.clip(0) / scale) * (ages >= 0), n_items)
        return ranks.all_reduce(counts)

    if time_scale is None:
        (cut_off,) = ranks.order_statistics(times, int((1 - _LATEST_SHARE) * (ranks.sum(len(times)) - 1)))
        later = counts_until(now, np.inf) - counts_until(cut_off, np.inf)
        time_scale = max(
            _TIME_SCALES[::-1], key=lambda scale: later[counts_until(cut_off, scale).argsort()[-_TOP:]].sum()
        )
    counts = counts_until(now, time_scale)
    return counts / counts.max()


class Trending(Learner):
    """By the number of events, of which older ones count less."""

    model_class = OneList
    task = NEXT_ITEMS
    uses_events = True

    settings: TrendingSettings

    def step(self, index: int) -> None:
        ratings = self.data.ratings
        _, items, values, times = ratings.events()
        if times is None:
            raise InputError("the model 'trending' needs a timestamp column. Without one, use model=popularity.")
        if ratings.feedback == "implicit" and values.min(initial=1) <= 0:  # A return is no event.
            items, times = items[values > 0], times[values > 0]
        counts = trend(items, times, ratings.n_items, ratings.ranks, self.settings.time_scale)
        self.state["popularity"] = torch.from_numpy(counts).to(self.data.like)


def _pairs(users: NDArray[np.int32], items: NDArray[np.int32], like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The user, the item and the number of events of each distinct pair."""
    keys, counts = map(torch.from_numpy, np.unique(users.astype(np.int64) << 32 | items, return_counts=True))
    keys = keys.to(like.device)
    return (keys >> 32).int(), (keys & 0xFFFFFFFF).int(), counts.to(like)


@dataclass(frozen=True, eq=False, repr=False)
class OwnFavourites(OneList):
    """An item's score is the user's number of events with it, plus its ``popularity``. ``repeats`` lacks the first."""

    repeats: SparseRows

    def history_scores(self, histories: SparseRows) -> Tensor:
        return super().history_scores(histories) + (histories.to_dense(len(self.item_ids)) > 0)

    def session_scores(self, items: Tensor) -> Tensor:
        return (self.popularity + items.bincount(minlength=len(self.item_ids)))[None]

    def scores(self, user_rows: Tensor, offsets: Tensor) -> Tensor:
        known_rows = user_rows.clamp_max(len(self.user_ids) - 1)
        own, rated = self.repeats.picked(known_rows).to_dense(len(self.item_ids)), self.rated.picked(known_rows)
        own[rated.owners(), rated.columns] += rated.values != self.task.seen_only
        return own.mul_((user_rows == known_rows)[:, None]).add_(self.popularity + offsets)

    def with_users(self, additions: Additions) -> Self:
        """A pair that a user had before is repeated by all its added events, and a new one by all but the first."""
        events = additions.events()
        events = selected(events, np.isin(events.users, additions.users.cpu().numpy()))
        users, items, counts = _pairs(events.users, events.items, self.like)
        is_first = self.rated.at(users, items, missing=self.task.seen_only) == self.task.seen_only
        totals = self.repeats.at(users, items) + counts - is_first.to(counts)
        return replace(self, repeats=self.repeats.merged(users, items, totals, additions.n_users))

    @classmethod
    def fields_from(cls, stored: storage.Stored) -> dict[str, Any]:
        return super().fields_from(stored) | {"repeats": stored.sparse("repeats", stored.n_users)}


class Favourites(Popularity):
    """The user's most frequent items first, and then the most popular. Ask for lists with ``exclude_rated=False``."""

    model_class = OwnFavourites
    task = NEXT_ITEMS
    uses_events = True

    def finish(self) -> OwnFavourites:
        events = all_events(self.data.ratings)
        users, items, counts = _pairs(events.users, events.items, self.data.like)
        repeats = SparseRows.from_entries(users, items, counts - 1, self.data.n_users)
        repeats = repeats.kept(repeats.values > 0)
        return OwnFavourites(**self.common_fields(), popularity=self.state["popularity"], repeats=repeats)
