"""What the sequential model finds by counting: transitions, trends, repeats, and the recency of each pair."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.sequence_mix import TREND_SCALES, Recency
from kmtorch.ratings.table import Events
from kmtorch.ratings.timeline import Clock, Timeline
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.transitions import Sequences, Window, strongest_transitions

# Chosen on the validation parts that docs/sequences.md names.
_WINDOW = Window(events=20, decay=0.4, backwards=0.3)
_SOURCE_POWER, _TARGET_POWER = -0.5, -0.25  # Of the two items' counts, by which a transition is multiplied.
_UNTIMED_SPAN = 0.3  # Without timestamps, a user's first event has this age for the trends, and their last none.
_TREND_PRIOR = 1.0  # Events added to an item's recent and its expected count, before their ratio is taken.
_REPEAT_PRIOR = 5.0  # Users added to an item, who choose it again at the average rate.


@dataclass(frozen=True)
class Counts:
    """The counts of one log, on the device.

    Attributes:
        recency: For each entry of the users x items matrix.
        trends: Each item's events, with older ones counting less at each time scale, and then all alike: (items, 4).
        users: How many users each item has: (items,).
        sequences: All events in order, on the host.
    """

    clock: Clock | None
    recency: Recency
    trends: Tensor
    users: Tensor
    sequences: Sequences | None

    @classmethod
    def of(cls, events: Events, data: Observations) -> "Counts":
        clock, like, rated = Clock.of(events), data.like, data.whole()
        recency = Recency(*(like.new_empty(len(rated.columns)) for _ in Recency._fields))
        trends = np.zeros((data.n_items, len(TREND_SCALES) + 1))
        items, boundaries = np.empty(len(events.users), np.int32), np.empty(len(events.users), np.uint8)
        done = 0
        for timeline in Timeline.in_runs(events, data.n_users):
            _write_recency(recency, timeline, clock, rated)
            trends += _trends(timeline, clock, data.n_items)
            run = slice(done, done + len(timeline.steps))
            items[run], boundaries[run], done = timeline.events.items, timeline.boundaries, run.stop
        sequences = Sequences(torch.from_numpy(items), torch.from_numpy(boundaries))
        return cls(clock, recency, torch.from_numpy(trends).to(like), data.by_item.counts, sequences)

    @property
    def has_repeats(self) -> bool:
        return bool((self.trends[:, -1] > self.users).any())

    @cached_property
    def item_features(self) -> Tensor:
        """The logarithms (items, 4) of each item's popularity, of its lift at two time scales, and of its repeats."""
        events, users = self.trends[:, -1], self.users
        popularity = (users + 1) / ((users + 1) @ users / users.sum())
        recent = self.trends[:, 1:-1]
        expected = events[:, None] * (recent.sum(0) / events.sum())
        lifts = (recent + _TREND_PRIOR) / (expected + _TREND_PRIOR)
        usual = events.sum() / users.sum()
        repeats = (events + _REPEAT_PRIOR * usual) / (users + _REPEAT_PRIOR) / usual
        return torch.cat([popularity[:, None], lifts, repeats[:, None]], 1).log()

    def transitions(self, data: Observations, count: int) -> SparseRows:
        """Each item's ``count`` strongest followers. The ranks share the items."""
        assert self.sequences is not None
        device, ranks, events = data.like.device, data.ranks, self.trends[:, -1].clamp_min(1)
        rows = torch.arange(data.n_items, device=device)[ranks.share(data.n_items)]
        sequences = Sequences(*(column.to(device) for column in self.sequences))
        found = strongest_transitions(sequences, rows, _WINDOW, events**_TARGET_POWER, count)
        best, scores = (ranks.all_gather(each, data.n_items) for each in found)
        return SparseRows.of_best(best, scores * events[:, None] ** _SOURCE_POWER)

    def without_sequences(self) -> "Counts":
        return replace(self, sequences=None)


def _write_recency(recency: Recency, timeline: Timeline, clock: Clock | None, rated: SparseRows) -> None:
    """Fill in the entries of the timeline's users."""
    users, items, found = Recency.of(timeline, clock, recency.steps)
    run = slice(int(timeline.events.users[0]), int(timeline.events.users[-1]) + 1)
    part = rated.part(run, users.device)
    places = torch.searchsorted(users.long() << 32 | items, (part.owners().long() + run.start) << 32 | part.columns)
    first = int(rated.pointers[run.start])
    for column, values in zip(recency, found.at(places), strict=True):
        column[first : first + len(places)] = values


def _trends(timeline: Timeline, clock: Clock | None, n_items: int) -> np.ndarray:
    items, times = timeline.events.items, timeline.events.timestamps
    ages = (
        _UNTIMED_SPAN * (timeline.steps - 1) / timeline.lengths if clock is None or times is None else clock.ages(times)
    )
    return np.stack([np.bincount(items, np.exp(-ages / scale), n_items) for scale in (*TREND_SCALES, np.inf)], 1)
