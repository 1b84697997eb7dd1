"""Telling ratings from logs of clicks, purchases or plays."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.ratings.cells import Place, to_times

FEEDBACKS = ("explicit", "implicit")

_SAMPLE = 100_000
_TAIL = 20  # No scale of ratings has its top at this many times its median, and above 10.
_UNIX_TIMES = (3e8, 4.2e9)  # In seconds: from 1979 to 2103.


def holds_times(column: pa.ChunkedArray) -> bool:
    """Whether a column starts with dates, or with Unix times in seconds or a thousandth, millionth or billionth."""
    times = to_times(column.slice(0, 200))
    if times is None:
        return False
    return any(
        _UNIX_TIMES[0] * unit <= times.min() and times.max() <= _UNIX_TIMES[1] * unit for unit in 1e3 ** np.arange(4)
    )


def doubt_about(values: NDArray[np.float64], n_users: int) -> str:
    """Why values that were taken as ratings look like a log, or nothing."""
    advice = (
        "They are read as ratings. If they are plays, clicks or purchases, set feedback=implicit "
        "(data.feedback=implicit); if they are ratings, feedback=explicit."
    )
    lowest, highest = values.min(), values.max()
    if lowest == highest and n_users > 1:
        return f"every value is {highest:g}. {advice}"
    median = np.median(values[:: 1 + len(values) // _SAMPLE])
    if lowest >= 0 and highest > max(10, _TAIL * median):
        return f"the values look like counts: half are at most {median:g}, but the largest is {highest:g}. {advice}"
    return ""


def check_counts(values: NDArray[np.float64], place: Place) -> None:
    negative = np.flatnonzero(values < 0)
    if len(negative):
        row = int(negative[0])
        raise InputError(f"{place(row)}: the count {values[row]:g} is negative, so this cannot be read as a log.")
