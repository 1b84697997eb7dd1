"""From a path to UTF-8 bytes: archives and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any

from kmtorch.core.errors import InputError, unknown

MAX_BYTES = 4 << 30
# Real rating files shrink about tenfold. The floor spares small files, whose ratio says little.
MAX_EXPANSION = 200
_EXPANSION_FLOOR = 64 << 20

_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ\0": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Signs that text is not in a Western code page: pieces of UTF-8, or whole words of bytes beyond ASCII.
_NOT_WESTERN = re.compile(rb"[\xc2\xc3][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\x80-\x9f\xa1-\xff]{4}")
_SPREADSHEET = "is a spreadsheet workbook. Save the sheet as CSV, and read that."


def expansion_limit(size: int) -> int:
    """The most bytes that an archive of this size may unpack to."""
    return min(MAX_BYTES, max(_EXPANSION_FLOOR, MAX_EXPANSION * size))


def read_bytes(path: Path, member: str | None = None, usual: Sequence[str] = ()) -> tuple[bytes, str]:
    """The file's content, unpacked, and the name to use in messages.

    From a zip archive or a folder comes ``member``, or else the only file, or the one with a ``usual`` name.
    """
    try:
        if path.is_dir():
            path = path / _pick(str(path), sorted(p.name for p in path.iterdir() if p.is_file()), member, usual)
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_BYTES >> 30} GiB.")
        with path.open("rb") as file:
            content = file.read() if path.is_file() else _read_within(file, MAX_BYTES, str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from error
    try:
        return _unpack(content, str(path), member, usual)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{path} is a damaged or encrypted archive: {error}.") from error


def _unpack(content: bytes, name: str, member: str | None, usual: Sequence[str]) -> tuple[bytes, str]:
    limit = expansion_limit(len(content))
    for magic, opener in _STREAMS.items():
        if content.startswith(magic):
            return _read_within(opener(io.BytesIO(content)), limit, name), name
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} {_SPREADSHEET}")
    if not content.startswith((b"PK\3\4", b"PK\5\6")):
        return content, name
    archive = zipfile.ZipFile(io.BytesIO(content))
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise InputError(f"{name} {_SPREADSHEET}")
    member = _pick(name, [entry.filename for entry in archive.infolist() if not entry.is_dir()], member, usual)
    return _read_within(archive.open(member), limit, name), f"{name}/{member}"


def _pick(container: str, names: list[str], member: str | None, usual: Sequence[str]) -> str:
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if member is not None:
        matches = [name for name in names if member in (name, PurePosixPath(name).name)]
        if not matches:
            raise unknown(f"member of {container}", member, names[:30])
    else:
        matches = [name for name in names if PurePosixPath(name).name in usual] or names
    if len(matches) != 1:
        listed = ", ".join(matches[:30]) or "nothing"
        raise InputError(f"{container} holds {listed}. Name one file, by its path or with the option member.")
    return matches[0]


def _read_within(stream: IO[bytes], limit: int, name: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(1 << 24):
        content.write(block)
        if content.tell() > limit:
            raise InputError(
                f"{name} unpacks to more than {limit >> 20} MiB. The limit is {MAX_EXPANSION} times an archive's "
                f"size, and {MAX_BYTES >> 30} GiB in all."
            )
    return content.getvalue()


def to_utf8(content: bytes, name: str, encoding: str | None = None) -> tuple[bytes, str]:
    """The text as UTF-8 without a byte-order mark, and the encoding that it was in."""
    found = encoding or _marked_encoding(content) or "utf-8"
    try:
        text = None if found == "utf-8" and content.isascii() else content.decode(found)
    except LookupError:
        raise InputError(f"unknown encoding {found!r}. Examples: utf-8, cp1252, cp1251, gbk.") from None
    except UnicodeError as error:
        if found != "utf-8" or encoding or _NOT_WESTERN.search(content):
            start = getattr(error, "start", 0)
            line, byte = content.count(b"\n", 0, start) + 1, content[start : start + 1]
            raise InputError(
                f"{name}, line {line}: the byte {byte!r} is not valid {found}. Save the file as UTF-8, "
                "or name its encoding with the option encoding."
            ) from None
        found = "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
        text = content.decode(found)
    utf8 = content if text is None or found == "utf-8" else text.encode()
    utf8 = utf8.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    if (zero := utf8.find(b"\0")) >= 0:
        line = utf8.count(b"\n", 0, zero) + 1
        raise InputError(f"{name}, line {line}: a zero byte. The file is damaged, or is neither text nor Parquet.")
    return utf8, found


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
