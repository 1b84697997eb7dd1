"""Long tables that are Python objects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.ratings.formats.frames import SAMPLE_ROWS, Context, Frame, Table, plain, sample_of
from kmtorch.ratings.ids import id_text
from kmtorch.ratings.inference.names import ROLES
from kmtorch.ratings.inference.roles import ColumnChoice


def from_python(source: Any, needed: int, columns: ColumnChoice | None, context: Context | None = None) -> Frame:
    """A DataFrame or LazyFrame, an Arrow table, a dict or tuple of columns, rows, or a sparse matrix or tensor."""
    name = f"the {type(source).__name__}"
    entries = _entries(source, name)
    keys, arrays = columns_of(source, name) if entries is None else (list(ROLES[:3]), list(entries))
    if len(arrays) < 2:
        raise InputError(f"{name} needs the columns {', '.join(ROLES[:needed])}, but has only {len(arrays)}.")
    named = keys is not None and not all(isinstance(key, int) for key in keys)
    names = [f"column {k + 1}" for k in range(len(arrays))] if keys is None else [str(key) for key in keys]

    def fetch(places: dict[str, int]) -> dict[str, pa.ChunkedArray]:
        cells = {role: as_column(arrays[k], f"{name}, {names[k]}") for role, k in places.items()}
        lengths = [len(column) for column in cells.values()]
        if len(set(lengths)) > 1:
            raise InputError(f"the columns of {name} differ in length: {lengths}.")
        return cells

    table = Table(name, names, named, [*map(_sample, arrays)], fetch, lambda row: f"{name}, row {row}", [])
    return table.framed(needed, columns, context)


def _entries(source: Any, name: str) -> tuple[Any, Any, Any] | None:
    """The rows, columns and values of a sparse matrix of SciPy's or torch's."""
    if hasattr(source, "tocoo"):
        entries = source.tocoo()
        return entries.row, entries.col, entries.data
    if not str(getattr(source, "layout", "")).startswith("torch.sparse"):
        return None
    entries = source.detach().to_sparse().coalesce()
    if entries.dim() != 2 or entries.values().dim() != 1:
        raise InputError(f"{name} must be a sparse matrix of users by items, not of shape {tuple(source.shape)}.")
    return entries.indices()[0], entries.indices()[1], entries.values().double()


def columns_of(source: Any, name: str) -> tuple[list[Any] | None, list[Any]]:
    """The keys of the columns, if they have any, and the columns."""
    if hasattr(source, "collect_schema"):  # polars
        source = source.lazy().collect().to_arrow()
    keys = getattr(source, "column_names", getattr(source, "columns", source if isinstance(source, dict) else None))
    if keys is not None:
        return list(keys), [source[key] for key in keys]
    if isinstance(source, tuple):
        return None, list(source)
    rows = list(source) if isinstance(source, Iterator) else source
    first = rows[0] if isinstance(rows, list) and rows else None
    if isinstance(first, dict) and all(isinstance(row, dict) for row in rows):
        return list(first), [[row.get(key) for row in rows] for key in first]
    table: Any = rows if hasattr(rows, "ndim") else np.array(rows, dtype=object)
    if table.ndim != 2:
        raise InputError(
            f"cannot read ratings from {name}. Give a path, a DataFrame, a tuple (users, items, ratings), "
            "rows of equal length, or a sparse matrix."
        )
    fields = getattr(first, "_fields", None)
    return None if fields is None else list(fields), list(table.T)


def _sample(values: Any) -> list[str]:
    try:
        return sample_of(as_column(getattr(values, "iloc", values)[:SAMPLE_ROWS], "a column"))
    except (InputError, TypeError, KeyError, IndexError, ValueError):
        return ["object"]  # If the column is chosen, fetching it names the fault.


def as_column(values: Any, name: str) -> pa.ChunkedArray:
    """Any sequence, array or tensor as an Arrow column."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
        raise InputError(f"{name} must be a one-dimensional sequence.")
    try:
        array = values if isinstance(values, pa.ChunkedArray | pa.Array) else pa.array(values)
    except (pa.ArrowException, OverflowError):  # Text and numbers side by side.
        array = pa.array([None if value is None or value != value else id_text(value) for value in values])
    return plain(array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array]))
