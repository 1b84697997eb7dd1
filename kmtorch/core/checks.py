"""Checks on plain arguments. They raise ``InputError``, and never rest on ``assert``, which ``python -O`` removes."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

from kmtorch.core.errors import InputError, unknown

T = TypeVar("T")


def choose(what: str, name: object, table: Mapping[str, T]) -> T:
    """``table[name]``, or an error that lists the table's names."""
    if not isinstance(name, str) or name not in table:
        raise unknown(what, name, table)
    return table[name]


def check_integer(name: str, value: Any, low: int = 0, high: float = math.inf) -> None:
    """Refuse anything but a whole number from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number {_span(low, high)}, not {value!r}.")


def check_number(name: str, value: Any, low: float = 0, high: float = math.inf, *, positive: bool = False) -> None:
    """Refuse anything but a finite number from ``low`` to ``high``; with ``positive``, zero too."""
    finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not finite or not low <= value <= high or (positive and value == 0):
        span = "" if positive and (low, high) == (0, math.inf) else f" {_span(low, high)}"
        kind = "positive number" if positive else "number"
        raise InputError(f"{name} must be a {kind}{span}, not {value!r}.")


def _span(low: float, high: float) -> str:
    return f"of at least {low}" if high == math.inf else f"from {low} to {high}"
