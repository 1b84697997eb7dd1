"""The events behind the pairs that occur more than once. A pair that occurs once is its own event."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Repeats:
    """R events of P pairs. The events of one pair stand together, in the order of the source.

    Attributes:
        rule: How a pair's events are merged: last, first, mean or sum.
        rows: Each pair's row in the rating set: (P,).
        counts: How many events each pair has: (P,).
        places: Each event's place among all the events of the set: (R,).
        values: (R,).
        timestamps: (R,), or None.
    """

    rule: str
    rows: NDArray[np.int32]
    counts: NDArray[np.int32]
    places: NDArray[np.int32]
    values: NDArray[np.float64]
    timestamps: NDArray[np.float64] | None

    @classmethod
    def joined(cls, rule: str, parts: list[Self], timed: bool) -> Self:
        """The repeats of several runs of users, or of none."""

        def column(name: str, dtype: type) -> NDArray[Any]:
            return np.concatenate([np.empty(0, dtype), *(getattr(part, name) for part in parts)])

        rows, counts, places = (column(name, np.int32) for name in ("rows", "counts", "places"))
        return cls(rule, rows, counts, places, column("values", float), column("timestamps", float) if timed else None)

    @property
    def starts(self) -> NDArray[np.int64]:
        """The first event of each pair."""
        return self.counts.cumsum(dtype=np.int64) - self.counts

    @property
    def representatives(self) -> NDArray[np.int64]:
        """The event of each pair whose place in the source the merged row takes."""
        return self.starts if self.rule == "first" else self.starts + self.counts - 1

    def spread(self, per_pair: NDArray[Any]) -> NDArray[Any]:
        """From a column of the rating set to its entry for each of these events."""
        return per_pair[self.rows].repeat(self.counts)

    def count(self, flags: Mask) -> NDArray[np.int32]:
        """How many of each pair's events are flagged."""
        return np.add.reduceat(flags, self.starts, dtype=np.int32)

    def merged_values(self) -> NDArray[np.float64]:
        if self.rule in ("first", "last"):
            return self.values[self.representatives]
        totals = np.add.reduceat(self.values, self.starts)
        return totals / self.counts if self.rule == "mean" else totals

    def merged_times(self) -> NDArray[np.float64]:
        """A sum takes the latest time."""
        assert self.timestamps is not None
        if self.rule == "sum":
            return np.maximum.reduceat(self.timestamps, self.starts)
        return self.timestamps[self.representatives]

    def write_merged(self, values: NDArray[Any], timestamps: NDArray[Any] | None) -> None:
        """Put each pair's merged value and time into its row of these columns."""
        values[self.rows] = self.merged_values()
        if timestamps is not None:
            timestamps[self.rows] = self.merged_times()

    def explain(self, values: NDArray[Any], timestamps: NDArray[Any] | None) -> bool:
        """Whether merging the events gives these columns. It does not once a user has changed the columns."""
        if self.rows.max(initial=-1) >= len(values):
            return False
        if not np.array_equal(values[self.rows], self.merged_values().astype(values.dtype)):
            return False
        if timestamps is None:
            return True
        return self.timestamps is not None and np.array_equal(timestamps[self.rows], self.merged_times())

    def per_event(self, per_pair: NDArray[Any], own: NDArray[Any] | None = None) -> NDArray[Any]:
        """A column of the rating set, with an entry for every event of the set. These events take ``own``, if given."""
        is_single = np.ones(len(per_pair), bool)
        is_single[self.rows] = False
        elsewhere = np.ones(len(per_pair) - len(self.rows) + len(self.places), bool)
        elsewhere[self.places] = False
        column = np.empty(len(elsewhere), per_pair.dtype)
        column[elsewhere] = per_pair[is_single]
        column[self.places] = self.spread(per_pair) if own is None else own
        return column

    def select(self, pairs: Mask, events: Mask | None = None) -> Self:
        """The repeats of a set that keeps only the flagged ``pairs``, and of these events only the flagged ones."""
        events = self.spread(pairs) if events is None else events & self.spread(pairs)
        stays = pairs[self.rows]
        return replace(
            self,
            rows=pairs.cumsum(dtype=np.int32)[self.rows[stays]] - 1,
            counts=self.count(events)[stays],
            places=self.per_event(pairs, events).cumsum(dtype=np.int32)[self.places[events]] - 1,
            values=self.values[events],
            timestamps=None if self.timestamps is None else self.timestamps[events],
        )
