"""Times as people write them. A timestamp is in seconds since 1970 began in UTC, and a time with no zone is in UTC."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from kmtorch.core.blocks import blocks
from kmtorch.core.errors import InputError
from kmtorch.core.ranks import Ranks
from kmtorch.ratings.inference.cells import Place, distinct_values

Seconds = NDArray[np.float64]

_DAY = 86_400
_EXCEL_1970 = 25_569  # The serial number of that year's first day.
_EXCEL_DAYS = (20_000, 80_000)  # From 1954 to 2119.
_UNIX_SECONDS = (3e8, 4e9)
_UNIX_TIME = r"([3-9]\d{8}|[1-3]\d{9})(\d{3}){0,3}(\.\d*)?"  # From 1979 to 2096, in seconds to nanoseconds.
_PACKED = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?"
_NUMERIC_DAY = re.compile(r"(\d{1,4})[-./ ] ?(\d{1,2})(?:[-./ ]|,) ?(\d{1,4})\.?")
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_SHORT_WORDED_DAY = re.compile(rf"(\d\d)[-./ ]({_MONTH})\w*\.?[-./ ](\d\d)")
_WORDED_DAY = rf"(?=.*\d\d)(\w+,? )?(\d+\w*\.?[-/ ])?{_MONTH}\w*\.?[-/ ]\d.*"
_ANY_TIME = re.compile(rf"{_UNIX_TIME}|{_PACKED}|{_NUMERIC_DAY.pattern}([ T,].*)?|{_WORDED_DAY}")
_CLOCK = (
    r"T?(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?\s*(?P<half>[AaPp]\.?[Mm]\b\.?)?"
    r"\s*(?P<zone>(?:[A-Z]{1,4}\b)?\s*(?:[+-]\d{1,2}(?::?\d\d)?\b)?)"
)
_ZONES = {"": 0, "Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONES |= {"EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_ZONES |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


def looks_like_time(cell: str) -> bool:
    """Whether the text has the form of a date, or of a Unix time of recent decades."""
    return len(cell) < 60 and _ANY_TIME.fullmatch(cell) is not None


def looks_like_serial(cell: str) -> bool:
    """Whether the text is a number that Excel would show as a day of recent decades."""
    return re.fullmatch(r"[2-7]\d{4}([.,]\d*)?", cell) is not None


def is_date(seconds: float) -> bool:
    """A small number is more likely a count of steps than a moment in 1970."""
    return 1e7 < abs(seconds) < 6e10


def in_words(seconds: float) -> str:
    """A timestamp as a date, if it is one."""
    if not is_date(seconds):
        return f"{seconds:.15g}"
    return f"{np.datetime64(int(seconds), 's')} UTC".replace("T", " ", 1)


def read_times(column: pa.ChunkedArray, place: Place) -> tuple[str, Any]:
    """What a piece of a column says by itself: ``"seconds"``; ``"numbers"`` of an open unit; or trimmed ``"text"``."""
    if column.null_count:
        raise InputError(f"{place(pc.index(column.is_null(), True).as_py())}: the time is missing.")
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    with suppress(pa.ArrowException):
        if pa.types.is_temporal(column.type):
            return "seconds", _from_arrow(column, getattr(column.type, "tz", None))
        return "numbers", _finite(column.cast(pa.float64(), safe=False), place)
    try:
        texts = pc.utf8_trim_whitespace(column.cast(pa.string()))
    except pa.ArrowException:
        raise InputError(f"{place(0)}: a value of type {column.type} cannot be a time.") from None
    if (blank := pc.index(texts, "").as_py()) >= 0:
        raise bad_time(place(blank), "")
    for zone in (None, "UTC"):
        with suppress(pa.ArrowException):
            return "seconds", _from_arrow(texts, zone)
    with suppress(pa.ArrowException):
        return "numbers", _finite(pc.replace_substring(texts, ",", ".").cast(pa.float64()), place)
    return "text", texts


def _finite(column: pa.ChunkedArray, place: Place) -> Seconds:
    numbers = _floats(column)
    if not np.isfinite(numbers).all():
        raise InputError(f"{place(int(np.isfinite(numbers).argmin()))}: the time is not a finite number.")
    return numbers


def _floats(column: pa.ChunkedArray) -> Seconds:
    return np.concatenate([np.from_dlpack(chunk) for chunk in column.chunks], dtype=float)


def _from_arrow(column: pa.ChunkedArray, zone: str | None) -> Seconds:
    return _floats(column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())) / 1e6


def from_numbers(numbers: Seconds, serial: bool, ranks: Ranks, name: str) -> Seconds:
    """``serial`` allows Excel's days. Other numbers are packed dates, or Unix times in a unit that their size tells.

    The argument may be overwritten.
    """
    low, high = ranks.min_max(numbers)
    if serial and _EXCEL_DAYS[0] <= low and high <= _EXCEL_DAYS[1]:
        numbers -= _EXCEL_1970
        numbers *= _DAY
        return numbers.round(3, out=numbers)
    for digits, form in ((8, "%Y%m%d"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        if 19 * 10 ** (digits - 2) <= low and high < 21 * 10 ** (digits - 2):
            dates = _unpacked(numbers, form)
            if all(ranks.all_gather_object(dates is not None)) and dates is not None:
                return dates
    unit = _unit_of(high)
    if _unit_of(low) < unit and _UNIX_SECONDS[0] <= low / _unit_of(low) < _UNIX_SECONDS[1]:
        raise InputError(f"{name}: the times run from {low:.0f} to {high:.0f}, which are in different units.")
    numbers /= unit
    return numbers


def _unit_of(time: float) -> float:
    """How many of a Unix time's steps make a second."""
    return next((unit for unit in (1e9, 1e6, 1e3) if time >= 1e8 * unit), 1)


