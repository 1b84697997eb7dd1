"""From a file or an object in memory to a table of features: its ids, and its other columns as text or lists."""

import json
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.io.files import unguarded
from kmtorch.io.headers import HeaderSniffer, Row
from kmtorch.io.sources import is_workbook, opened, read_all, to_utf8
from kmtorch.ratings.catalogue.feature_columns import Cell
from kmtorch.ratings.catalogue.titles import GENRES_OF_100K, ITEM_FILES
from kmtorch.ratings.formats.delimited import Delimited
from kmtorch.ratings.formats.in_memory import columns_of
from kmtorch.ratings.formats.json_files import is_json, json_records
from kmtorch.ratings.formats.movielens import locate
from kmtorch.ratings.formats.workbooks import sheet_as_text
from kmtorch.ratings.ids import id_list, id_text
from kmtorch.ratings.inference.cells import is_number
from kmtorch.ratings.inference.dates import looks_like_time
from kmtorch.ratings.inference.names import is_index, joined, role_of, says_order
from kmtorch.ratings.sharding.parts import names_files

Columns = dict[str, list[Any]]

_USUAL_FILES = {"item": ITEM_FILES, "user": ("users.dat", "u.user")}
# MovieLens's files have no header. Their layouts go by the separator and the number of cells.
_MOVIELENS = {
    ("item", "::", 3): ("item", "title", "genres"),
    ("item", "|", 24): ("item", "title", "", "", "", "", *GENRES_OF_100K),
    ("user", "::", 5): ("user", "gender", "age", "occupation", "zip"),
    ("user", "|", 5): ("user", "age", "gender", "occupation", "zip"),
}
_TOTALS = ("total", "totals", "grand total", "sum")
_YEAR = re.compile(r"\(((?:18|19|20)\d\d)\)")


class FeatureTable(NamedTuple):
    """A row for each of the ``ids``, which may repeat. ``name`` is for messages."""

    name: str
    ids: list[str]
    columns: dict[str, list[Cell]]


def feature_table(
    source: Any, side: str, id_column: str | None, encoding: str | None, features: Collection[str] = ()
) -> FeatureTable:
    """``features`` are the names of columns that are known to hold features, and so no ids."""
    if names_files(source) and not isinstance(source, list | tuple):
        name, found = _from_file(Path(source), side, encoding, {id_column, *features})
    else:
        name = f"the {side} features"
        found = _from_python(source, side, name, id_column)
    columns = {str(key): [*map(_cell, values)] for key, values in found.items()}
    if len({len(values) for values in columns.values()}) > 1:
        raise InputError(f"the columns of {name} differ in length.")
    if len(columns) < 2 or not next(iter(columns.values())):
        raise InputError(f"{name} needs a column of ids, at least one other column, and a row.")
    known = {key.casefold() for key in features}
    candidates = {key: cells for key, cells in columns.items() if key.casefold() not in known}
    id_column = _id_column(candidates or columns, side, id_column, name)
    del columns[id_column]
    # An id stays as it was written, since the ratings have it so.
    ids = [
        each.strip() if type(each) is str else _cell(each)
        for key in found
        if str(key) == id_column
        for each in found[key]
    ]
    for row, each in enumerate(ids):
        if not each or isinstance(each, list):
            raise InputError(f"{name}, row {row + 1} of the table: the {side} id is missing.")
    columns = {key: cells for key, cells in columns.items() if not is_index(key, [*map(str, cells[:60])])}
    return FeatureTable(name, [unguarded(str(each)) for each in ids], _with_years(columns))


def columns_of_events(table: FeatureTable, side: str) -> list[str]:
    """In a table of orders, the columns that describe an order and not its item or its user.

    As features they would tell who bought what, also in the held-out part.
    """
    n_ids, other = len(set(table.ids)), "user" if side == "item" else "item"
    of_orders = [key for key in table.columns if says_order(key) or (role_of(key) or [""])[0] == other]
    if not of_orders or len(table.ids) < 1.5 * n_ids:
        return []
    counts = {key: len(set(zip(table.ids, map(str, cells), strict=True))) for key, cells in table.columns.items()}
    varying = [key for key, count in counts.items() if count > 1.5 * n_ids and joined(key) not in ("tag", "tags")]
    return of_orders + varying


def _cell(value: Any) -> Cell:
    if type(value) is str:
        return value.strip() if value.isascii() else unicodedata.normalize("NFC", value).strip()
    if type(value) is int:
        return str(value)
    if type(value) is list and all(type(each) in (str, int) for each in value):
        return [str(each).strip() for each in value]
    if isinstance(value, list | tuple | set) or getattr(value, "ndim", 0) > 0:
        return [text for each in id_list(value) for text in id_list(_cell(each)) if text]
    if isinstance(value, Mapping):
        return [f"{key}: {each}" for key, each in value.items()]
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    return id_text(value)


def _id_column(columns: Mapping[str, list[Cell]], side: str, wanted: str | None, name: str) -> str:
    """The one whose name says so, or else the first."""
    if wanted is not None:
        if wanted not in columns:
            raise InputError(f"{name} has no column {wanted!r}, only {list(columns)[:20]}.")
        return wanted
    guesses = {key: (side, 1.5) if joined(key) == "id" else role_of(key) for key in columns}
    ranks = {key: guess[1] for key, guess in guesses.items() if guess and guess[0] == side}
    if ranks:
        return min(ranks, key=lambda key: (joined(key).endswith("name"), ranks[key]))
    return next((key for key in columns if not is_index(key, [*map(str, columns[key][:60])])), next(iter(columns)))


