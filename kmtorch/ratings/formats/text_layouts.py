"""Text that is no table: the Netflix Prize layout, Matrix Market, and lines of a user's or a basket's items."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.io.pieces import before_a_line
from kmtorch.ratings.formats.delimited import SEPARATORS, Delimited, EmptySource
from kmtorch.ratings.formats.frames import SAMPLE_ROWS, Frame
from kmtorch.ratings.formats.layout import names_roles
from kmtorch.ratings.inference.cells import is_number, to_numbers
from kmtorch.ratings.inference.dates import looks_like_time
from kmtorch.ratings.inference.names import ROLES

_NETFLIX_START = re.compile(rb"\s*\d+:[ \t]*\r?\n\s*\d+\s*(,|\n|$)")
_NETFLIX_ITEM = re.compile(rb"^[ \t]*(\d+):[ \t]*(?=\r?$)", re.MULTILINE)
NETFLIX_CUT = partial(before_a_line, rb"\d+:[ \t]*\r?\n")
_MATRIX_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
_QUOTED = re.compile(r'"[^"]*"')
_BASKET_COLUMN = re.compile(r"(?i)(item|product|basket)s?[ _]?\d{0,4}")
_NUMBERS_ALONE = re.compile(r"\s*\d+:?(?:(?:\s*[,;]\s*|\s+)\d+)*\s*")


def is_netflix(content: bytes) -> bool:
    return _NETFLIX_START.match(content[:4096]) is not None


def from_netflix(content: bytes, name: str, lines_before: int = 0) -> Frame:
    """A line ``item:``, then a line ``user,rating,date`` for each rating. The probe files lack the rating."""
    _, *pieces = _NETFLIX_ITEM.split(content)
    items, blocks = pieces[::2], pieces[1::2]
    counts = [len(block.translate(None, b" \t,").split()) for block in blocks]
    # Each item's own line stays as an empty one, so that messages name the right lines.
    text = Delimited(
        content[: len(content) - len(content.lstrip())] + b"".join(blocks), name, lines_before=lines_before
    )
    first = text.head()[0].filled
    roles = ["user", "timestamp"] if len(first) == 2 and looks_like_time(first[1]) else ["user", "rating", "timestamp"]
    roles = roles[: len(first)]
    keys = len(set(roles) - {"timestamp"})
    columns = dict(zip(roles, text.columns(1, (len(roles), len(roles)), range(len(roles)), keys), strict=True))
    if len(columns["user"]) != sum(counts):
        raise InputError(f"{name} starts in the Netflix Prize layout, but does not keep to it.")
    owners = pa.array(np.repeat(np.arange(len(items), dtype=np.int32), counts))
    columns["item"] = pa.chunked_array([pa.array([item.decode() for item in items]).take(owners)])
    return Frame(columns, partial(text.place, 1), name, ["Netflix Prize layout"])


def is_matrix_market(content: bytes) -> bool:
    return content[:14].lower() == b"%%matrixmarket"


def from_matrix_market(content: bytes, name: str) -> Frame:
    """Rows are users and columns are items. Their ids are their numbers as written, from 1."""
    text = Delimited(content, name, " ", quoted=False)
    records = text.records()
    kind = [word.lower() for word in next(records).cells[1:]]
    if kind[:2] != ["matrix", "coordinate"] or kind[2:] not in ([field, "general"] for field in _MATRIX_FIELDS):
        raise InputError(f"{name} is a Matrix Market {' '.join(kind)}. Ratings need a real, general coordinate matrix.")
    sizes = next((record for record in records if not record.cells[0].startswith("%")), None)
    if sizes is None or len(sizes.cells) != 3 or not all(cell.isdecimal() and len(cell) < 19 for cell in sizes.cells):
        raise InputError(f"{name} lacks the line of rows, columns and entries that follows its comments.")
    n_users, n_items, count = map(int, sizes.cells)
    if next(records, None) is None:
        raise EmptySource(f"{name} has no entries.")
    roles = ROLES[:2] if kind[2] == "pattern" else ROLES[:3]
    cells = text.columns(sizes.line + 1, (len(roles), len(roles)), range(len(roles)), len(roles))
    place = partial(text.place, sizes.line + 1)
    if len(cells[0]) != count:
        raise InputError(f"{name} promises {count:,} entries on line {sizes.line}, but holds {len(cells[0]):,}.")
    for column, size in zip(cells, (n_users, n_items), strict=False):
        numbers = to_numbers(column, place)
        outside = np.flatnonzero((numbers < 1) | (numbers > size) | (numbers % 1 != 0))
        if len(outside):
            raise InputError(f"{place(int(outside[0]))}: the entry is outside the {n_users} x {n_items} matrix.")
    return Frame(dict(zip(roles, cells, strict=True)), place, name, ["Matrix Market"])


def as_lists(content: bytes, name: str, separator: str | None) -> Delimited:
    """The text, split as lines of a user and that user's items. Between numbers, any mix of separators will do."""
    lines = [line for line in islice(Delimited(content, name).lines(), SAMPLE_ROWS) if line.strip()]
    if separator is None and all(map(_NUMBERS_ALONE.fullmatch, lines)):
        return Delimited(content.translate(bytes.maketrans(b",;:", b"   ")), name, " ", quoted=False)
    if separator is None and lines:  # Lines differ in length, so a space counts only where nothing else parts them.
        counts = {mark: sum(mark in _QUOTED.sub("", line) for line in lines) for mark in SEPARATORS if mark != " "}
        best = max(counts, key=counts.__getitem__)
        separator = best if 10 * counts[best] >= len(lines) else None
    return Delimited.sniff(content, name, 2, separator)


