"""Writing files whole or not at all, and keeping users' text inert in CSV."""

import csv
import hashlib
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import IO, Any, TextIO

from kmtorch.core.errors import InputError

PathLike = str | os.PathLike[str]

_ROW_GROUP = 1 << 17
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def cache_folder() -> Path:
    """Where downloads and the verdicts on kernels are kept: ``KMTORCH_CACHE``, or the user's own cache."""
    import pooch

    return Path(os.environ.get("KMTORCH_CACHE") or pooch.os_cache("kmtorch")).expanduser()


@contextmanager
def atomic(path: PathLike, mode: str = "wb") -> Iterator[IO[Any]]:
    """A file that takes the name ``path`` only once it is complete, so that a failure leaves the old one."""
    target = Path(path)
    partial = target.with_name(f".{secrets.token_hex(6)}.partial")
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open(mode, **text) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path, "w") as file:
        file.write(text)


def digest(arrays: Mapping[str, Any]) -> str:
    """The SHA-256 of contiguous arrays or CPU tensors, in the order of their names."""
    state = hashlib.sha256()
    for name in sorted(arrays):
        state.update((arrays[name].numpy() if hasattr(arrays[name], "numpy") else arrays[name]).data)
    return state.hexdigest()


def inert(text: str) -> str:
    """``text``, behind an apostrophe if a spreadsheet would run it as a formula, or if it looks guarded already."""
    return f"'{text}" if _needs_guard(text) else text


def unguarded(text: str) -> str:
    """The inverse of ``inert``."""
    return text[1:] if text.startswith("'") and _needs_guard(text) else text


def _needs_guard(text: str) -> bool:
    bare = text.lstrip("'")
    return bare.startswith(tuple("=+-@\t\r")) and not _SIGNED_NUMBER.fullmatch(bare)


def write_csv(file: TextIO | IO[Any], header: Sequence[str], rows: Iterable[Sequence[Any]], raw: bool = False) -> None:
    """Write a CSV table. Unless ``raw``, its text cells are made inert."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows if raw else ([inert(c) if isinstance(c, str) else c for c in row] for row in rows))


def write_parquet(path: PathLike, types: Mapping[str, str], rows: Iterable[Sequence[Any]]) -> None:
    """Write rows as they come, atomically. ``types`` gives each column's name and Arrow's name for its type."""
    import pyarrow as pa
    import pyarrow.parquet as parquet

    schema, remaining = pa.schema(list(types.items())), iter(rows)
    with atomic(path) as file, parquet.ParquetWriter(file, schema) as writer:
        while batch := list(islice(remaining, _ROW_GROUP)):
            writer.write_table(pa.table(list(zip(*batch, strict=True)), schema=schema))
