"""Ids are text. This is the one place that says how a Python value becomes an id."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.io.files import inert, unguarded

MAX_ID_LENGTH = 1024

_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0)?")


def id_text(value: Any) -> str:
    """The id that ``value`` names: 1, 1.0, "1" and " 1" are one id, while "007" and "7" are two."""
    if isinstance(value, str):
        return str(value).strip()
    if isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer()):
        return str(int(value))  # type: ignore[call-overload]
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace").strip()
    if value is None or value != value or isinstance(value, list | tuple | dict | set):
        raise InputError(f"{value!r} is not an id; ids are text or whole numbers.")
    return id_text(value.item()) if hasattr(value, "item") else str(value)


def id_list(values: Any) -> list[Any]:
    """One id, or any sequence, array or tensor of ids, as a list."""
    values = values.tolist() if hasattr(values, "tolist") else values
    return [values] if isinstance(values, str | bytes) or not isinstance(values, Iterable) else list(values)


def in_order(ids: Iterable[str]) -> list[str]:
    """The distinct ids, short before long and then alphabetically, which sorts whole numbers by value."""
    return sorted(sorted(set(ids)), key=len)


def grouped(users: Iterable[str], items: Iterable[str]) -> dict[str, list[str]]:
    """The items of each user, from pairs."""
    lists: dict[str, list[str]] = {}
    for user, item in zip(users, items, strict=True):
        lists.setdefault(user, []).append(item)
    return lists


def bare(name: str) -> str:
    """An id without a trailing .0, leading zeros or case."""
    return name.removesuffix(".0").lstrip("0").casefold()


class IdIndex:
    """From ids to rows."""

    def __init__(self, ids: Sequence[str]) -> None:
        self._rows = {name: row for row, name in enumerate(ids)}

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    @cached_property
    def spellings(self) -> dict[str, str]:
        """The ids, by their ``bare`` forms."""
        return {bare(name): name for name in self._rows}

    def rows(self, ids: Any, unknown: int = -1) -> NDArray[np.int32]:
        """The row of each id, or ``unknown``."""
        get = self._rows.get
        names = [str(name).strip() if type(name) in (int, str) else id_text(name) for name in id_list(ids)]
        rows = np.fromiter((get(name, -1) for name in names), np.int32, len(names))
        for k in np.flatnonzero(rows < 0).tolist():
            rows[k] = next((self._rows[each] for each in _as_saved(names[k]) if each in self._rows), unknown)
        return rows


def _as_saved(name: str) -> tuple[str, ...]:
    """How the same id looks after a trip through a file: a whole number as a float, or a formula behind its guard."""
    if name.removesuffix(".0").isdecimal():
        return name.removesuffix(".0"), f"{name}.0"
    return unguarded(name), inert(name)


def are_integers(ids: Iterable[str]) -> bool:
    """Whether every id is a whole number of 64 bits, as Python or pandas would write it."""
    return all(map(_INTEGER.fullmatch, ids))
