"""Signs that a source was not read as its owner meant. Each is worded with the option that settles it."""

import numpy as np
from numpy.typing import NDArray

from kmtorch.ratings.inference.roles import ADVICE
from kmtorch.ratings.table import Ratings

_SAMPLE = 100_000
_TAIL = 20  # No scale of ratings has its top at this many times its median, and above 10.
_CODES = (99, 999, 9999, -9, -99, -999, -9999)
_ENOUGH_ROWS = 10


def _thinned(ratings: Ratings) -> NDArray[np.float64]:
    return ratings.ranks.all_gather(ratings.values[:: 1 + ratings.total // _SAMPLE])


def about_feedback(ratings: Ratings) -> str:
    """Why values that were taken as ratings look like a log, or nothing."""
    advice = (
        "They are read as ratings. If they are plays, clicks or purchases, set feedback=implicit "
        "(data.feedback=implicit); if they are ratings, feedback=explicit."
    )
    lowest, highest = ratings.scale
    if lowest == highest and ratings.n_users > 1:
        return f"every value is {highest:g}. {advice}"
    if lowest < 0 or highest <= 10:
        return ""
    median = np.median(_thinned(ratings))
    if highest > _TAIL * median:
        return f"the values look like counts: half are at most {median:g}, but the largest is {highest:g}. {advice}"
    return ""


def about_missing(ratings: Ratings) -> str:
    """Why one value looks like a mark for "not rated", or nothing."""
    mark = next((end for end in ratings.scale if _stands_apart(end, ratings)), None)
    if mark is None:
        return ""
    count = ratings.ranks.count(ratings.values == mark)
    return (
        f"{count:,} of {ratings.total:,} ratings are {mark:g}, which may mean not rated. If so, set missing={mark:g} "
        f"(data.missing={mark:g}); if not, state the scale."
    )


def _stands_apart(end: float, ratings: Ratings) -> bool:
    if end not in (-1, 0, *_CODES):
        return False
    others = ratings.values[ratings.values != end]
    lowest, highest = ratings.ranks.min_max(others)
    if lowest > highest:
        return False
    if end == -1:
        return lowest >= 0 and highest > 1
    if end == 0:  # On a scale that truly starts at 0, it is about as rare as the next rating up.
        zeros = ratings.ranks.count(ratings.values == 0)
        return lowest >= 0.5 and highest >= 3 and zeros > max(ratings.ranks.count(others == lowest), ratings.total / 20)
    return max(end - highest, lowest - end) > highest - lowest and max(-lowest, highest) <= 10


def about_positions(ratings: Ratings) -> str:
    """Why columns that have no names do not look like a user, an item and a rating, or nothing."""
    if ratings.total < _ENOUGH_ROWS:
        return ""
    if ratings.n_users == ratings.total:
        return f"every row has another user, so the first column may be a row number. {ADVICE}"
    if ratings.feedback == "explicit" and ratings.scale[1] > 100 and (_thinned(ratings) % 1 == 0).all():
        return f"the third column runs up to {ratings.scale[1]:g}, so it may be an id and no rating. {ADVICE}"
    return ""
