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


def sheet_as_text(content: bytes, name: str, sheet: str | None) -> Delimited:
    """The named ``sheet``, or else the only one that has cells, or the only one whose header names the columns."""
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
            return Delimited(_as_csv(_rows(chosen), limit, name), f"{name}, sheet {chosen.title}")
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can raise almost any kind.
        raise InputError(f"{name} is a damaged workbook: {error}") from error


def _chosen(sheets: dict[str, Any], name: str, wanted: str | None) -> Any:
    if wanted is not None:
        if str(wanted) not in sheets:
            raise unknown(f"sheet of {name}", wanted, sheets)
        return sheets[str(wanted)]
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


def _as_csv(rows: Iterator[list[str]], limit: int, name: str) -> bytes:
    """Rows of one width, without the empty columns to the left of the table."""
    table, size = [], 0
    for cells in rows:
        size += len(cells) + sum(map(len, cells))
        check_unpacked(size, limit, name)
        table.append(cells)
    width = max(map(len, table), default=0)
    check_unpacked(size + width * sum(map(bool, table)), limit, name)
    # A title may stand further left than the table, so rows of one cell do not count.
    starts = [next(k for k, cell in enumerate(cells) if cell) for cells in table if sum(map(bool, cells)) > 1]
    first = min(starts, default=0)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([*cells, *[""] * (width - len(cells))][first:] if cells else [] for cells in table)
    return text.getvalue().encode()
