"""The table of file formats: how each is recognised by its content, and how it is read.

To add a format, write its reader and give it a row in ``FORMATS``.
"""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.io.pieces import Cut, Share, after_whole_rows
from kmtorch.io.sources import is_workbook
from kmtorch.ratings.formats import text_layouts
from kmtorch.ratings.formats.delimited import Delimited
from kmtorch.ratings.formats.frames import Context, Frame
from kmtorch.ratings.formats.json_files import from_json, is_json
from kmtorch.ratings.formats.tables import from_text, parquet_frames
from kmtorch.ratings.formats.wide import from_wide_text
from kmtorch.ratings.formats.workbooks import sheet_as_text
from kmtorch.ratings.options import ReadOptions

# From UTF-8 text, and the number of lines before it in its file, to its frame.
Parse = Callable[[bytes, int], Frame]


class Request(NamedTuple):
    """The file's ``name`` for messages, the user's ``options``, and what is known of its table from outside."""

    name: str
    options: ReadOptions
    context: Context


class Cutting(NamedTuple):
    """Where a large file may be cut, and how its ``first`` piece and a ``later`` one are read."""

    cut: Cut
    first: Parse
    later: Parse


@dataclass(frozen=True)
class Format:
    """``recognises`` is given the start of a file."""

    name: str
    recognises: Callable[[bytes, Request], bool]


@dataclass(frozen=True)
class Streamed(Format):
    """Records whose reader takes the open file, and gives the frames of a rank's share."""

    read: Callable[[io.BufferedReader, Request, Share], Iterator[Frame]]


@dataclass(frozen=True)
class Binary(Format):
    """A file that is read whole, as bytes."""

    read: Callable[[bytes, Request], Frame]


@dataclass(frozen=True)
class Text(Format):
    """Text, which its functions get in UTF-8. With ``cutting``, a large file is read a piece at a time."""

    read: Callable[[bytes, Request], Frame]
    cutting: Callable[[bytes, Request], Cutting] | None = None


def _is_json(start: bytes, request: Request) -> bool:
    return request.options.separator is None and is_json(start)


def _json(stream: io.BufferedReader, request: Request, share: Share) -> Iterator[Frame]:
    name, options, context = request
    if share.has():
        yield from_json(stream, name, options.encoding, options.needed, options.columns, context)


def _parquet(stream: io.BufferedReader, request: Request, share: Share) -> Iterator[Frame]:
    name, options, context = request
    source = stream if stream.seekable() else pa.BufferReader(stream.read())
    return parquet_frames(source, name, options.needed, options.columns, context, share)


def _workbook(content: bytes, request: Request) -> Frame:
    text, warnings = sheet_as_text(content, request.name, request.options.member)
    frame = _from_table(text, request)
    return replace(frame, notes=["workbook", *frame.notes[1:]], warnings=warnings + frame.warnings)


def _netflix_cutting(head: bytes, request: Request) -> Cutting:
    def parse(content: bytes, lines_before: int) -> Frame:
        return text_layouts.from_netflix(content, request.name, lines_before)

    return Cutting(text_layouts.NETFLIX_CUT, parse, parse)


def _is_undecided(options: ReadOptions) -> bool:
    return options.lists is None and options.columns is None and not (options.wide or options.header or options.events)


def _has_baskets(start: bytes, request: Request) -> bool:
    """A file that only looks like baskets is refused, since it could also be a table with faults."""
    name, options, _ = request
    if (
        not options.baskets
        and _is_undecided(options)
        and text_layouts.look_like_baskets(start, name, options.separator)
    ):
        raise InputError(
            f"{name} seems to list one basket's items on each line. If so, set the option baskets (data.baskets=true). "
            "If each line starts with a user, set the option lists."
        )
    return options.baskets


def _baskets(content: bytes, request: Request) -> Frame:
    return text_layouts.from_baskets(content, request.name, request.options.separator, request.options.header)


def _has_lists(start: bytes, request: Request) -> bool:
    name, options, _ = request
    return bool(options.lists) or (_is_undecided(options) and text_layouts.are_lists(start, name, options.separator))


def _lists(content: bytes, request: Request) -> Frame:
    return text_layouts.from_lists(content, request.name, request.options.separator, request.options.header)


def _sniffed(content: bytes, request: Request) -> Delimited:
    name, options, _ = request
    return Delimited.sniff(content, name, 2 if options.wide else options.needed, options.separator)


def _delimited(content: bytes, request: Request) -> Frame:
    return _from_table(_sniffed(content, request), request)


def _from_table(text: Delimited, request: Request) -> Frame:
    _, options, context = request
    if options.wide:
        return from_wide_text(text, options.missing, options.header, options.id_column)
    if options.lists:
        return text_layouts.from_lists(text.content, text.name, text.separator, options.header)
    if options.baskets:
        return text_layouts.from_baskets(text.content, text.name, text.separator, options.header)
    return from_text(text, options.needed, options.columns, options.header, context)


def _delimited_cutting(head: bytes, request: Request) -> Cutting:
    _, options, context = request
    text = _sniffed(head, request)

    def first(content: bytes, lines_before: int) -> Frame:
        return _from_table(replace(text, content=content), request)

    def later(content: bytes, lines_before: int) -> Frame:
        body = replace(text, content=content, lines_before=lines_before)
        return from_text(text, options.needed, options.columns, options.header, context, body)

    return Cutting(partial(after_whole_rows, text.separator), first, later)


# The first row that recognises a file reads it.
FORMATS: tuple[Format, ...] = (
    Streamed("JSON", _is_json, _json),
    Streamed("Parquet", lambda start, _: start.startswith(b"PAR1") and b"\0" in start, _parquet),
    Binary("a workbook", lambda start, _: is_workbook(start), _workbook),
    Text(
        "Matrix Market",
        lambda start, _: text_layouts.is_matrix_market(start),
        lambda content, request: text_layouts.from_matrix_market(content, request.name),
    ),
    Text(
        "the Netflix Prize layout",
        lambda start, _: text_layouts.is_netflix(start),
        lambda content, request: text_layouts.from_netflix(content, request.name),
        _netflix_cutting,
    ),
    Text("baskets", _has_baskets, _baskets),
    Text("lists of items", _has_lists, _lists),
    Text("a wide matrix", lambda _, request: request.options.wide, _delimited),
    Text("delimited text", lambda *_: True, _delimited, _delimited_cutting),
)

Kind = TypeVar("Kind", bound=Format)


def recognised(kind: type[Kind], start: bytes, request: Request) -> Kind | None:
    """The first format of that ``kind`` that recognises the ``start`` of a file. All text has one."""
    return next((row for row in FORMATS if isinstance(row, kind) and row.recognises(start, request)), None)
