"""Long tables in delimited text and in Parquet."""

from dataclasses import replace
from functools import partial

import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.ratings.delimited import SEPARATORS, Delimited, EmptySource
from kmtorch.ratings.frames import MAX_ROWS, SAMPLE_ROWS, Context, Frame, Table, plain, sample_of
from kmtorch.ratings.layout import detect_layout
from kmtorch.ratings.roles import ColumnChoice


def separator_note(text: Delimited) -> str:
    return f"{SEPARATORS.get(text.separator, repr(text.separator))}-separated"


def from_text(
    text: Delimited, needed: int, columns: ColumnChoice | None, header: bool | None, context: Context | None = None
) -> Frame:
    head = text.head()
    layout = detect_layout(head, text.name, needed, columns, header)
    rows = [record.cells for record in head if record.line >= layout.first_line]
    samples = [[row[k] for row in rows if k < len(row)] for k in layout.places]
    notes = [separator_note(text)]
    if layout.skipped:
        notes.append(f"{layout.skipped} title line{'s' * (layout.skipped > 1)} skipped")

    def fetch(places: dict[str, int]) -> dict[str, pa.ChunkedArray]:
        keys = len(places.keys() - {"timestamp"})
        return dict(
            zip(places, text.columns(layout.first_line, layout.widths, list(places.values()), keys), strict=True)
        )

    table = Table(text.name, layout.labels, layout.named, samples, fetch, partial(text.place, layout.first_line), notes)
    frame = table.framed(needed, columns, context)
    return replace(frame, doubts=[layout.doubt, *frame.doubts]) if layout.doubt else frame


def from_parquet(
    content: bytes, name: str, needed: int, columns: ColumnChoice | None, context: Context | None = None
) -> Frame:
    import pyarrow.parquet as parquet

    def fetch(places: dict[str, int]) -> dict[str, pa.ChunkedArray]:
        whole = file.read([names[k] for k in places.values()])
        return {role: plain(whole[names[k]]) for role, k in places.items()}

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        if file.metadata.num_rows > MAX_ROWS:
            raise InputError(f"{name} has more rows than the limit of {MAX_ROWS:,}.")
        names = [column for column in file.schema_arrow.names if not column.startswith("__index_level")]
        head = next(file.iter_batches(SAMPLE_ROWS), None)
        if head is None:
            raise EmptySource(f"{name} has no rows.")
        samples = [sample_of(head[column]) for column in names]
        table = Table(name, names, True, samples, fetch, lambda row: f"{name}, row {row + 1}", ["Parquet"])
        return table.framed(needed, columns, context)
    except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise InputError(f"{name} is a damaged Parquet file: {error}") from error
