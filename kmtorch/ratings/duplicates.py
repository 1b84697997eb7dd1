"""Pairs that occur in several rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.blocks import blocks
from kmtorch.ratings.ordering import runs_of_users, stable_order
from kmtorch.ratings.repeats import Repeats
from kmtorch.ratings.table import Ratings

DUPLICATE_RULES = ("last", "first", "mean", "sum", "error")


def _repeats(ratings: Ratings) -> Iterator[tuple[NDArray[np.intp], NDArray[np.bool_]]]:
    """For each run of users that has any: its rows in the order of their pairs, and which ones the next repeats."""
    for rows, keys in runs_of_users(ratings):
        if (keys[1:] > keys[:-1]).all():
            continue
        ordered = np.sort(keys)
        repeated = ordered[1:] == ordered[:-1]
        if repeated.any():
            yield rows[stable_order(keys)], repeated


def first_repeat(ratings: Ratings) -> tuple[int, int] | None:
    """The first row that repeats a pair, and the row before it that has this pair."""
    found = []
    for order, repeated in _repeats(ratings):
        place = np.flatnonzero(repeated)[order[1:][repeated].argmin()]
        found.append((int(order[place + 1]), int(order[place])))
    return min(found, default=None)


def merge_duplicates(ratings: Ratings, rule: str, keep_events: bool = True) -> Ratings:
    """One row for each pair. The arrays of ``ratings`` are overwritten.

    With ``keep_events``, the result still knows each of the rows that were merged.
    """
    keep = np.ones(len(ratings), bool)
    kept_runs = []
    for order, repeated in _repeats(ratings):
        repeats = _events_of(ratings, rule, order, repeated)
        repeats.write_merged(ratings.values, ratings.timestamps)
        keep[repeats.places] = False
        keep[repeats.rows] = True
        if keep_events:
            kept_runs.append(repeats)
    total = ratings.ranks.count(keep)
    if total == ratings.total:
        return ratings
    if keep_events:
        repeats = Repeats.joined(rule, kept_runs, timed=ratings.timestamps is not None)
        ratings = replace(ratings, repeats=replace(repeats, rows=keep.cumsum(dtype=np.int32)[repeats.rows] - 1))
    users = _squeezed(ratings.users, keep)
    return replace(
        ratings,
        users=users,
        items=_squeezed(ratings.items, keep),
        values=_squeezed(ratings.values, keep),
        timestamps=None if ratings.timestamps is None else _squeezed(ratings.timestamps, keep),
        duplicates=ratings.total - total,
        elsewhere=total - len(users),
    )


def _events_of(ratings: Ratings, rule: str, order: NDArray[np.intp], repeated: NDArray[np.bool_]) -> Repeats:
    """The repeats in one run of ``_repeats``, with their ``rows`` counted in the set before it is merged."""
    follows = np.r_[False, repeated]
    belongs = follows | np.r_[repeated, False]
    places = order[belongs].astype(np.int32)
    counts = np.diff(np.flatnonzero(~follows[belongs]), append=len(places)).astype(np.int32)
    times = None if ratings.timestamps is None else ratings.timestamps[places]
    repeats = Repeats(rule, places[:0], counts, places, ratings.values[places], times)
    return replace(repeats, rows=places[repeats.representatives])


def _squeezed(column: NDArray, keep: NDArray[np.bool_]) -> NDArray:
    """``column[keep]``, in the column's own memory."""
    end = 0
    for block in blocks(len(column)):
        part = column[block][keep[block]]
        column[end : end + len(part)] = part
        end += len(part)
    return column[:end]
