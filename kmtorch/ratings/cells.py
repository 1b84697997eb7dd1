"""From columns of cells to ids and ratings. Every source of ratings passes through here."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.ratings.ids import MAX_ID_LENGTH, id_text, in_order

# Turns a row number into words for a message, such as "ratings.csv, line 4".
Place = Callable[[int], str]

MAX_RATING = 1e15

_UNRATED = ("", "nan", "na", "n/a", "#n/a", "null", "none", "?", "-")
_BLOCK = 1 << 14
_NUMBER = r"[+\-\x{2212}]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?"
_PYTHON_NUMBER = re.compile(_NUMBER.replace(r"\x{2212}", "\N{MINUS SIGN}"))


def is_number(text: str) -> bool:
    return _PYTHON_NUMBER.fullmatch(text) is not None


def distinct_values(column: pa.ChunkedArray, what: str, place: Place) -> tuple[pa.Array, NDArray[np.int32]]:
    """The distinct values of a column, and each row's position among them."""
    if column.null_count:
        raise InputError(f"{place(pc.index(column.is_null(), True).as_py())}: the {what} is missing.")
    try:
        encoded = column.dictionary_encode().unify_dictionaries()
    except pa.ArrowException:
        raise InputError(f"{place(0)}: a value of type {column.type} cannot be the {what}.") from None
    return encoded.chunk(0).dictionary, np.concatenate([np.from_dlpack(chunk.indices) for chunk in encoded.chunks])


def _looked_up(table: NDArray, codes: NDArray[np.int32]) -> NDArray:
    """``table[codes]``, in blocks: NumPy first widens the indices, which is cheap only while they stay in the cache."""
    values = np.empty(len(codes), table.dtype)
    for first in range(0, len(codes), _BLOCK):
        table.take(codes[first : first + _BLOCK], out=values[first : first + _BLOCK], mode="clip")
    return values


def _first_row(bad: NDArray[np.bool_], codes: NDArray[np.int32]) -> int | None:
    """The first row whose distinct value is ``bad``."""
    return int(bad.take(codes).argmax()) if bad.any() else None


def as_numpy(values: pa.Array, dtype: type) -> NDArray:
    """Unlike Arrow's own conversion, this does not import pandas."""
    return np.from_dlpack(values.cast(pa.uint8()) if dtype is bool else values).astype(dtype)


def to_ids(column: pa.ChunkedArray, what: str, place: Place) -> tuple[NDArray[np.int32], list[str]]:
    """Each row's position among the sorted distinct ids, and those ids."""
    distinct, codes = distinct_values(column, f"{what} id", place)
    texts = [v.strip() if type(v) is str else "" if v is None or v != v else id_text(v) for v in distinct.to_pylist()]
    row = _first_row(np.array([not 0 < len(t) <= MAX_ID_LENGTH or "\n" in t or "\r" in t for t in texts]), codes)
    if row is not None:
        text = texts[codes[row]]
        fault = f"{text[:60]!r} spans lines or has over {MAX_ID_LENGTH} characters" if text else "is missing"
        raise InputError(f"{place(row)}: the {what} id {fault}.")
    ids = in_order(texts)
    rows = {name: row for row, name in enumerate(ids)}
    return _looked_up(np.array([rows[text] for text in texts], np.int32), codes), ids


def to_numbers(column: pa.ChunkedArray, place: Place, decimal: str | None = None) -> NDArray[np.float64]:
    """The ratings in a column of numbers or of text."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    distinct, codes = distinct_values(column, "rating", place)

    def refuse(bad: NDArray[np.bool_], fault: str) -> None:
        row = _first_row(bad, codes)
        if row is not None:
            value = distinct[int(codes[row])].as_py()
            shown = "is missing" if not str(value).strip() else f"{str(value).strip()[:60]!r} {fault}"
            unrated = str(value).strip().lower() in _UNRATED
            advice = f" If that means not rated, set the option missing to {str(value).strip()!r}." if unrated else ""
            raise InputError(f"{place(row)}: the rating {shown}.{advice}")

    try:
        if any(is_kind(distinct.type) for is_kind in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean)):
            numbers = as_numpy(distinct.cast(pa.float64(), safe=False), float)
        else:
            numbers = _parse(pc.utf8_trim_whitespace(distinct.cast(pa.string())), decimal, refuse)
    except pa.ArrowException:
        raise InputError(f"{place(0)}: a value of type {distinct.type} cannot be a rating.") from None
    refuse(~np.isfinite(numbers), "is not a finite number")
    refuse(np.abs(numbers) > MAX_RATING, f"is beyond the limit of {MAX_RATING:g}")
    return _looked_up(numbers, codes)


def _parse(texts: pa.Array, decimal: str | None, refuse: Callable[[NDArray[np.bool_], str], None]) -> NDArray:
    def matches(pattern: str) -> NDArray[np.bool_]:
        return as_numpy(pc.match_substring_regex(texts, pattern), bool)

    if decimal is not None:
        grouping = "," if decimal == "." else "."
        wrong = matches(re.escape(grouping)) & ~matches(rf"^[+-]?\d{{1,3}}(\{grouping}\d{{3}})+(\{decimal}\d*)?$")
        refuse(wrong, f"does not use the decimal mark {decimal!r}")
        texts = pc.replace_substring(texts, grouping, "")
    refuse(~matches(f"^{_NUMBER}$"), "is not a finite number")
    commas, grouped = matches(","), matches(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
    if decimal is None and commas.any():
        # 1,234 is a fraction only if another value shows that commas are decimal marks, and then 1.234 may not be.
        doubtful = grouped & ~commas if (commas & ~grouped).any() else commas
        refuse(doubtful, "could hold a decimal mark or a thousands mark. Set the option decimal to '.' or ','")
    texts = pc.replace_substring(pc.replace_substring(texts, ",", "."), "\N{MINUS SIGN}", "-")
    return as_numpy(texts.cast(pa.float64()), float)


def rows_with(column: pa.ChunkedArray, marks: list[Any]) -> NDArray[np.bool_]:
    """Whether each cell is one of the ``marks``, as text or as a number. An empty mark stands for NaN too."""
    texts = {"" if mark != mark else str(mark).strip() for mark in marks}
    numbers = {_value(text) for text in texts if is_number(text)}
    distinct, codes = distinct_values(pc.fill_null(as_text(column), ""), "rating", str)
    cells = ("" if cell == "nan" and "nan" not in texts else cell.strip() for cell in distinct.to_pylist())
    return np.array([cell in texts or (is_number(cell) and _value(cell) in numbers) for cell in cells])[codes]


def _value(number: str) -> float:
    return float(number.replace(",", ".").replace("\N{MINUS SIGN}", "-"))


def as_text(column: Any) -> Any:
    """An Arrow column as strings, with whole floats written as integers and booleans as 0 and 1."""
    if pa.types.is_boolean(column.type):
        column = column.cast(pa.int8())
    if pa.types.is_floating(column.type) and pc.all(pc.equal(pc.floor(column), column)).as_py():
        with suppress(pa.ArrowInvalid):
            column = column.cast(pa.int64())
    return column.cast(pa.string())
