"""The error raised for bad input, and the checks that every layer shares."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """Something the user can mend. The command line prints its message without a traceback."""


class Interrupted(KeyboardInterrupt):
    """A run that stopped at a ``signal``. If it was ``saved``, it can be resumed."""

    def __init__(self, signal: int, saved: bool) -> None:
        super().__init__(signal, saved)
        self.signal, self.saved = signal, saved


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put ``place``, such as a file's name, before the message of any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def unknown(what: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a mistyped name: it lists the valid ones, and suggests the nearest."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {what} {name!r}.{hint} Valid: {', '.join(names) or 'none'}.")


def choose(what: str, name: object, table: Mapping[str, T]) -> T:
    """``table[name]``, or an error that lists the table's names."""
    if not isinstance(name, str) or name not in table:
        raise unknown(what, name, table)
    return table[name]


def keyword_options(function: Callable[..., Any]) -> dict[str, Any]:
    """The keyword-only parameters of ``function``, with their defaults."""
    return {p.name: p.default for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY}


def check_options(what: str, function: Callable[..., Any], options: Iterable[str]) -> None:
    """Refuse any option that is not a keyword-only parameter of ``function``."""
    valid = keyword_options(function)
    for option in options:
        if option not in valid:
            raise unknown(f"option of {what}", option, valid)


def check_integer(name: str, value: Any, low: int = 0, high: float = math.inf) -> None:
    """Refuse anything but a whole number from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number {_span(low, high)}, not {value!r}.")


def check_number(name: str, value: Any, low: float = 0, high: float = math.inf, *, positive: bool = False) -> None:
    """Refuse anything but a finite number from ``low`` to ``high``; with ``positive``, zero too."""
    finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not finite or not low <= value <= high or (positive and value == 0):
        span = "" if positive and (low, high) == (0, math.inf) else f" {_span(low, high)}"
        raise InputError(f"{name} must be a {'positive ' * positive}number{span}, not {value!r}.")


def _span(low: float, high: float) -> str:
    return f"of at least {low}" if high == math.inf else f"from {low} to {high}"
