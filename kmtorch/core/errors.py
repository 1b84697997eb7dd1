"""The errors that kmtorch raises on purpose."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Something the user can mend: a bad file, argument or setting. The message names the cause and the place.

    The command line prints the message without a traceback.

    Example:
        >>> import kmtorch
        >>> try:
        ...     kmtorch.read_ratings([("ann", "tea", "five")])
        ... except kmtorch.InputError as error:
        ...     print(error)
        the list, row 0: the rating 'five' is not a finite number.
    """


class Interrupted(KeyboardInterrupt):
    """A run that stopped at Ctrl-C or SIGTERM.

    Attributes:
        signal: The signal's number.
        saved: Whether the run was saved, so that it can be resumed.

    Example:
        >>> from kmtorch import Interrupted
        >>> isinstance(Interrupted(2, saved=True), KeyboardInterrupt)
        True
    """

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
