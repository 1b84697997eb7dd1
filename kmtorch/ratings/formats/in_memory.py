"""Long tables that are Python objects."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.ratings.formats.frames import SAMPLE_ROWS, Context, Frame, Table, plain, sample_of
from kmtorch.ratings.ids import id_list, id_text
from kmtorch.ratings.inference.names import ROLES, role_of
from kmtorch.ratings.inference.roles import ColumnChoice


def from_python(source: Any, needed: int, columns: ColumnChoice | None, context: Context | None = None) -> Frame:
    """A DataFrame or LazyFrame, an Arrow table, a dict or tuple of columns, rows, or a sparse matrix or tensor."""
    name = f"the {type(source).__name__}"
    entries = _entries(source, name)
    source = _with_index(source, columns)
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
    frame = replace(table.framed(needed, columns, context), is_typed=True)
    return frame if entries is None else replace(frame, labels={})  # A matrix does not say what its values are.


def from_baskets(source: Any) -> Frame:
    """Each entry of a sequence lists the items of one basket."""
    name = f"the {type(source).__name__}"
    baskets = [] if hasattr(source, "columns") or not isinstance(source, Iterable) else list(source)
    if not baskets or any(isinstance(basket, str) or not isinstance(basket, Iterable) for basket in baskets):
        raise InputError(f"with the option baskets, {name} must hold a list of items for each basket.")
    baskets = [id_list(basket) for basket in baskets]
    owners = np.repeat(np.arange(len(baskets)), [len(basket) for basket in baskets])
    items = as_column([item for basket in baskets for item in basket], name)
    columns = {"user": as_column(owners + 1, name), "item": items}
    return Frame(columns, lambda row: f"{name}, row {owners[row]}", name, ["a basket in each row"], is_typed=True)


def _with_index(source: Any, columns: ColumnChoice | None) -> Any:
    """A pandas object, with the levels of its index that hold ids or times as its last columns."""
    if not hasattr(getattr(source, "index", None), "get_level_values"):
        return source
    frame = source if hasattr(source, "columns") else source.to_frame("value" if source.name is None else source.name)
    present = {guess[0] for guess in (role_of(str(key)) for key in frame.columns) if guess}
    levels = list(frame.index.names)
    if levels == [None, None] and present.isdisjoint(ROLES[:2]) and len(frame.columns) < 3:
        levels = list(ROLES[:2])
    added = {}
    for k, level in enumerate(levels):
        guess = None if level is None else role_of(str(level))
        is_wanted = (guess and guess[0] not in present) or (level is not None and level in (columns or ()))
        if (is_wanted or (level is not None and len(levels) > 1)) and level not in frame.columns:
            added[str(level)] = frame.index.get_level_values(k)
    if not added or (len(added) < 2 and all(isinstance(key, int) for key in frame.columns)):
        return frame
    return frame.rename(columns=lambda key: "value" if key == 0 else key).assign(**added).reset_index(drop=True)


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
