"""A table of numbers in a text file, as spreadsheets, MATLAB and pandas write it."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.io.headers import Evidence, HeaderSniffer
from kmtorch.io.sources import read_bytes, to_utf8

_SEPARATORS = "\t;,|"
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_SNIFFED_LINES = 50


@dataclass(frozen=True)
class NumberTable:
    """The file ``name``, with its ``header`` if it has one, its ``cells`` as text, and the ``lines`` of their rows."""

    name: str
    header: list[str] | None
    cells: list[list[str]]
    lines: list[int]

    @property
    def width(self) -> int:
        return len(self.cells[0])

    def is_numeric(self, column: int) -> bool:
        """Whether most of the column is numbers."""
        return 2 * sum(_number(row[column]) is not None for row in self.cells) > len(self.cells)

    def numbers(self, columns: list[int]) -> NDArray[np.float64]:
        """Those columns (rows, columns), with NaN for a missing value."""
        table = np.empty((len(self.cells), len(columns)))
        for numbers, row, line in zip(table, self.cells, self.lines, strict=True):
            for place, column in enumerate(columns):
                number = _number(row[column])
                if number is None:
                    raise InputError(f"{self.name}, line {line}, column {column + 1}: {row[column]!r} is not a number.")
                numbers[place] = number
        return table


def _number(cell: str) -> float | None:
    """A comma that is left in a cell is a decimal mark."""
    if cell.lower() in _MISSING:
        return np.nan
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def _is_number(cell: str) -> bool:
    return _number(cell) is not None


def read_number_table(path: Path) -> NumberTable:
    """Comments, empty rows and columns, and titles above the table are left out."""
    content, name = read_bytes(path)
    rows = _rows(to_utf8(content, name)[0].decode(), name)
    if not rows:
        raise InputError(f"{name} holds no table of numbers.")
    sniffer = HeaderSniffer(_is_number, title_cells=len(rows[-1][1]) - 2, first_numbers=(0, 1))
    del rows[: sniffer.start([row for _, row in rows])]
    width = max(len(row) for _, row in rows)
    used = [column for column in range(width) if any(column < len(row) and row[column] for _, row in rows)]
    for line, row in rows:
        if len(row) <= used[-1]:
            raise InputError(f"{name}, line {line}: there are {len(row)} columns, where others have {used[-1] + 1}.")
    cells = [[row[column] for column in used] for _, row in rows]
    lines = [line for line, _ in rows]
    if sniffer.evidence(cells[0], cells[1:2]) is Evidence.NUMBERING or sniffer.words_above_numbers(
        cells[0], cells[1:2]
    ):
        return NumberTable(name, cells[0], cells[1:], lines[1:])
    return NumberTable(name, None, cells, lines)


def _rows(text: str, name: str) -> list[tuple[int, list[str]]]:
    """Each row that holds anything, with its line."""
    lines = io.StringIO(text, newline=None).read().split("\n")
    sample = [line for line in lines if line.strip() and line[0] not in "#%"][-_SNIFFED_LINES:]
    separator = next((mark for mark in _SEPARATORS if 2 * sum(mark in line for line in sample) > len(sample)), " ")
    rows = []
    for number, line in enumerate(lines, 1):
        if line.startswith(("#", "%", "sep=")):
            continue
        try:
            cells = next(
                csv.reader([line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True), []
            )
        except csv.Error as error:
            raise InputError(f"{name}, line {number}: {error}.") from None
        if any(cell.strip() for cell in cells):
            rows.append((number, [cell.strip() for cell in cells]))
    return rows
