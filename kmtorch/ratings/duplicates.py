"""Pairs that occur in several rows."""

from dataclasses import replace

import numpy as np

from kmtorch.core.errors import InputError
from kmtorch.ratings.cells import Place
from kmtorch.ratings.table import Ratings

DUPLICATE_RULES = ("last", "first", "mean", "sum", "error")


def merge_duplicates(ratings: Ratings, rule: str, place: Place) -> Ratings:
    """One row for each pair. A sum takes the time of the latest row. The arrays of ``ratings`` may be overwritten."""
    narrow = ratings.n_users * ratings.n_items < 2**31
    keys = (ratings.users if narrow else ratings.users.astype(np.int64)) * ratings.n_items + ratings.items
    if (keys[1:] > keys[:-1]).all():
        return ratings
    ordered = np.sort(keys)
    repeated = ordered[1:] == ordered[:-1]
    if not repeated.any():
        return ratings
    order = np.argsort(keys, kind="stable")
    if rule == "error":
        later = np.flatnonzero(repeated)[order[1:][repeated].argmin()]
        first, second = int(order[later]), int(order[later + 1])
        user, item = ratings.user_ids[ratings.users[first]], ratings.item_ids[ratings.items[first]]
        raise InputError(f"{place(second)}: user {user!r} already rated item {item!r} ({place(first)}).")
    starts = np.flatnonzero(np.r_[True, ~repeated])
    ends = np.r_[starts[1:], len(keys)]
    kept = order[starts if rule == "first" else ends - 1]
    if rule == "mean":
        ratings.values[kept] = np.add.reduceat(ratings.values[order], starts) / (ends - starts)
    if rule == "sum":
        ratings.values[kept] = np.add.reduceat(ratings.values[order], starts)
    if rule == "sum" and ratings.timestamps is not None:
        ratings.timestamps[kept] = np.maximum.reduceat(ratings.timestamps[order], starts)
    keep = np.zeros(len(keys), bool)
    keep[kept] = True
    return replace(ratings.select(keep), duplicates=len(keys) - len(kept))