def _with_years(columns: dict[str, list[Cell]]) -> dict[str, list[Cell]]:
    """A title such as Heat (1995) gives the year too, unless the table has one."""
    if any("year" in key.lower() for key in columns):
        return columns
    for cells in columns.values():
        if 2 * sum(bool(_YEAR.search(str(cell))) for cell in cells[:100]) > len(cells[:100]):
            return columns | {"year": [(_YEAR.findall(str(cell)) or [""])[-1] for cell in cells]}
    return columns


def _from_python(source: Any, side: str, name: str, id_column: str | None = None) -> Columns:
    if (
        isinstance(source, Mapping)
        and not _has_columns(source, side)
        and (id_column is None or id_column not in source)
    ):
        if all(isinstance(each, Mapping) for each in source.values()):
            return _from_records([{side: key, **each} for key, each in source.items()])
        return {side: list(source), "tags": list(source.values())}
    if hasattr(source, "reset_index"):
        index = source.index
        has_ids = any(_says_id(key, side) or str(key) == id_column for key in getattr(source, "columns", ()))
        is_numbering = index.name is None and list(index[:3]) == list(range(min(3, len(index))))
        if not has_ids and not (is_numbering and hasattr(source, "columns")):
            source = source.rename_axis(index.name or side).reset_index()
    if isinstance(source, list) and source and all(isinstance(row, Mapping) for row in source):
        return _from_records(source)
    if not hasattr(source, "columns") and not isinstance(source, Mapping | list | tuple):
        raise InputError(f"{name} must be a file, a DataFrame, a dict or rows, not a {type(source).__name__}.")
    keys, arrays = columns_of(source, name)
    keys = keys or [f"column {k + 1}" for k in range(len(arrays))]
    if repeated := [key for key, count in Counter(keys).items() if count > 1]:
        raise InputError(f"{name} has several columns named {repeated[0]!r}. Rename them, or keep one.")
    lists = (each.to_pylist() if hasattr(each, "to_pylist") else id_list(each) for each in arrays)
    return dict(zip(keys, lists, strict=True))


def _says_id(key: Any, side: str) -> bool:
    return joined(str(key)) == "id" or (role_of(str(key)) or [""])[0] == side


def _has_columns(source: Mapping[Any, Any], side: str) -> bool:
    """Whether a dict is one of columns, and not one of each id's features."""
    return any(_says_id(key, side) for key in list(source)[:100])


def _from_records(records: list[Any]) -> Columns:
    keys = dict.fromkeys(key for record in records for key in record)
    return {key: [record.get(key) for record in records] for key in keys}


def _from_file(path: Path, side: str, encoding: str | None, known: Collection[str | None]) -> tuple[str, Columns]:
    with opened(locate(path), None, _USUAL_FILES[side]) as (stream, name):
        content = read_all(stream, name)
    if content.startswith(b"PAR1"):
        import pyarrow.parquet as parquet

        try:
            return name, parquet.read_table(pa.BufferReader(content)).to_pydict()
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{name} is a damaged Parquet file: {error}") from error
    if is_workbook(content):
        text, found = sheet_as_text(content, name, None)
        for message in found:
            warnings.warn(message, stacklevel=1)
        return text.name, _from_text(text, side, known)
    content = to_utf8(content, name, encoding)[0]
    if is_json(content[:4096]):
        return name, _from_json(content.decode(), side, name)
    text = Delimited.sniff(content, name, 2)
    if text.separator in ("::", "|") and not content.lstrip().startswith(b'"'):
        text = text.unquoted()  # MovieLens leaves the quotes in its titles unescaped.
    return name, _from_text(text, side, known)


def _from_json(text: str, side: str, name: str) -> Columns:
    try:
        whole = json.loads(text)
    except (ValueError, RecursionError):  # It may have a record on each line.
        whole = [record for _, record in json_records(iter([text]), name)]
    return _from_python(whole, side, name)


def _from_text(text: Delimited, side: str, known: Collection[str | None]) -> Columns:
    """A row with one of the ``known`` names is a header."""

    def has_known_names(cells: Row) -> bool:
        return any(_says_id(cell, side) or (cell and cell in known) for cell in cells) and not any(
            map(is_number, cells)
        )

    head = text.head()
    sniffer = HeaderSniffer(is_number, has_known_names, looks_like_time, width=2)
    rows: list[Row] = [record.cells for record in head]
    start = sniffer.start(rows)
    top, below = head[start], rows[start + 1 :]
    if has_known_names(top.cells) or (
        sniffer.words_above_numbers(top.cells, below) and not any(map(is_number, top.cells))
    ):
        names, first = list(top.filled), top.last_line + 1
    else:
        width = max(len(row) for row in rows[start:])
        numbered = [f"column {k + 1}" for k in range(width)]
        names, first = list(_MOVIELENS.get((side, text.separator, width), numbered)), top.line
    table = [text.checked(record, (min(2, len(names)), len(names))) for record in text.records(first)]
    if table and table[-1][0].casefold().rstrip(":") in _TOTALS:
        warnings.warn(f"{text.name}: the last row is a total, and is left out.", stacklevel=1)
        table.pop()
    columns: Columns = {}
    for k, name in enumerate(names):
        key = name if name not in columns else f"{name} ({k + 1})" * bool(name)
        columns[key] = [cells[k] if k < len(cells) else "" for cells in table]
    return columns
