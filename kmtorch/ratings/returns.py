"""Returns, which are rows of a log with a negative count. A pair is left out once nothing of it remains.

A split by time must not let a later return cancel an earlier purchase. So it divides the gross set, and nets each part.
"""

from dataclasses import replace
from typing import Any

from kmtorch.ratings.table import Gross, Ratings


def netted(ratings: Ratings) -> Ratings:
    """A log without the pairs whose count is not positive. Ratings stay as they are."""
    if ratings.feedback == "explicit":
        return ratings
    positive = ratings.values > 0
    if ratings.ranks.count(positive) == ratings.total:
        return ratings
    return replace(ratings.select(positive), duplicates=ratings.duplicates, origin=ratings.origin)


def _columns(log: Ratings) -> tuple[Any, ...]:
    return log.users, log.items, log.values, log.timestamps, log.user_ids, log.item_ids, log.repeats


def remembering(log: Ratings, before_netting: Ratings) -> Ratings:
    return replace(log, gross=Gross(before_netting, _columns(log)))


def gross(log: Ratings) -> Ratings:
    """The set before its returns were netted, if it is known."""
    if log.gross is None or any(now is not then for now, then in zip(_columns(log), log.gross.columns, strict=True)):
        return log
    return replace(log.gross.log, scale=log.scale, origin=log.origin)
