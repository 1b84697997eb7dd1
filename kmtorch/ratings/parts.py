"""A rating set in several files: a folder of parts, a glob, or a list."""

import glob
import os
import re
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate, islice, takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from kmtorch.core.errors import InputError
from kmtorch.io.sources import MAX_BYTES
from kmtorch.ratings.cells import as_text
from kmtorch.ratings.delimited import EmptySource
from kmtorch.ratings.formats import RATING_FILES, from_file
from kmtorch.ratings.frames import MAX_ROWS, Frame
from kmtorch.ratings.movielens import locate
from kmtorch.ratings.options import ReadOptions

MAX_PARTS = 100_000

_SERIAL = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}|\d+")
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def names_files(source: Any) -> bool:
    """Whether the source is a path, or a list or tuple of them."""
    each = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(path, str | os.PathLike) for path in each)


def from_files(source: Any, options: ReadOptions) -> Frame:
    """All the parts as one table. Those after the first must have the same columns, in any order if they are named."""
    given = source if isinstance(source, list | tuple) else [source]
    paths = list(dict.fromkeys(part for path in given for part in _parts(locate(Path(path)), options.member)))
    name = str(given[0]) if len(given) == 1 else f"{given[0]} and others"
    if len(paths) == 1:
        return from_file(paths[0], options, _partition_keys(paths[0]))
    if options.wide:
        raise InputError(f"{name} is {len(paths):,} files, but a wide matrix must be one.")
    if sum(path.stat().st_size for path in paths if path.is_file()) > MAX_BYTES:
        raise InputError(f"the parts of {name} are together larger than the limit of {MAX_BYTES >> 30} GiB.")
    frames: list[Frame] = []
    rows = size = 0
    for path in paths:
        with suppress(EmptySource):
            like_the_first = replace(options, columns=frames[0].choice) if frames else options
            frames.append(from_file(path, like_the_first, _partition_keys(path)))
            rows += len(frames[-1])
            size += sum(column.nbytes for column in frames[-1].columns.values())
        if rows > MAX_ROWS or size > MAX_BYTES:
            raise InputError(f"the parts of {name} unpack to more than {MAX_ROWS:,} rows or {MAX_BYTES >> 30} GiB.")
    if not frames:
        raise EmptySource(f"all {len(paths):,} parts of {name} are empty.")
    return _joined(frames, name)


def _parts(path: Path, member: str | None) -> list[Path]:
    """The files that one path stands for. A folder that is no set of parts stays, for its one file to be picked."""
    if not os.path.lexists(path) and re.search(r"[*?\[]", str(path)):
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


def _partition_keys(path: Path) -> dict[str, str]:
    folders = takewhile(lambda folder: "=" in folder, reversed(path.parent.parts))
    pairs = (folder.split("=", 1) for folder in folders)
    return {unquote(key): "" if value == _NULL_KEY else unquote(value) for key, value in pairs}


def _joined(frames: list[Frame], name: str) -> Frame:
    first = frames[0]
    for frame in frames:
        if frame.columns.keys() != first.columns.keys():
            raise InputError(
                f"{frame.name} has {', '.join(frame.columns)}, but {first.name} has {', '.join(first.columns)}."
            )
    columns = {}
    for role in first.columns:
        parts = [frame.columns[role] for frame in frames]
        if len({part.type for part in parts}) > 1:
            try:
                parts = [as_text(part) for part in parts]
            except pa.ArrowException:
                raise InputError(f"the parts of {name} hold the {role} in types that do not go together.") from None
        columns[role] = pa.chunked_array([chunk for part in parts for chunk in part.chunks], parts[0].type)
    starts = [0, *accumulate(map(len, frames))]
    places = [frame.place for frame in frames]

    def place(row: int) -> str:
        part = bisect_right(starts, row) - 1
        return places[part](row - starts[part])

    notes = [f"{len(frames):,} parts; {first.notes[0]}", *first.notes[1:]]
    return replace(first, columns=columns, place=place, name=name, notes=notes)
