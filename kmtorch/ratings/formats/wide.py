"""Matrices with one row per user and one column per item."""

from typing import Any

import numpy as np
import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.ratings.formats.delimited import Delimited
from kmtorch.ratings.formats.frames import Frame
from kmtorch.ratings.formats.tables import separator_note
from kmtorch.ratings.ids import id_text
from kmtorch.ratings.inference.cells import is_number
from kmtorch.ratings.inference.names import ROLES, role_of

_BLANKS = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "?", "-")


def _number(text: str) -> float:
    return float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-")) if is_number(text) else np.nan


def from_wide_text(text: Delimited, missing: Any, header: bool | None, id_column: bool | None) -> Frame:
    """Without a header, or without a column of ids, items or users are numbered from 1."""
    records = list(text.records())
    while len(records) > 1 and len(records[0].filled) == 1 < len(records[-1].cells) and _is_text(records[0].cells[0]):
        records.pop(0)
    if not records:
        raise InputError(f"{text.name} is empty.")
    width = len(records[0].cells)
    table = np.array([text.checked(record, (width, width))[:width] for record in records], dtype=object)
    order = np.arange(width)
    named = [k for k, cell in enumerate(table[0]) if (role_of(cell) or ("",))[0] == "user"]
    if len(named) == 1 and header is not False:  # A column that is named for the users holds their ids.
        order = np.r_[named, np.delete(order, named)]
        table = table[:, order]
    if id_column is None and table[-1, 0].lower() in ("total", "sum", "mean", "average"):
        raise InputError(
            f"{text.name}, line {records[-1].line}: {table[-1, 0]!r} looks like a summary row. "
            "Remove it, or set the option id_column if it is a user."
        )
    distinct = {cell: _number(cell) for cell in set(table.ravel().tolist())}
    mark = "" if missing is None else str(missing)
    blanks = {cell for cell, number in distinct.items() if cell in (*_BLANKS, mark) or number == _number(mark)}
    rated = ~np.frompyfunc(blanks.__contains__, 1, 1)(table).astype(bool)
    numbers = np.frompyfunc(distinct.get, 1, 1)(table).astype(float)
    words, notes = rated & np.isnan(numbers), [separator_note(text), "one row per user"]
    corner = not table[0, 0] or (role_of(table[0, 0]) or ("",))[0] == "user"
    labelled = corner and all(_are_labels(line) for line in (table[0, 1:], table[1:, 0]))
    if header is None:
        header = labelled or 2 * words[0, 1:].sum() >= max(width - 1, 1)
    top, left = int(header), 0
    if id_column or (id_column is None and (labelled or 2 * words[top:, 0].sum() > len(table) - top)):
        left = id_column = True
    elif id_column is None and width > 2 and np.array_equal(numbers[top:, 0], rated[top:, 1:].sum(1)):
        left = True
        notes.append("first column skipped: it counts each row's ratings")
    elif id_column is None and _are_labels(table[top:, 0]):
        others = numbers[top:, 1:][rated[top:, 1:]]
        if len(others) and np.nanmax(numbers[top:, 0], initial=-np.inf) > others.max():
            raise InputError(f"{text.name}: the first column could hold user ids or ratings. Set the option id_column.")
    rated[:top], rated[:, : int(left)] = False, False
    rows, columns = rated.nonzero()
    users = table[rows, 0] if id_column else rows + 1 - top
    items = table[0, columns] if header else columns + 1 - left
    cells = _by_role(users, items, table[rows, columns])
    return Frame(
        cells, lambda k: f"{text.name}, line {records[rows[k]].line}, column {order[columns[k]] + 1}", text.name, notes
    )


def _by_role(*columns: np.ndarray) -> dict[str, pa.ChunkedArray]:
    return {role: pa.chunked_array([pa.array(column)]) for role, column in zip(ROLES, columns, strict=False)}


def _is_text(cell: str) -> bool:
    return not is_number(cell) and cell not in _BLANKS


def _are_labels(cells: np.ndarray) -> bool:
    """Whether the cells are distinct, and each is text or a whole number."""
    return len(set(cells)) == len(cells) > 0 and all(_is_text(cell) or cell.isdigit() for cell in cells)


def from_wide_array(source: Any, missing: Any) -> Frame:
    """A DataFrame brings its labels. An array's ids are its indices, from 0."""
    name = f"the {type(source).__name__}"
    try:
        matrix = np.asarray(source, dtype=float)
        mark = np.nan if missing is None else float(missing)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} and its missing-value mark must be numbers: {error}") from error
    if matrix.ndim != 2:
        raise InputError(f"a wide matrix has two dimensions, but {name} has {matrix.ndim}.")
    rows, columns = (~np.isnan(matrix) & (matrix != mark)).nonzero()
    users, items = rows, columns
    if hasattr(source, "columns") and hasattr(source, "index"):
        users, items = (np.array([id_text(label) for label in axis]) for axis in (source.index, source.columns))
        users, items = users[rows], items[columns]
    cells = _by_role(users, items, matrix[rows, columns])
    return Frame(cells, lambda k: f"{name}, row {rows[k]}, column {columns[k]}", name, ["one row per user"])
