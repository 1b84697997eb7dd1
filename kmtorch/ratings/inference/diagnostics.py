"""Signs that a source was not read as its owner meant. Each is worded with the option that settles it."""

import numpy as np
from numpy.typing import NDArray

from kmtorch.ratings.inference.roles import ADVICE
from kmtorch.ratings.table import Ratings

_SAMPLE = 100_000
_TAIL = 20  # No scale of ratings has its top at this many times its median, and above 10.
CODES = (99, 999, 9999, -9, -99, -999, -9999)
_ENOUGH_ROWS = 10


def _thinned(ratings: Ratings) -> NDArray[np.float64]:
    return ratings.ranks.all_gather(ratings.values[:: 1 + ratings.total // _SAMPLE])


def about_feedback(ratings: Ratings, named: bool = False) -> str:
    """Why values that were taken as ratings look like a log, or nothing. If ``named`` so, only a heavy tail counts."""
    advice = (
        "They are read as ratings. If they are plays, clicks or purchases, set feedback=implicit "
        "(in read_ratings, or as data.feedback); if they are ratings, feedback=explicit."
    )
    lowest, highest = ratings.scale
    if lowest == highest and ratings.n_users > 1:
        return f"every value is {highest:g}. {advice}"
    if named and highest <= 10:
        return ""
    values = _thinned(ratings)
    median = np.median(np.abs(values))
    if highest > max(_TAIL * median, 10):
        return f"the values look like counts: half are at most {median:g}, but the largest is {highest:g}. {advice}"
    if named or len(values) < 2 * _ENOUGH_ROWS or (values % 1 != 0).any():
        return ""
    if _fall_off(values[values > 0]) and (values > 0).mean() > 0.5:
        return f"the values look like counts: half are at most {median:g}, and higher ones grow rare. {advice}"
    if ratings.duplicates > ratings.total / 5:
        return f"{ratings.duplicates:,} rows repeat a pair, as the rows of a log do. {advice}"
    return ""


def _fall_off(values: NDArray[np.float64]) -> bool:
    """People use the top of a scale often. Counts crowd near 1, and their highest is rare."""
    highest = values.max(initial=0)
    if highest < 2:
        return False
    crowded = values.mean() - 1 < 0.36 * (highest - 1)
    return bool(crowded and ((values == highest).mean() < 0.04 or (values == 1).mean() > 0.6))


def about_prices(ratings: Ratings) -> str:
    """Why values that have no name look like prices, or nothing."""
    if ratings.total < max(2 * _ENOUGH_ROWS, 3 * ratings.n_items) or ratings.scale[0] == ratings.scale[1]:
        return ""
    stride = 1 + ratings.total // _SAMPLE
    items, values = (ratings.ranks.all_gather(each[::stride]) for each in (ratings.items, ratings.values))
    if (2 * values % 1 == 0).all():
        return ""
    lowest = np.full(ratings.n_items, np.inf)
    np.minimum.at(lowest, items, values)
    is_other_row = np.r_[False, np.diff(np.sort(items)) == 0]
    multiples = values / np.maximum(lowest[items], 1e-9)  # A pair that is bought again adds its price again.
    differs = np.abs(multiples - multiples.round()) > 1e-6
    if differs.sum() >= 0.1 * is_other_row.sum():
        return ""
    return "each item has one value in all its rows, as a price has. If it is one, set columns=[0,1] to leave it out."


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
    if end not in (-1, 0, *CODES):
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
