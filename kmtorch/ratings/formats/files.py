"""Reading one file in the format that its content shows, whatever its name says, and a large one in pieces."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from kmtorch.core.errors import InputError
from kmtorch.io import pieces
from kmtorch.io.pieces import Share
from kmtorch.io.sources import marked_encoding, opened, read_all, to_utf8
from kmtorch.ratings.formats.delimited import EmptySource
from kmtorch.ratings.formats.frames import Context, Frame
from kmtorch.ratings.formats.table import Binary, Cutting, Parse, Request, Streamed, Text, recognised
from kmtorch.ratings.options import ReadOptions

RATING_FILES = ("ratings.csv", "ratings.dat", "u.data")

_HEAD = 2 << 20  # So much of a large file shows its layout.


@dataclass(frozen=True)
class RatingFile:
    """One file, or the one file of an archive or a folder. ``constants`` are columns that its path gives it.

    Its frames keep none of its bytes. To name a row in a message, they read it again.
    """

    path: Path
    options: ReadOptions
    constants: Mapping[str, str]

    @property
    def _is_pipe(self) -> bool:
        return not (self.path.is_file() or self.path.is_dir())

    def frames(self, share: Share) -> Iterator[Frame]:
        """The rows in the ``share``. A file that cannot be cut goes whole to the rank that has its middle."""
        options = self.options
        with opened(self.path, options.member, RATING_FILES) as (stream, name):
            if not stream.seekable():
                if not share.has():
                    return
                share = Share()
            request = Request(name, options, Context.of(options, self.constants))
            records = recognised(Streamed, stream.peek(4096), request)
            if records is None:
                yield from self._content_frames(stream, request, share)
            elif options.wide or options.lists or options.baskets:
                raise InputError(
                    f"{name} is {records.name}, which must have one rating in each row. "
                    "Leave out wide, lists and baskets."
                )
            else:
                yield from records.read(stream, request, share)

    def _content_frames(self, stream: io.BufferedReader, request: Request, share: Share) -> Iterator[Frame]:
        name = request.name
        start = stream.read(pieces.PIECE)
        is_large = bool(stream.peek(1))
        cutting = _cutting(start[:_HEAD], request) if is_large and not self._is_pipe else None
        if cutting is None:
            if share.has():
                content = read_all(stream, name, start) if is_large else start
                frame = _whole(content, request)
                again = partial(self._again, lambda content, _: _whole(content, request), 0, len(content))
                yield frame if self._is_pipe else _placed_by(again, frame)
            return
        for offset, content in pieces.pieces(stream, name, start, cutting.cut, share):
            parse = partial(_decoded, cutting.later if offset else cutting.first, request)
            again = partial(self._again, parse, offset, len(content))
            try:
                frame = parse(content, 0)
            except EmptySource:
                continue
            except InputError:
                frame = again()  # It fails again, and this time names the line in the whole file.
            yield _placed_by(again, frame)

    def _again(self, parse: Parse, offset: int, length: int) -> Frame:
        with opened(self.path, self.options.member, RATING_FILES) as (stream, _):
            return parse(*pieces.piece_at(stream, offset, length))


def _text_format(text: bytes, request: Request) -> Text:
    found = recognised(Text, text, request)
    assert found is not None
    return found


def _cutting(head: bytes, request: Request) -> Cutting | None:
    """For a format that can be cut, in an encoding that leaves ASCII as it is."""
    encoding = request.options.encoding
    head = head[: head.rfind(b"\n") + 1]
    if not head or recognised(Binary, head, request) or marked_encoding(head) or not _keeps_ascii(encoding):
        return None
    head = to_utf8(head, request.name, encoding)[0]
    cutting = _text_format(head, request).cutting
    return None if cutting is None else cutting(head, request)


def _whole(content: bytes, request: Request) -> Frame:
    if binary := recognised(Binary, content, request):
        return binary.read(content, request)
    return _decoded(lambda text, _: _text_format(text, request).read(text, request), request, content, 0)


def _decoded(parse: Parse, request: Request, content: bytes, lines_before: int) -> Frame:
    text, encoding = to_utf8(content, request.name, request.options.encoding, lines_before)
    return replace(parse(text, lines_before), encoding="" if encoding == "utf-8" and text.isascii() else encoding)


def _keeps_ascii(encoding: str | None) -> bool:
    with suppress(LookupError):
        return '\n,"'.encode(encoding or "utf-8").endswith(b'\n,"')
    return False


def _placed_by(again: Callable[[], Frame], frame: Frame) -> Frame:
    return replace(frame, place=lambda row: again().place(row))
