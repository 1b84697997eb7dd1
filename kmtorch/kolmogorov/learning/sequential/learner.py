"""The sequential model's learner: the ranking model's rounds, counts of transitions, and a mix of them.

The mix is fitted first, on a smaller model that has not seen the latest part of the training data.
"""

import warnings
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kmtorch.core.heap import release
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.learning.ranking import Ranking
from kmtorch.kolmogorov.learning.sequential.counts import Counts
from kmtorch.kolmogorov.learning.sequential.mix_fitting import fit_mix, starting_mix
from kmtorch.kolmogorov.learning.settings import SequentialSettings
from kmtorch.kolmogorov.sequential.mix import GROUP_NAMES, SOURCE_GROUPS, Mix, taste_shares
from kmtorch.kolmogorov.sequential.model import SequentialModel
from kmtorch.kolmogorov.sequential.sources import Sources
from kmtorch.kolmogorov.tasks import NEXT_ITEMS
from kmtorch.ratings.duplicates import merge_duplicates
from kmtorch.ratings.table import Events, Ratings
from kmtorch.ratings.timeline import all_events, selected
from kmtorch.solvers.sparse import SparseRows

# Chosen on the validation parts that docs/sequences.md names.
_LATEST_SHARE = 0.05  # Of the events. Without timestamps, the latest part is each user's last event.
_MIXING_ROUNDS = 2

_ENOUGH_STEPS = 500
_MOST_MIXING_EVENTS = 2_000_000  # Of a larger set, evenly spaced users with so many. A limit on time and memory.


class Sequential(Ranking):
    """The first round also fits the mix and counts the transitions. A warm start keeps its mix."""

    model_class = SequentialModel
    task = NEXT_ITEMS
    uses_events = True
    default_epochs = 3

    settings: SequentialSettings
    start: SequentialModel | None

    @cached_property
    def _counts(self) -> Counts:
        return Counts.of(all_events(self.data.ratings), self.data)

    def step(self, index: int) -> None:
        if index == 0:
            with self.timed("mix"):
                self.state["mix"] = self._fitted_mix() if self.start is None else self.start.mix.to(self.data.like)
            release(len(self.data))
        self._learn_sources(index)

    def _learn_sources(self, index: int) -> None:
        if index == 0:
            with self.timed("transitions"):
                counts = self._counts
                release(len(self.data))
                found = counts.transitions(self.data, self.settings.followers)
            self.state |= {"next_pointers": found.pointers, "next_items": found.columns, "next_counts": found.values}
            self._counts = counts.without_sequences()
            del counts
        super().step(index)

    def _mixed(self, mix: Tensor, settle: bool = False) -> SequentialModel:
        """With ``settle``, the users' tastes are fitted once more, as a newcomer's are."""
        counts, (users, items) = self._counts, self.living_tastes()
        if settle and users.shape[1]:
            self.settle_users(users, items)
        transitions = SparseRows(*(self.state[f"next_{name}"] for name in ("pointers", "items", "counts")))
        support = self.data.by_item.counts
        sources = Sources(transitions, self.link_weights(), items, counts.trends, support, fitted_users=support)
        fields = self.common_fields() | {"recency": counts.recency, "clock": counts.clock}
        return SequentialModel.of(sources, taste_shares(users, items.sum(0)), mix, self.settings.levels, fields)

    def _fitted_mix(self) -> Tensor:
        """Every rank does the same work here, and takes the first rank's result."""
        data, like = self.data, self.data.like
        events = _some_users(all_events(data.ratings))
        _warn_if_sorted(events)
        is_late = _is_late(events)
        if is_late.all() or not is_late.any():
            return starting_mix(like)
        users = np.unique(events.users[~is_late])
        earlier = _as_ratings(selected(events, ~is_late), users, data.ratings)
        later = _as_ratings(selected(events, is_late & np.isin(events.users, users)), users, data.ratings)
        if len(later) == 0:
            return starting_mix(like)

        learner = Sequential(self.seed, None, self.settings)
        learner.draws = self.draws
        learner.initialise(Observations(earlier, data.scale, like.device, like.dtype), _MIXING_ROUNDS)
        for index in range(_MIXING_ROUNDS):
            learner._learn_sources(index)
        model = learner._mixed(starting_mix(like))
        chosen = Observations(later, data.scale, like.device, like.dtype).whole().to(like.device)
        return data.ranks.all_gather(fit_mix(model, chosen)[None])[0]

    def figures(self) -> dict[str, float]:
        """With the total weight of each group of sources, for a typical user and item."""
        weights = Mix.of(self.state["mix"]).weights.exp().tolist()
        totals = np.bincount(SOURCE_GROUPS, weights) / sum(weights)
        return super().figures() | {f"mix/{name}": float(each) for name, each in zip(GROUP_NAMES, totals, strict=True)}

    def snapshot(self) -> SequentialModel:
        return self._mixed(self.state["mix"])

    def finish(self) -> SequentialModel:
        model = self._mixed(self.state["mix"], settle=True)
        if not bool(torch.cat([model.links.totals, model.user_factors.sum(1)]).isfinite().all()):
            raise ArithmeticError("training gave factors that are not finite")
        return model


def _some_users(events: Events) -> Events:
    stride = -(-len(events.users) // _MOST_MIXING_EVENTS)
    return events if stride == 1 else selected(events, events.users % stride == 0)


def _warn_if_sorted(events: Events) -> None:
    """Without timestamps the order of the rows is learned, and a file that was sorted by item has lost the true one."""
    if events.timestamps is not None:
        return
    steps = np.diff(events.items)[np.diff(events.users) == 0]
    if len(steps) >= _ENOUGH_STEPS and np.mean(steps > 0) > 0.99:
        warnings.warn(
            "there are no timestamps, and each user's rows are sorted by item, so their order is probably not that of "
            "the events. Use model=ranking, or give a timestamp column.",
            stacklevel=1,
        )


def _is_late(events: Events) -> NDArray[np.bool_]:
    if events.timestamps is not None:
        cut_off = np.quantile(events.timestamps, 1 - _LATEST_SHARE, method="lower")
        is_late = events.timestamps > cut_off
        return is_late if is_late.any() else events.timestamps == cut_off
    last = np.full(events.users.max() + 1, -1)
    np.maximum.at(last, events.users, np.arange(len(events.users)))
    return last[events.users] == np.arange(len(events.users))


def _as_ratings(events: Events, users: NDArray[np.int32], whole: Ratings) -> Ratings:
    """These events, whose arrays are overwritten, as a set with only the given ``users`` but with all items."""
    codes = users.searchsorted(events.users).astype(np.int32)
    ids = [whole.user_ids[user] for user in users.tolist()]
    rows = Ratings(
        codes, events.items, events.values, ids, whole.item_ids, whole.scale, events.timestamps, feedback=whole.feedback
    )
    return merge_duplicates(rows, "sum" if whole.repeats is None else whole.repeats.rule)
