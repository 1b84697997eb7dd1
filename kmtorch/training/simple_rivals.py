"""The simple lists beside which a run's figures are printed: the trending items, and each user's own favourites."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from kmtorch.baselines.simple_lists import OneList, OwnFavourites, trend
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.ratings.ids import IdIndex
from kmtorch.ratings.splitting.holding_out import Held
from kmtorch.ratings.table import Ratings
from kmtorch.solvers.sparse import SparseRows


@dataclass(frozen=True)
class SimpleLists:
    """What those lists need of the training events, in the codes of the whole set.

    Attributes:
        trending: Each item's trend, or None without timestamps.
        repeated: The user, the item and the number of events of each pair that has several: (3, P).
    """

    user_ids: list[str]
    item_ids: list[str]
    trending: NDArray[np.float64] | None
    repeated: NDArray[np.int32]

    @classmethod
    def of(cls, ratings: Ratings, held: Held | None) -> Self:
        """From the events that ``held`` leaves for training."""
        held = held or Held(np.zeros(len(ratings), bool))
        repeats = ratings.repeats if held.events is not None else ratings.valid_repeats()
        trained = held.trained_pairs(ratings)
        single = trained.copy()
        repeated = np.zeros((3, 0), np.int32)
        if repeats is not None:
            single[repeats.rows] = False
            early = ~(repeats.spread(held.pairs) if held.events is None else held.events)
            early &= repeats.spread(trained) & ((repeats.values > 0) | (ratings.feedback == "explicit"))
            counts = repeats.count(early)
            columns = ratings.users[repeats.rows], ratings.items[repeats.rows], counts
            repeated = np.stack([ratings.ranks.all_gather(each[counts > 1]) for each in columns])
        trending = None
        if ratings.timestamps is not None:
            items, times = ratings.items[single], ratings.timestamps[single]
            if repeats is not None and repeats.timestamps is not None:
                items = np.append(items, repeats.spread(ratings.items)[early])
                times = np.append(times, repeats.timestamps[early])
            trending = trend(items, times, ratings.n_items, ratings.ranks)
        return cls(ratings.user_ids, ratings.item_ids, trending, repeated)

    def trending_beside(self, model: Recommender) -> OneList | None:
        """The trending list, for the users and the items of this model."""
        if self.trending is None:
            return None
        rows = IdIndex(self.item_ids).rows(model.item_ids, len(self.trending))
        trends = np.append(self.trending, 0)[rows]  # An item with features alone has no trend.
        common = model.user_ids, model.item_ids, model.scale, model.rated
        return OneList("trending", *common, torch.from_numpy(trends).to(model.like))

    def favourites_beside(self, model: Recommender) -> OwnFavourites:
        """Each user's most frequent items, for the users and the items of this model."""
        users, items, counts = torch.from_numpy(self.repeated)
        users, items = model.user_rows(self.user_ids)[users], model.item_rows(self.item_ids)[items]
        repeats = SparseRows.from_entries(users, items, counts.to(model.like) - 1, len(model.user_ids))
        popularity = (model.item_support / model.item_support.max()).to(model.like)
        return OwnFavourites(
            "favourites", model.user_ids, model.item_ids, model.scale, model.rated, popularity, repeats
        )
