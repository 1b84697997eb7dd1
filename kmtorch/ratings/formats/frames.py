"""A long table, or a piece of one, with its columns chosen, before their cells are interpreted."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.ratings.inference.cells import Place, as_text
from kmtorch.ratings.inference.names import ROLES
from kmtorch.ratings.inference.roles import ColumnChoice, Sample, assign_roles
from kmtorch.ratings.options import ReadOptions

MAX_ROWS = 2**31 - 1
SAMPLE_ROWS = 60


@dataclass(frozen=True)
class Frame:
    """The ``columns`` by role, a way to name a row in a message, and ``notes`` on what was detected.

    Attributes:
        labels: Each role's name in the source.
        choice: The option ``columns`` that would choose the same ones.
        warnings: What to warn of.
        by_position: Whether nothing but their order told the roles.
        encoding: That of its text, unless it is all ASCII.
        header: The names of all its columns, if it has any.
        skipped: How many lines above the table were taken for a title.
        is_typed: Whether the source tells numbers from text, as a DataFrame does and a CSV file does not.
    """

    columns: dict[str, pa.ChunkedArray]
    place: Place
    name: str
    notes: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)
    choice: ColumnChoice | None = None
    warnings: list[str] = field(default_factory=list)
    by_position: bool = False
    encoding: str = ""
    header: tuple[str, ...] = ()
    skipped: int = 0
    is_typed: bool = False

    def __len__(self) -> int:
        return len(self.columns["user"])

    def kept(self, flags: np.ndarray) -> "Frame":
        """Only these rows. Messages still name their places in the source."""
        bits = np.packbits(flags)
        place = self.place
        columns = {role: plain(column.filter(flags)) for role, column in self.columns.items()}
        return replace(self, columns=columns, place=lambda row: place(int(np.flatnonzero(np.unpackbits(bits))[row])))


@dataclass(frozen=True)
class Heading:
    """What the first ``Frame`` of a source says of all of it, in values that JSON can hold.

    ``text_ids`` are the roles whose ids the source itself marks as text.
    """

    name: str
    roles: list[str]
    notes: list[str]
    labels: dict[str, str]
    choice: ColumnChoice | None
    warnings: list[str]
    by_position: bool
    named: bool
    skipped: int
    is_typed: bool
    text_ids: list[str]

    @classmethod
    def of(cls, frame: Frame) -> "Heading":
        roles, notes, warnings = list(frame.columns), list(frame.notes), list(frame.warnings)
        layout = frame.by_position, bool(frame.header), frame.skipped
        text_ids = [role for role in ROLES[:2] if frame.is_typed and "string" in str(frame.columns[role].type)]
        return cls(frame.name, roles, notes, frame.labels, frame.choice, warnings, *layout, frame.is_typed, text_ids)

    @property
    def origin(self) -> str:
        roles = ", ".join(role if label == role else f"{role}={label}" for role, label in self.labels.items())
        return f"{self.name}: {'; '.join(filter(None, [*self.notes[:1], roles, *self.notes[1:]]))}"


class Source(NamedTuple):
    """A table whose ``frames`` are read as they are asked for."""

    heading: Heading
    frames: Iterator[Frame]


@dataclass(frozen=True)
class Context:
    """What is known of a table from outside it.

    Attributes:
        is_log: That no rating is expected.
        constants: Columns that its path gives it, such as a folder's user=7.
        kinds: The kinds of event that one of its columns holds.
        stand_in: A column's name, and the role that it takes.
    """

    is_log: bool = False
    constants: Mapping[str, str] = field(default_factory=dict)
    kinds: tuple[str, ...] = ()
    stand_in: tuple[str, str] | None = None

    @classmethod
    def of(cls, options: ReadOptions, constants: Mapping[str, str] | None = None) -> "Context":
        is_log = options.feedback == "implicit" or options.expects_log
        return cls(is_log, constants or {}, tuple(options.weights), options.stand_in)


@dataclass(frozen=True)
class Table:
    """A source of which only the first rows have been looked at.

    Attributes:
        names: Those of its columns, which are its own if it is ``named``.
        samples: The first cells of each column.
        fetch: From the places of some roles to their whole columns. No other column is kept.
    """

    name: str
    names: Sequence[str]
    named: bool
    samples: Sequence[Sample]
    fetch: Callable[[dict[str, int]], dict[str, pa.ChunkedArray]]
    place: Place
    notes: list[str]

    def framed(self, needed: int, columns: ColumnChoice | None, context: Context | None) -> Frame:
        context = context or Context()
        constants = {name: value for name, value in context.constants.items() if self.named and name not in self.names}
        names = [*self.names, *constants]
        samples = [*self.samples, *([value] for value in constants.values())]
        key, role = context.stand_in or (None, "")
        meanings = [f"{role}_id" if name == key and columns is None else name for name in names]
        roles = assign_roles(meanings, needed, self.name, columns, self.named, samples, context.is_log, context.kinds)
        stored = {role: place for role, place in roles.places.items() if place < len(self.names)}
        fetched = self.fetch(stored or {"user": 0})
        rows = len(next(iter(fetched.values())))
        cells = {
            role: fetched[role] if role in stored else pa.chunked_array([pa.repeat(constants[names[place]], rows)])
            for role, place in roles.places.items()
        }
        labels = {role: names[place] for role, place in roles.places.items()}
        chosen: Mapping[str, str | int] = labels if self.named else roles.places
        choice = [chosen.get(role) for role in ROLES]
        by_position = columns is None and not self.named
        header = tuple(self.names) if self.named else ()
        return Frame(
            cells, self.place, self.name, self.notes, labels, choice, roles.warnings, by_position, header=header
        )


def sample_of(column: pa.ChunkedArray) -> list[str]:
    """The column's first cells, as text. Those of a type that has no text, such as lists, count as words."""
    head = column.slice(0, SAMPLE_ROWS)
    try:
        return [(cell or "").strip() for cell in as_text(head).to_pylist()]
    except (pa.ArrowException, UnicodeError):
        return ["object"] * len(head)


def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column without its dictionary, which may list values that no row uses, and with ordinary strings."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column


class Places:
    """Names the rows of frames that follow one another, without holding on to their columns."""

    def __init__(self) -> None:
        self.rows = 0
        self._starts: list[int] = []
        self._places: list[Place] = []

    def add(self, frame: Frame) -> None:
        self._starts.append(self.rows)
        self._places.append(frame.place)
        self.rows += len(frame)

    def __call__(self, row: int) -> str:
        frame = bisect_right(self._starts, row) - 1
        return self._places[frame](row - self._starts[frame])


def of_one_type(parts: list[Any], what: str, name: str) -> list[Any]:
    """Columns as they are, or as text if their types differ."""
    try:
        return parts if len({part.type for part in parts}) == 1 else [as_text(part) for part in parts]
    except pa.ArrowException:
        raise InputError(f"the parts of {name} hold the {what} in types that do not go together.") from None


def joined(frames: list[Frame]) -> Frame:
    """Frames that have the same roles, as one."""
    places = Places()
    for frame in frames:
        places.add(frame)
    columns = {}
    for role in frames[0].columns:
        parts = of_one_type([frame.columns[role] for frame in frames], role, frames[0].name)
        columns[role] = pa.chunked_array([chunk for part in parts for chunk in part.chunks], parts[0].type)
    return replace(frames[0], columns=columns, place=places)
