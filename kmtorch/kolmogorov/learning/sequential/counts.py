"""What the sequential model finds by counting: transitions, trends, and the recency of each pair."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.sequential.mix import N_TRENDS, Recency
from kmtorch.kolmogorov.sequential.sources import best_followers, count_trends
from kmtorch.ratings.table import Events
from kmtorch.ratings.timeline import Clock, Timeline
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.transitions import Sequences


@dataclass(frozen=True)
class Counts:
    """The counts of one log, on the device.

    Attributes:
        recency: For each entry of the users x items matrix.
        trends: As ``count_trends`` gives them: (items, 4).
        sequences: All events in order, on the host.
    """

    clock: Clock | None
    recency: Recency
    trends: Tensor
    sequences: Sequences | None

    @classmethod
    def of(cls, events: Events, data: Observations) -> "Counts":
        clock, like, rated = Clock.of(events), data.like, data.whole()
        recency = Recency(*(like.new_empty(len(rated.columns)) for _ in Recency._fields))
        trends = np.zeros((data.n_items, N_TRENDS))
        items, boundaries = np.empty(len(events.users), np.int32), np.empty(len(events.users), np.uint8)
        done = 0
        for timeline in Timeline.in_runs(events, data.n_users):
            _write_recency(recency, timeline, clock, rated)
            trends += count_trends(timeline, clock, data.n_items)
            run = slice(done, done + len(timeline.steps))
            items[run], boundaries[run], done = timeline.events.items, timeline.boundaries, run.stop
        sequences = Sequences(torch.from_numpy(items), torch.from_numpy(boundaries))
        return cls(clock, recency, torch.from_numpy(trends).to(like), sequences)

    def transitions(self, data: Observations, count: int) -> SparseRows:
        """Each item's ``count`` strongest followers. The ranks share the items."""
        assert self.sequences is not None
        device, ranks = data.like.device, data.ranks
        rows = torch.arange(data.n_items, device=device)[ranks.share(data.n_items)]
        sequences = Sequences(*(column.to(device) for column in self.sequences))
        found = best_followers(sequences, rows, self.trends[:, -1], count)
        return SparseRows.of_best(*(ranks.all_gather(each, data.n_items) for each in found))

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
