"""From columns of cells to ids and ratings. Every source of ratings passes through here."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.ratings.codes import looked_up
from kmtorch.ratings.ids import MAX_ID_LENGTH, id_text, in_order

# Turns a row number into words for a message, such as "ratings.csv, line 4".
Place = Callable[[int], str]

MAX_RATING = 1e15

_UNRATED = ("", "nan", "na", "n/a", "#n/a", "null", "none", "?", "-")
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


def _first_row(bad: NDArray[np.bool_], codes: NDArray[np.int32]) -> int | None:
    """The first row whose distinct value is ``bad``."""
    return int(looked_up(bad, codes).argmax()) if bad.any() else None


def as_numpy(values: pa.Array, dtype: type) -> NDArray:
    """Unlike Arrow's own conversion, this does not import pandas."""
    return np.from_dlpack(values.cast(pa.uint8()) if dtype is bool else values).astype(dtype)


def to_ids(column: pa.ChunkedArray, what: str, place: Place) -> tuple[NDArray[np.int32], list[str]]:
    """Each row's position among the sorted distinct ids, and those ids."""
    distinct, codes = distinct_values(column, f"{what} id", place)
    texts = id_texts(distinct, codes, what, place)
    ids = in_order(texts)
    return renumbered(codes, texts, ids), ids


def id_texts(distinct: pa.Array, codes: NDArray[np.int32], what: str, place: Place) -> list[str]:
    """The id that each distinct value names."""
    texts = [v.strip() if type(v) is str else "" if v is None or v != v else id_text(v) for v in distinct.to_pylist()]
    row = _first_row(np.array([not 0 < len(t) <= MAX_ID_LENGTH or "\n" in t or "\r" in t for t in texts]), codes)
    if row is not None:
        text = texts[codes[row]]
        fault = f"{text[:60]!r} spans lines or has over {MAX_ID_LENGTH} characters" if text else "is missing"
        raise InputError(f"{place(row)}: the {what} id {fault}.")
    return texts


def renumbered(codes: NDArray[np.int32], texts: list[str], ids: list[str]) -> NDArray[np.int32]:
    """Turn positions in ``texts`` into positions in ``ids``, in place."""
    rows = {name: row for row, name in enumerate(ids)}
    return looked_up(np.array([rows[text] for text in texts], np.int32), codes, out=codes)


class DecimalMarks:
    """What a column's commas and points have shown so far. It takes the whole column to tell what 1,234 means."""

    def __init__(self) -> None:
        self.comma_is_decimal = False
        self.grouped: dict[str, Callable[[], InputError]] = {}  # For each mark, the first cell such as 1,234.

    def check(self, comma_is_decimal: bool) -> None:
        """1,234 is a fraction only if another value shows that commas are decimal marks, and then 1.234 may not be."""
        if ambiguity := self.grouped.get("." if comma_is_decimal else ","):
            raise ambiguity()


def to_numbers(
    column: pa.ChunkedArray, place: Place, decimal: str | None = None, marks: DecimalMarks | None = None
) -> NDArray[np.float64]:
    """The ratings in a column of numbers or of text. For a piece of a column, give ``marks`` and check them last."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    distinct, codes = distinct_values(column, "rating", place)
    seen = marks or DecimalMarks()

    def error_at(bad: NDArray[np.bool_], fault: str) -> Callable[[], InputError] | None:
        row = _first_row(bad, codes)
        return None if row is None else partial(_bad_rating, place, row, str(distinct[int(codes[row])].as_py()), fault)

    try:
        if any(is_kind(distinct.type) for is_kind in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean)):
            numbers = as_numpy(distinct.cast(pa.float64(), safe=False), float)
        else:
            numbers = _parse(pc.utf8_trim_whitespace(distinct.cast(pa.string())), decimal, seen, error_at)
    except pa.ArrowException:
        raise InputError(f"{place(0)}: a value of type {distinct.type} cannot be a rating.") from None
    if marks is None:
        seen.check(seen.comma_is_decimal)
    if error := error_at(~np.isfinite(numbers), "is not a finite number"):
        raise error()
    if error := error_at(np.abs(numbers) > MAX_RATING, f"is beyond the limit of {MAX_RATING:g}"):
        raise error()
    return looked_up(numbers, codes)


def _bad_rating(place: Place, row: int, cell: str, fault: str) -> InputError:
    cell = cell.strip()
    shown = f"{cell[:60]!r} {fault}" if cell else "is missing"
    advice = f" If that means not rated, set the option missing to {cell!r}." if cell.lower() in _UNRATED else ""
    return InputError(f"{place(row)}: the rating {shown}.{advice}")


def _parse(
    texts: pa.Array,
    decimal: str | None,
    marks: DecimalMarks,
    error_at: Callable[[NDArray[np.bool_], str], Callable[[], InputError] | None],
) -> NDArray:
    def matches(pattern: str) -> NDArray[np.bool_]:
        return as_numpy(pc.match_substring_regex(texts, pattern), bool)

    if decimal is not None:
        grouping = "," if decimal == "." else "."
        wrong = matches(re.escape(grouping)) & ~matches(rf"^[+-]?\d{{1,3}}(\{grouping}\d{{3}})+(\{decimal}\d*)?$")
        if error := error_at(wrong, f"does not use the decimal mark {decimal!r}"):
            raise error()
        texts = pc.replace_substring(texts, grouping, "")
    if error := error_at(~matches(f"^{_NUMBER}$"), "is not a finite number"):
        raise error()
    if decimal is None:
        commas, grouped = matches(","), matches(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
        marks.comma_is_decimal |= bool((commas & ~grouped).any())
        fault = "could hold a decimal mark or a thousands mark. Set the option decimal to '.' or ','"
        for mark, cells in ((",", grouped & commas), (".", grouped & ~commas)):
            if mark not in marks.grouped and (error := error_at(cells, fault)):
                marks.grouped[mark] = error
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
