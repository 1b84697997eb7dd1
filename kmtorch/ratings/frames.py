"""The columns of a long table, from a text file, Parquet or Python, before they are interpreted."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.ratings.cells import Place
from kmtorch.ratings.delimited import SEPARATORS, Delimited
from kmtorch.ratings.ids import id_text
from kmtorch.ratings.layout import ROLES, ColumnChoice, assign_roles, detect_layout, role_of

MAX_ROWS = 2**31 - 1


@dataclass(frozen=True)
class Frame:
    """The ``columns`` by role, a way to name a row in a message, and ``notes`` on what was detected.

    ``labels`` has each role's name in the source. ``sure`` says that the user, or a name, chose the rating column.
    """

    columns: dict[str, pa.ChunkedArray]
    place: Place
    name: str
    notes: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)
    sure: bool = True

    @property
    def origin(self) -> str:
        roles = ", ".join(role if label == role else f"{role}={label}" for role, label in self.labels.items())
        return f"{self.name}: {'; '.join(filter(None, [*self.notes[:1], roles, *self.notes[1:]]))}"


def _is_sure(labels: dict[str, str], columns: ColumnChoice | None) -> bool:
    return columns is not None or role_of(labels.get("rating", "rating")) is not None


def separator_note(text: Delimited) -> str:
    return f"{SEPARATORS.get(text.separator, repr(text.separator))}-separated"


def from_text(text: Delimited, needed: int, columns: ColumnChoice | None, header: bool | None) -> Frame:
    layout = detect_layout(text.head(), text.name, needed, columns, header)
    keys = len(layout.places.keys() - {"timestamp"})
    cells = text.columns(layout.first_line, layout.widths, list(layout.places.values()), keys)
    notes = [separator_note(text)]
    if layout.skipped:
        notes.append(f"{layout.skipped} title line{'s' * (layout.skipped > 1)} skipped")
    by_role = dict(zip(layout.places, cells, strict=True))
    place = partial(text.place, layout.first_line)
    return Frame(by_role, place, text.name, notes, layout.labels, _is_sure(layout.labels, columns))


def from_parquet(content: bytes, name: str, needed: int, columns: ColumnChoice | None) -> Frame:
    import pyarrow.parquet as parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        if file.metadata.num_rows > MAX_ROWS:
            raise InputError(f"{name} has more rows than the limit of {MAX_ROWS:,}.")
        names = [column for column in file.schema_arrow.names if not column.startswith("__index_level")]
        labels = {role: names[k] for role, k in assign_roles(names, needed, name, columns, named=True).items()}
        table = file.read(list(labels.values()))
        cells = {role: _plain(table[label]) for role, label in labels.items()}
    except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise InputError(f"{name} is a damaged Parquet file: {error}") from error
    return Frame(cells, lambda row: f"{name}, row {row + 1}", name, ["Parquet"], labels, _is_sure(labels, columns))


def from_python(source: Any, needed: int, columns: ColumnChoice | None) -> Frame:
    """A DataFrame, an Arrow table, a dict of columns, a tuple of columns, rows, or a SciPy sparse matrix."""
    name = f"the {type(source).__name__}"
    if hasattr(source, "tocoo"):
        entries = source.tocoo()
        source = entries.row, entries.col, entries.data
    names = getattr(source, "column_names", getattr(source, "columns", source if isinstance(source, dict) else None))
    if names is not None:
        keys = list(names)
        named = not all(isinstance(key, int) for key in keys)
        arrays = [source[key] for key in keys]
    else:
        arrays = list(source) if isinstance(source, tuple) else _transposed(source, name)
        keys, named = [f"column {k + 1}" for k in range(len(arrays))], False
    if len(keys) < 2:
        raise InputError(f"{name} needs the columns {', '.join(ROLES[:needed])}, but has only {len(keys)}.")
    places = assign_roles([str(key) for key in keys], needed, name, columns, named)
    cells = {role: _column(arrays[k], f"{name}, {keys[k]}") for role, k in places.items()}
    lengths = [len(column) for column in cells.values()]
    if len(set(lengths)) > 1:
        raise InputError(f"the columns of {name} differ in length: {lengths}.")
    labels = {role: str(keys[k]) for role, k in places.items()}
    return Frame(cells, lambda row: f"{name}, row {row}", name, [], labels, _is_sure(labels, columns))


def _transposed(rows: Any, name: str) -> list[Any]:
    table = rows if hasattr(rows, "ndim") else np.array(rows, dtype=object)
    if table.ndim != 2:
        raise InputError(
            f"cannot read ratings from {name}. Give a path, a DataFrame, a tuple (users, items, ratings), "
            "rows of equal length, or a SciPy sparse matrix."
        )
    return list(table.T)


def _column(values: Any, name: str) -> pa.ChunkedArray:
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
        raise InputError(f"{name} must be a one-dimensional sequence.")
    try:
        array = values if isinstance(values, pa.ChunkedArray) else pa.array(values)
    except (pa.ArrowException, OverflowError):  # Text and numbers side by side.
        array = pa.array([None if value is None or value != value else id_text(value) for value in values])
    return _plain(array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array]))


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column without its dictionary, which may list values that no row uses."""
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
