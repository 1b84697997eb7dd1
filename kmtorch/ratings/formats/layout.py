"""The layout of a table of ratings in a text file: its first line, its width and the names of its columns."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

from kmtorch.core.errors import InputError
from kmtorch.io.headers import Evidence, HeaderSniffer, Row
from kmtorch.ratings.formats.delimited import EmptySource, Record
from kmtorch.ratings.inference.cells import is_number
from kmtorch.ratings.inference.dates import looks_like_time
from kmtorch.ratings.inference.names import ROLES, role_of, says_order
from kmtorch.ratings.inference.roles import ColumnChoice


@dataclass(frozen=True)
class Layout:
    """The data start at ``first_line``, below ``skipped`` rows of title.

    A row has between ``widths`` cells. The columns are at ``places``, and have ``labels``, which are the header's if
    the table is ``named``. ``warning`` is something to warn of.
    """

    first_line: int
    skipped: int
    widths: tuple[int, int]
    places: list[int]
    labels: list[str]
    named: bool = False
    warning: str = ""


def detect_layout(
    head: list[Record], name: str, needed: int, columns: ColumnChoice | None, header: bool | None
) -> Layout:
    """Find the table in the first rows of a file."""
    pairs_only = 2 * sum(len(record.filled) == 2 for record in head) > sum(len(record.filled) > 1 for record in head)
    width = 2 if pairs_only else needed
    sniffer = HeaderSniffer(is_number, partial(names_roles, columns=columns), looks_like_time, width)
    rows: list[Row] = [record.cells for record in head]
    start = sniffer.start(rows)
    top, below = head[start], rows[start + 1 :]
    evidence = sniffer.evidence(top.cells, below)
    warning = ""
    if header is not None:
        named = header
    elif evidence is Evidence.NUMBERING:
        # pandas calls columns 0, 1, 2 when they have no names. But user 0 may also have given item 1 two stars.
        named = not top.cells[0] or all(row[0] != "0" for row in below)
        if top.cells[0]:
            taken, other = ("a header", "false") if named else ("a row", "true")
            warning = (
                f"{name}, line {top.line}: {top.filled} is taken as {taken}. If not, set the option header to {other}."
            )
    elif evidence is Evidence.WORDS:
        named = _words_are_names(sniffer, top, below, name, columns)
    else:
        named = evidence is Evidence.KNOWN_NAMES
    if named and not below:
        raise EmptySource(f"{name} has a header on line {top.line}, but no rows.")
    if named:
        names, widest = top.filled, len(top.cells)
    else:
        usual = Counter(len(record.filled) for record in head[start:]).most_common(1)[0][0]
        names = [f"column {k + 1}" for k in range(max(usual, width))]
        widest = max(len(names), Counter(len(record.cells) for record in head[start:]).most_common(1)[0][0])
    if len(names) < width:
        raise InputError(f"{name}, line {top.line}: expected {', '.join(ROLES[:needed])} but found only {names}.")
    first_line = top.last_line + 1 if named else top.line
    return Layout(first_line, start, (len(names), widest), list(range(len(names))), names, named, warning)


def names_roles(cells: Row, columns: ColumnChoice | None) -> bool:
    """Whether the row has the names of two roles or of a role and an order, or one of the ``columns``."""
    if columns is not None and any(isinstance(column, str) and column in cells for column in columns):
        return True
    roles = {guess[0] for guess in map(role_of, cells) if guess}
    return len(roles) + any(map(says_order, cells)) >= 2


def _words_are_names(
    sniffer: HeaderSniffer, top: Record, below: list[Row], name: str, columns: ColumnChoice | None
) -> bool:
    """Whether a first row of unknown words is a header."""
    numeric = sniffer.words_above_numbers(top.cells, below)
    if sniffer.width == 2:  # Among titles, a few are numbers.
        wordy = {k for row in below for k, cell in enumerate(row) if cell and not is_number(cell)}
        return bool(numeric - wordy or (numeric and any(map(role_of, top.cells))))
    # Text above numeric ids is a header. Above ids that are text too, it could be a row with a bad rating.
    if len(numeric) > 1 or any(map(role_of, top.cells)) or columns is not None:
        return True
    raise InputError(
        f"{name}, line {top.line}: {top.filled} is either a header or a row whose rating is not a number. "
        "If it is a header, set the option header (data.header=true)."
    )
