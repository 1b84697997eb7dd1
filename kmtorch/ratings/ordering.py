"""Going through a large set in the order of its pairs, without sorting all of it at once."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.ratings.codes import counts_of
from kmtorch.ratings.table import Ratings

RUN = 2_000_000  # The ratings in a run, unless that takes more than _MOST_RUNS passes over the set.
_MOST_RUNS = 16


def number_of_runs(rows: int) -> int:
    return min(-(-rows // RUN), _MOST_RUNS)


def user_bounds(counts: NDArray[np.int64], runs: int) -> NDArray[np.intp]:
    """The first user of each run of about equally many ratings, and then the number of users."""
    ends = counts.cumsum()
    inner = ends.searchsorted(ends[-1] * np.arange(1, runs) // runs, "right")
    return np.r_[0, inner, len(counts)]


def runs_of_users(ratings: Ratings) -> Iterator[tuple[NDArray[np.intp], NDArray[Any]]]:
    """For each run of users: the rows of its ratings, and keys that sort them by user and then by item."""
    runs = number_of_runs(len(ratings))
    if runs == 1:
        yield np.arange(len(ratings)), _keys(ratings.users, ratings.items, ratings.n_users, ratings.n_items)
    if runs <= 1:
        return
    for low, high in pairwise(user_bounds(counts_of(ratings.users, ratings.n_users), runs).tolist()):
        rows = np.flatnonzero((ratings.users >= low) & (ratings.users < high))
        if len(rows):
            yield rows, _keys(ratings.users[rows] - low, ratings.items[rows], high - low, ratings.n_items)


def _keys(users: NDArray[np.int32], items: NDArray[np.int32], n_users: int, n_items: int) -> NDArray[Any]:
    return (users if n_users * n_items < 2**31 else users.astype(np.int64)) * n_items + items


def stable_order(keys: NDArray[Any]) -> NDArray[np.intp]:
    """A stable argsort. Sorting keys that carry their own places is several times faster."""
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        return keys.argsort(kind="stable")
    packed = keys.astype(np.int64) << bits | np.arange(len(keys))
    packed.sort()
    return packed & ((1 << bits) - 1)
