"""Splitting delimited text into cells: Arrow for a regular file, and line by line for any other."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from kmtorch.core.errors import InputError
from kmtorch.io.headers import filled
from kmtorch.ratings.inference.cells import is_number

MAX_LINE = 1 << 20
SEPARATORS = {"::": "'::'", "\t": "tab", ";": "semicolon", ",": "comma", "|": "'|'", " ": "space"}

_SAMPLE = 60
_STAND_IN = "\x1f"  # Takes the place of a separator of several characters.
_TEXT = pa.dictionary(pa.int32(), pa.string())


class EmptySource(InputError):
    """A source with no rows. Among several parts, it is passed over."""


@dataclass(frozen=True)
class Record:
    """A row that is not blank: its first and last line, counted from 1, and its cells without padding."""

    line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        """The cells, without the empty ones at the end."""
        return list(filled(self.cells))


def _has_numbers(lines: list[str], place: int) -> bool:
    """Whether, split at spaces, most lines have a number as cell number ``place``, counted from 1."""
    return 2 * sum(is_number("".join(line.split()[place - 1 : place])) for line in lines) >= len(lines)


def _has_empty_cells(column: pa.ChunkedArray) -> bool:
    return bool(pc.any(pc.equal(pc.utf8_trim_whitespace(column.chunk(0).dictionary), "")).as_py())


@dataclass(frozen=True)
class Delimited:
    """UTF-8 ``content`` with a known separator. Messages count the ``lines_before`` it in its file."""

    content: bytes
    name: str
    separator: str = ","
    quoted: bool = True
    lines_before: int = 0

    @classmethod
    def sniff(cls, content: bytes, name: str, width: int, separator: str | None = None) -> "Delimited":
        """Choose the separator that gives most of the first rows the same number of cells, at least ``width``."""
        if separator is not None:
            separator = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}.get(
                separator, separator
            )
            if not separator or set(separator) & set('"\r\n'):
                raise InputError(f"{separator!r} cannot be a separator.")
            return cls(content, name, separator)
        lines = list(islice((line for line in cls(content, name).lines() if line.strip(" \t\r\n,;")), _SAMPLE))
        lines = [line for line in lines if not line.startswith("#")] or lines
        if not lines:
            raise EmptySource(f"{name} is empty.")

        def score(candidate: str) -> tuple[bool, float, int]:
            bare = (re.sub(r'"[^"]*"', "_", line) for line in lines)
            counts = [len(line.split(None if candidate == " " else candidate)) for line in bare]
            share = max(Counter(n for n in counts if n >= width).values(), default=0) / len(lines)
            # Padding and titles hold spaces too, so a space counts only where nothing else will do.
            return candidate != " " and share >= 0.5, share, max(counts) > 1 if not share else 0

        best = max(SEPARATORS, key=score)
        fits = score(best)[1] >= 0.5
        if width > 2 and (not fits or (best == " " and not _has_numbers(lines, width))):
            pairs = cls.sniff(content, name, 2)  # A log may have two columns, whose names may hold spaces.
            if 2 * sum(len(record.filled) == 2 for record in pairs.head()) > len(lines):
                return pairs
        return cls(content, name, best)

    def _line(self, number: int) -> str:
        return f"{self.name}, line {self.lines_before + number}"

    def lines(self) -> Iterator[str]:
        """The lines as they are, each within the limit."""
        text = io.TextIOWrapper(io.BytesIO(self.content), encoding="utf-8", newline="")
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), 1):
            if len(line) > MAX_LINE:
                raise InputError(f"{self._line(number)}: longer than the limit of {MAX_LINE:,} characters.")
            yield line

    @property
    def _delimiter(self) -> str:
        return self.separator if len(self.separator.encode()) == 1 else _STAND_IN

    def records(self, from_line: int = 1) -> Iterator[Record]:
        """The rows from line ``from_line`` on."""
        pending: list[str] = []
        delimiter, first = self._delimiter, from_line

        def lines() -> Iterator[str]:
            for line in islice(self.lines(), from_line - 1, None):
                line = line.replace("\t", " ").strip() if delimiter == " " else line.replace(self.separator, delimiter)
                pending.append(line.rstrip("\r\n") + "\n")
                yield pending[-1]

        quoting = csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE
        dialect = {"delimiter": delimiter, "skipinitialspace": True, "quoting": quoting}
        try:
            for cells in csv.reader(lines(), **dialect):  # type: ignore[arg-type]
                if len(pending) > 1:  # A stray quote must not swallow the rows after it.
                    list(csv.reader(pending, strict=True, **dialect))  # type: ignore[arg-type]
                cells = [cell.strip() for cell in cells]
                if any(cells):
                    yield Record(first, first + len(pending) - 1, cells)
                first += len(pending)
                pending.clear()
        except csv.Error as error:
            raise InputError(
                f"{self._line(first)}: a quote is never closed, or a cell is too long ({error})."
            ) from error

    def head(self) -> list[Record]:
        """The first rows."""
        records = list(islice(self.records(), _SAMPLE))
        if not records:
            raise EmptySource(f"{self.name} is empty.")
        return records

    def unquoted(self) -> "Delimited":
        """The same text, with quotes as ordinary characters."""
        return replace(self, quoted=False)

    def place(self, from_line: int, row: int) -> str:
        """Where row number ``row`` of ``columns(from_line, ...)`` stands."""
        return self._line(next(islice(self.records(from_line), row, None)).line)

    def columns(
        self, from_line: int, widths: tuple[int, int], wanted: Sequence[int], keys: int
    ) -> list[pa.ChunkedArray]:
        """The ``wanted`` columns, as text. The first ``keys`` of them have few distinct values.

        A row has at least ``widths[0]`` cells, and any beyond ``widths[1]`` are empty.
        """
        return self._with_arrow(from_line, widths[1], wanted, keys) or self._line_by_line(from_line, widths, wanted)

    def _with_arrow(self, from_line: int, width: int, wanted: Sequence[int], keys: int) -> list[pa.ChunkedArray] | None:
        start = sum(len(line.encode()) for line in islice(self.lines(), from_line - 1))
        content, delimiter, gaps = self.content, self._delimiter, []
        has_quotes = b'"' in content
        if has_quotes and (not self.quoted or self._delimiter != self.separator or self._pads_quotes(start)):
            return None
        if self.separator == "::":  # To Arrow, these are single colons with an empty column in between.
            delimiter, gaps = ":", list(range(1, 2 * width - 1, 2))
            width, wanted = 2 * width - 1, [2 * k for k in wanted]
        elif delimiter != self.separator or (delimiter == " " and b"\t" in content):
            return None
        block = max(MAX_LINE, len(content) // 32)  # Each block has its own dictionary of ids, so few are best.
        types = {str(k): _TEXT if place < keys else pa.string() for place, k in enumerate(wanted)}
        types |= {str(k): pa.null() for k in gaps}
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(pa.py_buffer(content).slice(start)),
                arrow_csv.ReadOptions(column_names=[str(k) for k in range(width)], block_size=block),
                arrow_csv.ParseOptions(delimiter=delimiter, quote_char='"' if has_quotes else False),
                arrow_csv.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=[""], check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        if has_quotes and len(table) != content.rstrip().count(b"\n" if b"\n" in content else b"\r", start) + 1:
            return None
        columns = [table[str(k)].unify_dictionaries() if n < keys else table[str(k)] for n, k in enumerate(wanted)]
        # A row of empty cells must be skipped, which Arrow does not do.
        may_have_blank_rows = not len(table) or all(map(_has_empty_cells, columns[:keys]))
        return None if may_have_blank_rows else columns

    def _pads_quotes(self, start: int) -> bool:
        """Whether a space stands before a cell's opening quote, which Arrow would then take as text."""
        if self.separator == " " or self.content.find(b' "', start) < 0:
            return self.content.find(b' "', start) >= 0
        padded = re.compile(b"[\n\r" + re.escape(self.separator.encode()) + b'] +"(?!")')
        return padded.search(self.content, max(start - 1, 0)) is not None or self.content.startswith(b" ", start)

    def _line_by_line(self, from_line: int, widths: tuple[int, int], wanted: Sequence[int]) -> list[pa.ChunkedArray]:
        chunks: list[list[pa.Array]] = [[] for _ in wanted]
        rows = (self.checked(record, widths) for record in self.records(from_line))
        while block := list(islice(rows, 1 << 14)):
            for chunk, k in zip(chunks, wanted, strict=True):
                chunk.append(pa.array([cells[k] for cells in block], pa.string()))
        return [pa.chunked_array(chunk, pa.string()) for chunk in chunks]

    def checked(self, record: Record, widths: tuple[int, int]) -> list[str]:
        """The record's cells, if their number is right."""
        cells = record.cells
        if len(cells) < widths[0] or any(cells[widths[1] :]):
            raise InputError(
                f"{self._line(record.line)}: expected {widths[0]} fields but found {len(record.filled)}: "
                f"{self.separator.join(cells)[:120]!r}."
            )
        return cells
