"""What a column of features holds, and how its cells become named features with values from 0 to 1."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from kmtorch.core.errors import InputError, unknown
from kmtorch.ratings.inference.cells import is_number, to_numbers
from kmtorch.ratings.inference.dates import in_words, looks_like_time
from kmtorch.ratings.inference.names import says_label, words_of
from kmtorch.ratings.sharding.collecting import to_times

Cell = str | list[str]  # An empty one is missing.

KINDS = ("category", "list", "flag", "number", "date", "text", "ignored")

_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "?", "-", "unknown", "(no genres listed)", "[]", "\\n")
_TRUE, _FALSE = ("1", "1.0", "true", "yes", "y"), ("0", "0.0", "false", "no", "n")
_OF_LISTS = {"tags", "genres", "categories", "keywords", "labels", "attributes", "actors", "authors", "topics"}
_OF_TEXT = {"title", "description", "summary", "text", "plot", "overview", "bio"}
_OF_CODES = {"category", "brand", "occupation", "department", "aisle", "class", "group", "type", "region", "postcode"}
_WORD = re.compile(r"[^\W\d_]{2,}")
_CURRENCY = re.compile(r"^[$€£¥]\s*|\s*[$€£¥%]$")
_KNOTS = 6  # A number lies between two of so many quantiles, and has a part of each.
_SAMPLE = 1000
_MOST_WORDS = 200


class Entries(NamedTuple):
    """The features in a column: for each entry (E,), its row, its place among the ``labels``, and its value."""

    rows: np.ndarray
    codes: np.ndarray
    values: np.ndarray
    labels: list[str]


def is_missing(cell: Cell) -> bool:
    return not cell if isinstance(cell, list) else cell.casefold() in _MISSING


@dataclass(frozen=True)
class Column:
    """A column's ``name`` and ``kind``. A list has a ``separator``, and a number or a date its ``knots``."""

    name: str
    kind: str
    separator: str = "|"
    knots: tuple[float, ...] = ()

    @classmethod
    def of(cls, name: str, cells: Sequence[Cell], where: str, kind: str | None = None) -> Self:
        """Without ``kind``, the name and the cells decide it."""
        if kind not in (None, *KINDS):
            raise unknown(f"kind of the column {name!r}", kind, KINDS)
        filled = [cell for cell in cells if not is_missing(cell)]
        sample = filled[:: 1 + len(filled) // _SAMPLE]
        texts = [cell for cell in sample if isinstance(cell, str)]
        separator = _separator(name, texts)
        kind = kind or ("list" if separator or len(texts) < len(sample) else _kind(name, texts))
        column = cls(
            name, kind, separator or next((mark for mark in "|;," if any(mark in text for text in texts)), "|")
        )
        if kind not in ("number", "date") or not filled:
            return column
        knots = np.unique(np.quantile(column._numbers(filled, where), np.linspace(0.02, 0.98, _KNOTS), method="lower"))
        return cls(name, kind, knots=tuple(knots.tolist()))

    @property
    def names_groups(self) -> bool:
        """Whether a feature of this column says what an item is, as a genre or a brand does."""
        return self.kind in ("category", "list", "flag")

    def entries(self, cells: Sequence[Cell], where: str) -> Entries:
        filled = [k for k, cell in enumerate(cells) if self.kind != "ignored" and not is_missing(cell)]
        rows, kept = np.array(filled, int), [cells[k] for k in filled]
        if self.kind in ("number", "date") and self.knots and filled:
            return self._between_knots(rows, self._numbers(kept, where))
        lists = [self._labels(cell) for cell in kept]
        spellings = dict.fromkeys(chain.from_iterable(lists))
        firsts: dict[str, tuple[int, str]] = {}  # Acme and ACME are one label, in its first spelling.
        places = {each: firsts.setdefault(each.casefold(), (len(firsts), each))[0] for each in spellings}
        labels = [label for _, label in firsts.values()]
        codes = np.fromiter(map(places.__getitem__, chain.from_iterable(lists)), int)
        return Entries(rows.repeat([len(each) for each in lists]), codes, np.ones(len(codes)), labels)

    def _labels(self, cell: Cell) -> list[str]:
        if isinstance(cell, list):
            return list(filter(None, cell))
        if self.kind == "flag":
            return [self.name] if cell.casefold() in _TRUE else []
        if self.kind == "text":
            return list(dict.fromkeys(_WORD.findall(cell.casefold())))[:_MOST_WORDS]
        if self.kind == "list":
            return list(filter(None, _parts(cell, self.separator)))
        return [cell.removesuffix(".0") if is_number(cell) else cell]

    def _numbers(self, cells: Sequence[Any], where: str) -> np.ndarray:
        def place(row: int) -> str:
            return f"{where}, column {self.name!r}"

        texts = pa.chunked_array([pa.array([_CURRENCY.sub("", str(cell)) for cell in cells], pa.string())])
        try:
            return to_times(texts, place) if self.kind == "date" else to_numbers(texts, place)
        except InputError as error:
            fault = str(error).replace("the rating", "the value").split(" Set the option")[0].split(" If that means")[0]
            raise InputError(f"{fault} Mend the column, or give it another kind with read_features.") from None

    def _between_knots(self, rows: np.ndarray, numbers: np.ndarray) -> Entries:
        labels = [
            f"about {in_words(knot)[:19] if self.kind == 'date' else format(knot, '.10g')}" for knot in self.knots
        ]
        lower, parts = np.divmod(np.interp(numbers, self.knots, np.arange(len(self.knots))), 1)
        codes, values = np.r_[lower, lower + 1].astype(int), np.r_[1 - parts, parts]
        return Entries(np.r_[rows, rows][values > 0], codes[values > 0], values[values > 0], labels)


def _parts(cell: str, separator: str) -> list[str]:
    return [part.strip(" []'\"") for part in cell.split(separator)]


def _separator(name: str, texts: list[str]) -> str | None:
    """What parts the entries of a list. Sentences have commas too, but their parts hardly come again."""
    if not texts or all(map(_is_number, texts)) or _OF_TEXT.intersection(words_of(name)):
        return None
    is_named = bool(_OF_LISTS.intersection(words_of(name))) or all(text[0] + text[-1] == "[]" for text in texts)
    for mark in "|;>,":
        packed = [text for text in texts if mark in text]
        if packed and (is_named or 20 * len(packed) >= len(texts)) and not looks_like_time(packed[0]):
            counts = Counter(part for text in texts for part in _parts(text, mark))
            recurring = sum(counts[part] > 1 for text in packed for part in _parts(text, mark))
            if is_named or mark == "|" or recurring > 0.7 * sum(len(_parts(text, mark)) for text in packed):
                return mark
    return "|" if is_named else None


def _is_number(text: str) -> bool:
    return is_number(_CURRENCY.sub("", text))


def _kind(name: str, texts: list[str]) -> str:
    distinct, words = set(texts), set(words_of(name))
    if not texts or sum("://" in text for text in texts) > len(texts) / 2:
        return "ignored"
    if {text.casefold() for text in distinct} <= {*_TRUE, *_FALSE}:
        return "flag"
    is_unique = len(distinct) > max(0.95 * len(texts), 20)
    is_code = (says_label(name) and "year" not in words) or bool(words & _OF_CODES)
    if sum(map(_is_number, texts)) > 0.9 * len(texts):
        return ("ignored" if is_unique else "category") if is_code else "number"
    if sum(map(looks_like_time, texts)) > 0.9 * len(texts):
        return "date"
    spaces = sum(text.count(" ") for text in texts) / len(texts)
    if words & _OF_TEXT or (2 * len(distinct) > len(texts) and spaces >= 1 and not is_code):
        return "text"
    return "ignored" if is_unique else "category"
