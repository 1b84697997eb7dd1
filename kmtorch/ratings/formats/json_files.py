"""JSON Lines and JSON arrays of records. The file is read as a stream, and only the chosen fields are kept."""

import io
import json
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.io.sources import marked_encoding
from kmtorch.ratings.formats.delimited import MAX_LINE, EmptySource
from kmtorch.ratings.formats.frames import SAMPLE_ROWS, Context, Frame, Table
from kmtorch.ratings.formats.nested import flattened, path_to_items
from kmtorch.ratings.ids import id_text
from kmtorch.ratings.inference.cells import as_text
from kmtorch.ratings.inference.roles import ColumnChoice

_START = re.compile(r"\s*(\{\s*[\"'}]|\[\s*(\{|\[|\]\s*$|[\"\d][^\n]*\]\s*\n\s*\[))")
_REMARKS = re.compile(r"\A(\s*(#|//|```).*\n)*")  # JSON allows none, but such a file must not be taken for CSV.
_ARRAY = re.compile(r"\s*\[(?=\s*[\[\]{])")
_GAP = re.compile(r"[\s,]*")
_BATCH = 1 << 12


def is_json(start: bytes) -> bool:
    """Whether a file with these first bytes holds JSON records."""
    text = start.decode(marked_encoding(start) or "utf-8-sig", "ignore")
    return _START.match(_REMARKS.sub("", text, 1)) is not None


def from_json(
    stream: io.BufferedReader,
    name: str,
    encoding: str | None,
    needed: int,
    columns: ColumnChoice | None,
    context: Context,
) -> Frame:
    records = json_records(_decoded(stream, name, encoding), name)
    head = list(islice(records, SAMPLE_ROWS))
    if not head:
        raise EmptySource(f"{name} has no records.")
    notes = ["JSON"]
    if path := path_to_items([record for _, record in head]):
        records = ((line, each) for line, record in chain(head, records) for each in flattened(record, path))
        head = list(islice(records, SAMPLE_ROWS))
        notes.append(f"a row for each of the {path[-1]!r}")
    named = isinstance(head[0][1], dict)
    keys = list(dict.fromkeys(key for _, record in head for key in _fields(record)))
    if len(head) == 1 and sum(not isinstance(value, dict | list) for value in _fields(head[0][1]).values()) < 2:
        raise InputError(
            f"{name} is one JSON value with others nested in it. Save a record for each rating, "
            "as pandas does with orient='records'."
        )
    lines = array("q")

    def fetch(places: dict[str, int]) -> dict[str, pa.ChunkedArray]:
        chunks: dict[str, list[pa.Array]] = {role: [] for role in places}
        wanted = [keys[place] for place in places.values()]
        rows = ((line, *map(_fields(record).get, wanted)) for line, record in chain(head, records))
        while batch := list(islice(rows, _BATCH)):
            numbers, *cells = zip(*batch, strict=True)
            lines.extend(numbers)
            for role, values in zip(places, cells, strict=True):
                chunks[role].append(_texts(values))
        return {role: pa.chunked_array(parts) for role, parts in chunks.items()}

    names = [str(key) if named else f"column {k + 1}" for k, key in enumerate(keys)]
    samples = [[_text(_fields(record).get(key)) or "" for _, record in head] for key in keys]
    table = Table(name, names, named, samples, fetch, lambda row: f"{name}, line {lines[row]}", notes)
    return table.framed(needed, columns, context)


def _fields(record: dict[Any, Any] | list[Any]) -> dict[Any, Any]:
    return record if isinstance(record, dict) else dict(enumerate(record))


def _text(value: Any) -> str | None:
    """A list or an object in place of a value counts as missing, and so does NaN."""
    if value is None or isinstance(value, dict | list) or value != value:
        return None
    return id_text(value).encode(errors="backslashreplace").decode()


def _texts(values: tuple[Any, ...]) -> pa.Array:
    kinds = set(map(type, values))
    if kinds in ({str}, {int}):
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return as_text(pa.array(values))
    return pa.array([_text(value) for value in values], pa.string())


def _decoded(stream: io.BufferedReader, name: str, encoding: str | None) -> Iterator[str]:
    """The text, in blocks."""
    found = encoding or marked_encoding(stream.peek(4096)) or "utf-8-sig"
    try:
        with io.TextIOWrapper(stream, found) as text:
            while block := text.read(MAX_LINE):
                yield block
    except LookupError:
        raise InputError(f"unknown encoding {found!r}. Examples: utf-8, cp1252, cp1251, gbk.") from None
    except UnicodeError:
        raise InputError(
            f"{name} is not valid {found.removesuffix('-sig')}. Save it as UTF-8, or set the option encoding."
        ) from None


def json_records(blocks: Iterator[str], name: str) -> Iterator[tuple[int, Any]]:
    """Each object or row, with the line on which it starts. They may stand in one array, or one after another."""
    decode = json.JSONDecoder().raw_decode
    text = next(blocks, "")
    opening = _ARRAY.match(text)
    open_array = opening is not None
    start = opening.end() if opening else 0
    line = 1 + text.count("\n", 0, start)
    ended = False
    while True:
        if not ended and len(text) - start < MAX_LINE:  # Any record within the limit is then whole.
            block = next(blocks, "")
            text, start, ended = text[start:] + block, 0, not block
        gap = _GAP.match(text, start)
        assert gap is not None
        if gap.end() > start:
            line += text.count("\n", start, gap.end())
            start = gap.end()
            if not ended and len(text) - start < MAX_LINE:
                continue
        if start == len(text):
            break
        if open_array and text[start] == "]":
            open_array, start = False, start + 1
            continue
        try:
            record, end = decode(text, start)
        except (ValueError, RecursionError) as error:
            fault = getattr(error, "msg", "a number that is too long, or nesting that is too deep")
            size = "" if ended else f", or is longer than the limit of {MAX_LINE:,} characters"
            raise InputError(f"{name}, line {line}: the record is not valid JSON ({fault}){size}.") from None
        if not isinstance(record, dict | list):
            raise InputError(f"{name}, line {line}: expected a record, but found {text[start:end][:60]}.")
        yield line, record
        line += text.count("\n", start, end)
        start = end
    if open_array:
        raise InputError(f"{name} is cut short: its array is never closed.")
