"""Long tables in delimited text and in Parquet."""

import io
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.core.heap import host_memory
from kmtorch.io.pieces import Share
from kmtorch.io.sources import MAX_EXPANSION
from kmtorch.ratings.formats.delimited import SEPARATORS, Delimited, EmptySource
from kmtorch.ratings.formats.frames import MAX_ROWS, SAMPLE_ROWS, Context, Frame, Table, joined, plain, sample_of
from kmtorch.ratings.formats.layout import detect_layout
from kmtorch.ratings.inference.roles import ColumnChoice

_PARQUET_ROWS = 1 << 20
_BYTES_PER_ROW = 16  # Once it is read, at the least.
_ANY_FILE_MAY_TAKE = 1 << 30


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
        _check_size(count, source, name, share)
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
            return replace(table.framed(needed, columns, context), is_typed=True)

        framed(head, 0)  # This chooses the columns, so that no others are read.
        starts = [0, *accumulate(file.metadata.row_group(k).num_rows for k in range(file.num_row_groups))]
        groups = [k for k, (start, stop) in enumerate(pairwise(starts)) if share.has(start, stop, count)]
        first_row = starts[groups[0]] if groups else 0
        for batch in file.iter_batches(_PARQUET_ROWS, groups, list(fetched)) if groups else ():
            yield framed(batch, first_row)
            first_row += len(batch)
    except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise InputError(f"{name} is a damaged Parquet file: {error}") from error


def _check_size(rows: int, source: Any, name: str, share: Share) -> None:
    """Parquet packs a run of equal rows into a few bytes, so its size on disk says nothing of the memory it needs."""
    needed, size = rows * _BYTES_PER_ROW, source.seek(0, io.SEEK_END)
    if needed > max(_ANY_FILE_MAY_TAKE, MAX_EXPANSION * size):
        raise InputError(
            f"{name} has {rows:,} rows in {size:,} bytes, so it unpacks to more than the limit of "
            f"{MAX_EXPANSION} times its size. Merge its repeated rows into counts, or save fewer rows."
        )
    ours, memory = 2 * needed * (min(share.high, 1) - max(share.low, 0)), host_memory()
    if memory is not None and ours > memory:
        raise InputError(
            f"{name} has {rows:,} rows, which need about {ours / 1e9:.1f} GB, but this process may use "
            f"{memory / 1e9:.1f} GB. Train on a part of the rows, or on several machines."
        )


def _row(name: str, first_row: int, row: int) -> str:
    return f"{name}, row {first_row + row + 1}"