def _first_rows(content: bytes, name: str, separator: str | None) -> list[list[str]]:
    """Those of a file that may be made of lists. There are none if it has a header."""
    start = content[: 1 << 16].rpartition(b"\n")[0] if len(content) > 1 << 16 else content
    try:
        head = as_lists(start, name, separator).head()
    except InputError:
        return []
    return [] if any(names_roles(record.cells, None) for record in head) else [record.filled for record in head]


def look_like_baskets(content: bytes, name: str, separator: str | None) -> bool:
    """Whether the first lines differ in length, and their first cells are items like the others and no users."""
    rows = _first_rows(content, name, separator)
    widths = Counter(map(len, rows))
    if len(widths) < 2 or 5 * max(widths.values()) > 4 * len(rows):
        return False
    later = {item for row in rows for item in row[1:]}
    if 3 * sum(row[0] in later for row in rows) < len(rows):
        return False
    if not any(is_number(row[0]) for row in rows):
        return True
    return len({row[0] for row in rows}) < len(rows) and len(widths) > 2 and max(widths) > len(ROLES)


def are_lists(content: bytes, name: str, separator: str | None) -> bool:
    """Whether the first lines differ in length too much to be a table with a few faults, and each has its own user."""
    rows = _first_rows(content, name, separator)
    widths = {len(row) for row in rows}
    if len(widths) < 3 and (len(widths) < 2 or max(widths) <= len(ROLES) + 1):
        return False
    if len({row[0] for row in rows}) < len(rows):
        return False
    if any("" in row or len(set(row[1:])) < len(row) - 1 for row in rows):
        return False
    items = [item for row in rows for item in row[1:]]
    return all(map(str.isdecimal, items)) or not any(map(is_number, items))


def from_lists(content: bytes, name: str, separator: str | None, header: bool | None) -> Frame:
    records = islice(as_lists(content, name, separator).records(), 1 if header else 0, None)
    lists = ((record.line, record.cells[0].removesuffix(":"), record.filled[1:]) for record in records)
    return _from_lines(lists, name, "a user and that user's items on each line")


def from_baskets(content: bytes, name: str, separator: str | None, header: bool | None) -> Frame:
    """Each basket is a user, whose id is its number from 1."""
    records = as_lists(content, name, separator).records()
    first = list(islice(records, 1))
    if header is None and first:
        cells = first[0].filled
        is_numbering = len(cells) > 2 and cells == [str(k) for k in range(len(cells))]
        header = is_numbering or (all(map(_BASKET_COLUMN.fullmatch, cells)) and _counts_up(cells))
    baskets = enumerate(records if header else chain(first, records), 1)
    lists = ((record.line, str(number), list(filter(None, record.cells))) for number, record in baskets)
    return _from_lines(lists, name, "a basket on each line" + ", below a header" * bool(header))


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells are one name, or are numbered from 0 or 1 as the columns of a table are."""
    numbers = [int(number) for cell in cells for number in re.findall(r"\d+", cell)]
    return numbers in ([], *(list(range(first, first + len(cells))) for first in (0, 1) if len(cells) > 2))


def _from_lines(lists: Iterable[tuple[int, str, list[str]]], name: str, layout: str) -> Frame:
    """From each line's number, its user and its items."""
    users: list[str] = []
    items: list[pa.Array] = []
    lines, counts = array("q"), array("q")
    for line, user, cells in lists:
        users.append(user)
        items.append(pa.array(cells, pa.string()))
        lines.append(line)
        counts.append(len(cells))
    if not users:
        raise EmptySource(f"{name} is empty.")
    owners = np.repeat(np.arange(len(users)), counts)
    columns = {"user": pa.array(users).take(owners), "item": pa.concat_arrays(items)}
    frame = Frame(
        {role: pa.chunked_array([cells]) for role, cells in columns.items()},
        lambda row: f"{name}, line {lines[owners[row]]}",
        name,
        [layout],
    )
    bare = counts.count(0)
    return replace(frame, notes=[*frame.notes, f"{bare:,} with no item left out"]) if bare else frame
