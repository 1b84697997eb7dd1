"""A rating set in several files: a folder of parts, a glob, or a list."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import asdict, replace
from itertools import accumulate, islice, takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from kmtorch.core.errors import InputError
from kmtorch.core.ranks import ONE_RANK, Ranks
from kmtorch.io.pieces import Share
from kmtorch.io.sources import MAX_BYTES, MAX_EXPANSION
from kmtorch.ratings.formats.delimited import EmptySource
from kmtorch.ratings.formats.files import RATING_FILES, RatingFile
from kmtorch.ratings.formats.frames import Frame, Heading, Source
from kmtorch.ratings.formats.movielens import locate
from kmtorch.ratings.inference.names import says_value
from kmtorch.ratings.options import ReadOptions

MAX_PARTS = 100_000

_SERIAL = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}|\d+")
_WILDCARD = re.compile(r"[*?\[]")
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def names_files(source: Any) -> bool:
    """Whether the source is a path, or a list or tuple of them."""
    each = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(path, str | os.PathLike) for path in each)


def from_files(source: Any, options: ReadOptions, ranks: Ranks = ONE_RANK) -> Source:
    """This rank's share of the rows. All parts must have the same columns, in any order if they are named."""
    given = source if isinstance(source, list | tuple) else [source]
    name = str(given[0]) if len(given) == 1 else f"{given[0]} and others"
    heading = None
    with ranks.sharing_errors():
        paths = list(dict.fromkeys(part for path in given for part in _parts(locate(Path(path)), options.member)))
        if len(paths) > 1 and (options.wide or options.baskets):
            layout = "a wide matrix" if options.wide else "a file of baskets"
            raise InputError(f"{name} is {len(paths):,} files, but {layout} must be one.")
        parts = _Parts(paths, _root([Path(path) for path in given]), name, options)
        frames = parts.frames(Share(ranks.index / ranks.size, (ranks.index + 1) / ranks.size))
        if ranks.index == 0:
            first = next(frames, None)
            frames = frames if first is None else _after([first], frames)
            heading = asdict(Heading.of(first if first is not None else parts.first()))
    parts.heading = Heading(**ranks.all_gather_object(heading)[0])
    if len(paths) == 1:
        return Source(parts.heading, frames)
    notes = [f"{len(paths):,} parts; {parts.heading.notes[0]}", *parts.heading.notes[1:]]
    return Source(replace(parts.heading, name=name, notes=notes), frames)


def _after(first: list[Frame], others: Iterator[Frame]) -> Iterator[Frame]:
    """Unlike a chain, this lets go of the ``first`` frame."""
    yield first.pop()
    yield from others


class _Parts:
    """Files that follow one another. The first with rows sets the ``heading``, and so the columns of the others."""

    def __init__(self, paths: list[Path], root: Path, name: str, options: ReadOptions) -> None:
        self._paths = paths
        self._root = root
        self._name = name
        self._options = options
        self.heading: Heading | None = None

    def first(self) -> Frame:
        for frame in self.frames(Share()):
            return frame
        if len(self._paths) == 1:
            raise EmptySource(f"{self._name} holds no ratings.")
        raise EmptySource(f"all {len(self._paths):,} parts of {self._name} are empty.")

    def frames(self, share: Share) -> Iterator[Frame]:
        """The rows in that share of all the parts' bytes."""
        sizes = [max(os.path.getsize(path), 1) if os.path.isfile(path) else 1 for path in self._paths]  # noqa: PTH113, PTH202
        total = sum(sizes)
        limit = max(MAX_BYTES, MAX_EXPANSION * total)
        unpacked = 0
        for path, size, end in zip(self._paths, sizes, accumulate(sizes), strict=True):
            ours = Share(*((edge * total - (end - size)) / size for edge in share))
            for frame in self._of_one(path, ours) if ours.low < 1 and ours.high > 0 else ():
                unpacked += sum(column.nbytes for column in frame.columns.values())
                if unpacked > limit:
                    raise InputError(f"{self._name} unpacks to more than {MAX_EXPANSION} times its size.")
                yield frame

    def _of_one(self, path: Path, share: Share) -> Iterator[Frame]:
        several = len(self._paths) > 1
        options = replace(self._options, columns=self.heading.choice) if several and self.heading else self._options
        with suppress(EmptySource) if several else nullcontext():
            for frame in RatingFile(path, options, _partition_keys(path, self._root)).frames(share):
                self.heading = self.heading or Heading.of(frame)
                if frame.name != self.heading.name:
                    _check_alike(frame, self.heading, self._options)
                yield frame


