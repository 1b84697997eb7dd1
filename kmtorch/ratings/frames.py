"""The columns of a long table, from a text file, Parquet or Python, before they are interpreted."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.ratings.cells import Place
from kmtorch.ratings.delimited import SEPARATORS, Delimited
from kmtorch.ratings.ids import id_text
from kmtorch.ratings.layout import ROLES, ColumnChoice, assign_roles, detect_layout

MAX_ROWS = 2**31 - 1


@dataclass(frozen=True)
class Frame:
    """``columns`` in the order of ``ROLES``, a way to name a row in a message, and ``notes`` on what was detected."""

    columns: list[pa.ChunkedArray]
    place: Place
    name: str
    notes: list[str] = field(default_factory=list)


def _roles(labels: list[str]) -> str:
    return ", ".join(role if label == role else f"{role}={label}" for role, label in zip(ROLES, labels, strict=False))


def separator_note(text: Delimited) -> str:
    return f"{SEPARATORS.get(text.separator, repr(text.separator))}-separated"


def from_text(text: Delimited, needed: int, columns: ColumnChoice | None, header: bool | None) -> Frame:
    layout = detect_layout(text.head(), text.name, needed, columns, header)
    cells = text.columns(layout.first_line, layout.widths, layout.places, needed)
    notes = [separator_note(text), _roles(layout.labels)]
    if layout.skipped:
        notes.append(f"{layout.skipped} title line{'s' * (layout.skipped > 1)} skipped")
    return Frame(cells, lambda row: text.place(layout.first_line, row), text.name, notes)


def from_parquet(content: bytes, name: str, needed: int, columns: ColumnChoice | None) -> Frame:
    import pyarrow.parquet as parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        if file.metadata.num_rows > MAX_ROWS:
            raise InputError(f"{name} has more rows than the limit of {MAX_ROWS:,}.")
        names = [column for column in file.schema_arrow.names if not column.startswith("__index_level")]
        labels = [names[k] for k in assign_roles(names, needed, name, columns, named=True)]
        table = file.read(labels)
        cells = [_plain(table[label]) for label in labels]
    except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise InputError(f"{name} is a damaged Parquet file: {error}") from error
    return Frame(cells, lambda row: f"{name}, row {row + 1}", name, ["Parquet", _roles(labels)])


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
    if len(keys) < needed:
        raise InputError(f"{name} needs the columns {', '.join(ROLES[:needed])}, but has only {len(keys)}.")
    places = assign_roles([str(key) for key in keys], needed, name, columns, named)
    cells = [_column(arrays[k], f"{name}, {keys[k]}") for k in places]
    if len({len(column) for column in cells}) > 1:
        raise InputError(f"the columns of {name} differ in length: {[len(column) for column in cells]}.")
    return Frame(cells, lambda row: f"{name}, row {row}", name, [_roles([str(keys[k]) for k in places])])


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
