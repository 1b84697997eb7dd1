"""Excel workbooks. A sheet becomes delimited text whose lines are its rows, and is then read like any other."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from kmtorch.core.errors import InputError, unknown
from kmtorch.io.sources import check_unpacked, expansion_limit
from kmtorch.ratings.formats.delimited import Delimited, EmptySource
from kmtorch.ratings.formats.layout import names_roles
from kmtorch.ratings.ids import id_text

_MAX_ROWS = 1 << 20  # Excel's own limit.
_HEADER_WITHIN = 12
_FAR = 200  # So many empty rows or columns part a stray cell from the table.


def sheet_as_text(content: bytes, name: str, sheet: str | None) -> tuple[Delimited, list[str]]:
    """The named ``sheet``, or else the only one that has cells, or the only one whose header names the columns.

    With it comes what to warn of.
    """
    import openpyxl

    limit = expansion_limit(len(content))
    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
        if archive is None or "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{name} is a document or an archive that cannot be read. Save the sheet as .xlsx or CSV.")
        check_unpacked(sum(entry.file_size for entry in archive.infolist()), limit, name)
        with warnings.catch_warnings(action="ignore"):  # They concern styles and other features that are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
            chosen = _chosen({each.title: each for each in book.worksheets}, name, sheet)
            table, place = _within_limit(_rows(chosen), limit, name), f"{name}, sheet {chosen.title}"
            strays = _take_strays(table)
            found = (
                [f"{place}: {len(strays):,} stray cell(s) far from the table are left out (first: {strays[0]})."]
                if strays
                else []
            )
            return Delimited(_as_csv(table, limit, name), place), found
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can raise almost any kind.
        raise InputError(f"{name} is a damaged workbook: {error}") from error


def _chosen(sheets: dict[str, Any], name: str, wanted: str | None) -> Any:
    if wanted is not None:
        if str(wanted) not in sheets:
            raise unknown(f"sheet of {name}", wanted, sheets)
        return sheets[str(wanted)]
    if len(sheets) == 1:
        return next(iter(sheets.values()))
    heads = {title: list(islice(filter(None, _rows(sheet)), _HEADER_WITHIN)) for title, sheet in sheets.items()}
    filled = [title for title, head in heads.items() if head]
    headed = [title for title in filled if any(names_roles(row, None) for row in heads[title])]
    if not filled:
        raise EmptySource(f"{name} is empty.")
    if len(headed or filled) > 1:
        raise InputError(f"{name} has the sheets {', '.join(headed or filled)}. Name one with the option member.")
    return sheets[(headed or filled)[0]]


def _rows(sheet: Any) -> Iterator[list[str]]:
    """Each row's cells, without the empty ones at its end."""
    sheet.reset_dimensions()  # Some programs state a wrong size.
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number == _MAX_ROWS:
            raise ValueError(f"it has more than {_MAX_ROWS:,} rows")
        cells = ["" if value is None else " ".join(id_text(value).splitlines()) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _within_limit(rows: Iterator[list[str]], limit: int, name: str) -> list[list[str]]:
    table, size = [], 0
    for cells in rows:
        if cells:
            size += len(cells) + sum(map(len, cells))
            check_unpacked(size, limit, name)
        table.append(cells)
    return table


def _take_strays(table: list[list[str]]) -> list[str]:
    """Take out the lone cells that lie far to the right of the table or far below it, and return their addresses."""
    from openpyxl.utils import get_column_letter

    filled = [number for number, cells in enumerate(table) if cells]
    ends_alone = {number for number in filled if len(table[number]) > _FAR and not any(table[number][-_FAR:-1])}
    width = max((len(table[number]) for number in filled if number not in ends_alone), default=0)
    strays = {number for number in ends_alone if width and len(table[number]) > width + _FAR}
    while len(filled) > 1 and filled[-1] - filled[-2] > _FAR and sum(map(bool, table[filled[-1]])) == 1:
        strays.add(filled.pop())
    addresses = []
    for number in sorted(strays):
        cells = table[number]
        addresses.append(f"{get_column_letter(len(cells))}{number + 1}")
        cells.pop()
        while cells and not cells[-1]:
            cells.pop()
    while table and not table[-1]:
        table.pop()
    return addresses


def _as_csv(table: list[list[str]], limit: int, name: str) -> bytes:
    """Rows of one width, without the empty columns to the left of the table."""
    width = max(map(len, table), default=0)
    check_unpacked(width * sum(map(bool, table)), limit, name)
    # A title may stand further left than the table, so rows of one cell do not count.
    starts = [next(k for k, cell in enumerate(cells) if cell) for cells in table if sum(map(bool, cells)) > 1]
    first = min(starts, default=0)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([*cells, *[""] * (width - len(cells))][first:] if cells else [] for cells in table)
    return text.getvalue().encode()