def _check_alike(frame: Frame, first: Heading, options: ReadOptions) -> None:
    """Refuse a later part that would lose a row or a column by being read as the ``first`` was."""
    roles = list(frame.columns)
    guessed_log = "rating" not in roles and options.needed > 2 and options.columns is None and options.feedback is None
    if guessed_log and any(map(says_value, frame.header)):
        roles.append("rating")
    if set(roles) != set(first.roles):
        raise InputError(f"{frame.name} has {', '.join(roles)}, but {first.name} has {', '.join(first.roles)}.")
    if frame.header and not first.named:
        raise InputError(
            f"{frame.name} seems to have the header {list(frame.header)}, but {first.name} has none. "
            "If that is a row, set the option header to false."
        )
    if not frame.header and frame.skipped > first.skipped:
        raise InputError(f"{frame.name} starts with a line that is no row of {', '.join(first.roles)}.")


def _parts(path: Path, member: str | None) -> list[Path]:
    """The files that one path stands for. A folder that is no set of parts stays, for its one file to be picked."""
    if not os.path.lexists(path) and _WILDCARD.search(str(path)):
        matches = _within_limit(glob.iglob(str(path), recursive=True), path)  # noqa: PTH207  # Any part may be a pattern.
        parts = [part for match in matches if _is_data(match.name) for part in _parts(match, member)]
        if not parts:
            raise InputError(f"no file matches {path}.")
        return parts
    if member is not None or not os.path.isdir(path):  # noqa: PTH112  # Path.is_dir raises for a name that is too long.
        return [path]
    files = _within_limit(_data_files(path), path)
    if any(file.parent == path and file.name in RATING_FILES for file in files):
        return [path]
    patterns = {re.sub(r"#([-_.]?c?#)*", "#", _SERIAL.sub("#", file.name)) for file in files}
    return files if len(patterns) == 1 else [path]


def _is_data(name: str) -> bool:
    """Spark and Hadoop start their own files with a dot or an underscore."""
    return not name.startswith((".", "_")) and not name.lower().startswith("readme")


def _data_files(folder: Path) -> Iterator[str]:
    """The files of a folder, and of its partitions, which are folders named key=value."""
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if "=" in name and _is_data(name)]
        yield from (f"{parent}/{name}" for name in files if _is_data(name))


def _within_limit(found: Iterator[str], source: Path) -> list[Path]:
    """In the order of their numbers, since that decides which of two ratings is the last."""
    names = list(islice(found, MAX_PARTS + 1))
    if len(names) > MAX_PARTS:
        raise InputError(f"{source} has more parts than the limit of {MAX_PARTS:,}.")
    return [Path(name) for name in sorted(names, key=lambda name: re.sub(r"\d+", lambda run: run[0].zfill(20), name))]


def _root(given: list[Path]) -> Path:
    """The folder that the paths or patterns have in common. Only the folders below it are partitions."""
    fixed = (Path(*takewhile(lambda part: not _WILDCARD.search(part), path.absolute().parts)) for path in given)
    try:
        return Path(os.path.commonpath(list(fixed)))
    except ValueError:  # On Windows, two drives have no folder in common.
        return Path()


def _partition_keys(path: Path, root: Path) -> dict[str, str]:
    below = path.absolute().parent.parts[len(root.parts) :]
    folders = takewhile(lambda folder: "=" in folder, reversed(below))
    pairs = (folder.split("=", 1) for folder in folders)
    return {unquote(key): "" if value == _NULL_KEY else unquote(value) for key, value in pairs}
