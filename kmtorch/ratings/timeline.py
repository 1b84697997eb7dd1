"""Each user's events in the order in which they happened. Events with one timestamp are a basket.

Without timestamps, the order of the rows is the order, and each event is a basket of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kmtorch.ratings import ordering
from kmtorch.ratings.codes import counts_of
from kmtorch.ratings.inference.dates import is_date
from kmtorch.ratings.table import Events, Ratings, checksum

# What stands before an event.
SAME_BASKET, NEW_BASKET, NEW_USER = 0, 1, 2


def all_events(ratings: Ratings) -> Events:
    """The events of all ranks. In a log, a return or a count of 0 is no event."""
    users, items, values, times = (
        each if each is None else ratings.ranks.all_gather(each) for each in ratings.events()
    )
    events = Events(users, items, values, times)  # type: ignore[arg-type]
    is_clean = ratings.feedback == "explicit" or events.values.min(initial=1) > 0
    return events if is_clean else selected(events, events.values > 0)


def selected(events: Events, keep: NDArray[Any]) -> Events:
    times = None if events.timestamps is None else events.timestamps[keep]
    return Events(events.users[keep], events.items[keep], events.values[keep], times)


def events_digest(ratings: Ratings) -> int:
    """A digest of the times of the events, or without times of their order. It does not depend on the ranks."""
    events, total = ratings.events(), 0
    if events.timestamps is None and len(events.users):
        for run in Timeline.in_runs(events, ratings.n_users):
            total += checksum(run.events.users, run.events.items, run.steps)
    elif events.timestamps is not None:
        total = checksum(events.users, events.items, events.timestamps)
    return ratings.ranks.sum(total) % 2**64


class Clock(NamedTuple):
    """The latest time in a log, and the ``span`` from its first. An age is a share of that span."""

    now: float
    span: float

    @classmethod
    def of(cls, events: Events) -> "Clock | None":
        if events.timestamps is None:
            return None
        now = float(events.timestamps.max())
        return cls(now, now - float(events.timestamps.min()) or 1.0)

    @property
    def is_date(self) -> bool:
        """Whether the times are seconds since 1970, and not a count of steps."""
        return is_date(self.now)

    def ages(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        return (self.now - times) / self.span


@dataclass(frozen=True)
class Timeline:
    """Events (E,) in the order of their users, and then of their times.

    Attributes:
        events: Within a basket they are sorted by item, so that the order of its rows does not matter.
        boundaries: For each event: ``SAME_BASKET``, ``NEW_BASKET`` or ``NEW_USER``.
        steps: 1 for a user's last event, 2 for the one before, and so on. A basket's events all have their mean.
        lengths: How many events each event's user has.
    """

    events: Events
    boundaries: NDArray[np.uint8]
    steps: NDArray[np.float64]
    lengths: NDArray[np.int64]

    @classmethod
    def of(cls, events: Events) -> Self:
        """There must be at least one event."""
        if events.timestamps is None:
            events = selected(events, ordering.stable_order(events.users))
        else:
            events = selected(events, np.lexsort((events.items, events.timestamps, events.users)))
        times, count = events.timestamps, len(events.users)
        new_user = np.append(True, events.users[1:] != events.users[:-1])
        new_basket = np.ones(count, bool) if times is None else new_user | np.append(True, times[1:] != times[:-1])
        user_starts, basket_starts = np.flatnonzero(new_user), np.flatnonzero(new_basket)
        lengths = np.append(user_starts[1:], count) - user_starts
        sizes = np.append(basket_starts[1:], count) - basket_starts
        steps = (user_starts + lengths).repeat(lengths) - (basket_starts + (sizes - 1) / 2).repeat(sizes)
        return cls(events, new_basket.astype(np.uint8) + new_user, steps, lengths.repeat(lengths))

    @classmethod
    def in_runs(cls, events: Events, n_users: int) -> Iterator[Self]:
        """The timelines of runs of users, in turn, so that a large set is never sorted at once."""
        runs = ordering.number_of_runs(len(events.users))
        if runs == 1:
            yield cls.of(events)
            return
        for low, high in pairwise(ordering.user_bounds(counts_of(events.users, n_users), runs).tolist()):
            rows = np.flatnonzero((events.users >= low) & (events.users < high))
            if len(rows):
                yield cls.of(selected(events, rows))

    def pairs(self) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
        """An order that groups the events by pair, where each pair starts in it, and each pair's latest event."""
        users, items = self.events.users.astype(np.int64), self.events.items
        keys = (users - users[0]) * (int(items.max()) + 1) + items
        order = ordering.stable_order(keys)
        keys = keys[order]
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        return order, starts, order[np.append(starts[1:], len(order)) - 1]