def _unpacked(numbers: Seconds, form: str) -> Seconds | None:
    dates = np.empty_like(numbers)
    try:
        for block in blocks(len(numbers)):
            texts = pa.chunked_array([numbers[block]]).cast(pa.int64()).cast(pa.string())
            dates[block] = _from_arrow(pc.strptime(texts, form, "s"), None)
    except pa.ArrowException:
        return None
    return dates


def days_of(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """The times without their clocks."""
    return pc.utf8_trim(pc.replace_substring_regex(texts, rf"( at )?{_CLOCK}", " ", max_replacements=1), " ,")


def bad_time(place: str, text: str, fault: str = "is not a date that kmtorch knows") -> InputError:
    return InputError(f"{place}: the time " + (f"{text[:60]!r} {fault}." if text else "is missing."))


def from_words(texts: pa.ChunkedArray, place: Place, day_first: bool) -> Seconds:
    """A column has few distinct days and zones, which are parsed one by one. Its clock times are parsed all at once."""

    def refuse(row: int) -> InputError:
        return bad_time(place(row), texts[row].as_py())

    def each_distinct(column: pa.ChunkedArray, parse: Callable[[str], float]) -> Seconds:
        distinct, codes = distinct_values(column, "time", place)
        values = []
        for k, text in enumerate(distinct.to_pylist()):
            try:
                values.append(parse(text))
            except (ValueError, OverflowError, KeyError):
                raise refuse(int((codes == k).argmax())) from None
        return np.array(values, float)[codes]

    clock = pc.extract_regex(texts, _CLOCK)

    def part(name: str) -> pa.ChunkedArray:
        return pc.fill_null(pc.struct_field(clock, name), "")

    hours, minutes, seconds = (
        _floats(pc.binary_join_element_wise("0", part(name), "").cast(pa.float64()))
        for name in ("hour", "minute", "second")
    )
    wrong = (hours > 24) | (minutes > 59) | (seconds >= 61)
    if wrong.any():
        raise refuse(int(wrong.argmax()))
    halves = each_distinct(part("half"), lambda text: {"": -1, "a": 0, "p": 12}[text[:1].lower()])
    hours = np.where(halves < 0, hours, hours % 12 + halves) - each_distinct(part("zone"), _hours_east)
    return each_distinct(days_of(texts), lambda text: _day(text, day_first)) + 3600 * hours + 60 * minutes + seconds


def settled_order(days: Iterable[str], refuse: Callable[[str, str], InputError]) -> bool:
    """Whether the day comes before the month, as a number above 12 shows. ``refuse`` takes a day and its fault."""
    found = {text: _NUMERIC_DAY.fullmatch(text) for text in days}
    pairs = {text: (int(match[1]), int(match[2])) for text, match in found.items() if match and len(match[1]) < 3}
    day_first = [text for text, (first, _) in pairs.items() if first > 12]
    month_first = [text for text, (_, second) in pairs.items() if second > 12]
    open_ones = [text for text, (first, second) in pairs.items() if first != second]
    if day_first and month_first:
        raise refuse(month_first[0], f"has the month first, but {day_first[0]!r} has the day first")
    if open_ones and not day_first and not month_first:
        fault = (
            "could have the day or the month first, and no row settles it. Set the option day_first to true or false"
        )
        raise refuse(open_ones[0], fault)
    fault = "may have the year first. Write years with four digits, or set the option day_first to true"
    if day_first and _year_may_lead([match for match in found.values() if match]):
        raise refuse(day_first[0], fault)
    worded = [match for match in map(_SHORT_WORDED_DAY.fullmatch, found) if match]
    if worded and _year_may_lead(worded):
        raise refuse(worded[0][0], fault)
    return bool(day_first)


def _year_may_lead(days: list[re.Match[str]]) -> bool:
    """Whether dates such as 24-03-15 end in numbers that could be days, and that vary more than the first ones."""
    firsts = {int(day[1]) for day in days}
    lasts = {int(day[3]) for day in days}
    return max(lasts) <= 31 and len(lasts) > len(firsts)


def _day(text: str, day_first: bool | None) -> float:
    from dateutil import parser

    numeric = _NUMERIC_DAY.fullmatch(text)
    if numeric is None:
        if not re.search(_MONTH, text) or len(text) > 60:
            raise ValueError(text)
        # dateutil fills in what a text leaves out, so two different defaults must give the same day.
        day, other = (parser.parse(text, default=datetime(year, 1, year % 10), ignoretz=True) for year in (2001, 2002))
        if day != other:
            raise ValueError(text)
        return day.replace(tzinfo=UTC).timestamp()
    first, second, third = map(int, numeric.groups())
    if len(numeric[1]) > 2:
        return datetime(first, second, third, tzinfo=UTC).timestamp()
    year = third if len(numeric[3]) > 2 else datetime.strptime(f"{third:02}", "%y").year
    month, day_of_month = (second, first) if day_first else (first, second)
    return datetime(year, month, day_of_month, tzinfo=UTC).timestamp()


def _hours_east(zone: str) -> float:
    parts = re.fullmatch(r"([A-Z]*)\s*(?:([+-])([\d:]+))?", zone.strip())
    if parts is None:
        raise ValueError(zone)
    if parts[2] is None:
        return _ZONES[parts[1]]
    digits = parts[3].replace(":", "")
    hours = int(digits) if len(digits) < 3 else int(digits[:-2]) + int(digits[-2:]) / 60
    return hours if parts[2] == "+" else -hours
