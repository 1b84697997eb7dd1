"""Long tables in delimited text and in Parquet."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.io.pieces import Share
from kmtorch.ratings.formats.delimited import SEPARATORS, Delimited, EmptySource
from kmtorch.ratings.formats.frames import MAX_ROWS, SAMPLE_ROWS, Context, Frame, Table, joined, plain, sample_of
from kmtorch.ratings.formats.layout import detect_layout
from kmtorch.ratings.inference.roles import ColumnChoice

_PARQUET_ROWS = 1 << 20


def separator_note(text: Delimited) -> str:
    return f"{SEPARATORS.get(text.separator, repr(text.separator))}-separated"


def from_text(
    text: Delimited,
    needed: int,
    columns: ColumnChoice | None,
    header: bool | None,
    context: Context | None = None,
    later: Delimited | None = None,
) -> Frame:
    """The rows of ``text``. With ``later``, it only shows the layout, and the rows are those of that later piece."""
    head = text.head()
    layout = detect_layout(head, text.name, needed, columns, header)
    rows = [record.cells for record in head if record.line >= layout.first_line]
    samples = [[row[k] for row in rows if k < len(row)] for k in layout.places]
    notes = [separator_note(text)]
    if layout.skipped:
        notes.append(f"{layout.skipped} title line{'s' * (layout.skipped > 1)} skipped")
    body, first_line = (text, layout.first_line) if later is None else (later, 1)

    def fetch(places: dict[str, int]) -> dict[str, pa.ChunkedArray]:
        keys = len(places.keys() - {"timestamp"})
        return dict(zip(places, body.columns(first_line, layout.widths, list(places.values()), keys), strict=True))

    table = Table(text.name, layout.labels, layout.named, samples, fetch, partial(body.place, first_line), notes)
    frame = replace(table.framed(needed, columns, context), skipped=layout.skipped)
    return replace(frame, warnings=[layout.warning, *frame.warnings]) if layout.warning else frame


def from_parquet(
    content: bytes, name: str, needed: int, columns: ColumnChoice | None, context: Context | None = None
) -> Frame:
    return joined(list(parquet_frames(pa.BufferReader(content), name, needed, columns, context, Share())))


def parquet_frames(
    source: Any, name: str, needed: int, columns: ColumnChoice | None, context: Context | None, share: Share
) -> Iterator[Frame]:
    """The row groups in the ``share``, a batch of rows at a time."""
    import pyarrow.parquet as parquet

    try:
        file = parquet.ParquetFile(source)
        count = file.metadata.num_rows
        if count > MAX_ROWS:
            raise InputError(f"{name} has more rows than the limit of {MAX_ROWS:,}.")
        names = [column for column in file.schema_arrow.names if not column.startswith("__index_level")]
        head = next(file.iter_batches(SAMPLE_ROWS), None)
        if head is None:
            raise EmptySource(f"{name} has no rows.")
        samples = [sample_of(head[column]) for column in names]
        fetched: list[str] = []

        def framed(batch: pa.RecordBatch, first_row: int) -> Frame:
            def fetch(places: dict[str, int]) -> dict[str, pa.ChunkedArray]:
                fetched[:] = [names[k] for k in places.values()]
                return {role: plain(pa.chunked_array([batch[names[k]]])) for role, k in places.items()}

            table = Table(name, names, True, samples, fetch, partial(_row, name, first_row), ["Parquet"])
            return table.framed(needed, columns, context)

        framed(head, 0)  # This chooses the columns, so that no others are read.
        starts = [0, *accumulate(file.metadata.row_group(k).num_rows for k in range(file.num_row_groups))]
        groups = [k for k, (start, stop) in enumerate(pairwise(starts)) if share.has(start, stop, count)]
        first_row = starts[groups[0]] if groups else 0
        for batch in file.iter_batches(_PARQUET_ROWS, groups, list(fetched)) if groups else ():
            yield framed(batch, first_row)
            first_row += len(batch)
    except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise InputError(f"{name} is a damaged Parquet file: {error}") from error


def _row(name: str, first_row: int, row: int) -> str:
    return f"{name}, row {first_row + row + 1}"
