"""Telling a file's format from its content, whatever its name says."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from kmtorch.core.errors import InputError
from kmtorch.io.sources import is_workbook, opened, read_all, to_utf8
from kmtorch.ratings import text_layouts
from kmtorch.ratings.delimited import Delimited
from kmtorch.ratings.frames import Context, Frame
from kmtorch.ratings.json_files import from_json, is_json
from kmtorch.ratings.options import ReadOptions
from kmtorch.ratings.tables import from_parquet, from_text
from kmtorch.ratings.wide import from_wide_text
from kmtorch.ratings.workbooks import sheet_as_text

RATING_FILES = ("ratings.csv", "ratings.dat", "u.data")


def from_file(path: Path, options: ReadOptions, constants: Mapping[str, str] | None = None) -> Frame:
    """One file, or the one file of an archive or a folder. ``constants`` are columns that its path gives it."""
    context = Context(options.feedback == "implicit", constants or {})
    with opened(path, options.member, RATING_FILES) as (stream, name):
        if options.separator is None and is_json(stream.peek(4096)):
            _refuse_other_shapes(options, name, "JSON")
            return from_json(stream, name, options.encoding, options.needed, options.columns, context)
        content = read_all(stream)
    if content.startswith(b"PAR1") and b"\0" in content:
        _refuse_other_shapes(options, name, "Parquet")
        return from_parquet(content, name, options.needed, options.columns, context)
    if is_workbook(content):
        frame = _from_table(sheet_as_text(content, name, options.member), options, context)
        return replace(frame, notes=["workbook", *frame.notes[1:]])
    content, encoding = to_utf8(content, name, options.encoding)
    frame = _from_text(content, name, options, context)
    return frame if encoding == "utf-8" else replace(frame, notes=[f"{encoding}; {frame.notes[0]}", *frame.notes[1:]])


def _refuse_other_shapes(options: ReadOptions, name: str, form: str) -> None:
    if options.wide or options.lists:
        raise InputError(f"{name} is {form}, which must have one rating in each row. Leave out wide and lists.")


def _from_text(content: bytes, name: str, options: ReadOptions, context: Context) -> Frame:
    if text_layouts.is_matrix_market(content):
        return text_layouts.from_matrix_market(content, name)
    if text_layouts.is_netflix(content):
        return text_layouts.from_netflix(content, name)
    undecided = options.lists is None and options.columns is None and not options.wide and not options.header
    if options.lists or (undecided and text_layouts.are_lists(content, name, options.separator)):
        return text_layouts.from_lists(content, name, options.separator, options.header)
    text = Delimited.sniff(content, name, 2 if options.wide else options.needed, options.separator)
    return _from_table(text, options, context)


def _from_table(text: Delimited, options: ReadOptions, context: Context) -> Frame:
    if options.wide:
        return from_wide_text(text, options.missing, options.header, options.id_column)
    if options.lists:
        return text_layouts.from_lists(text.content, text.name, text.separator, options.header)
    return from_text(text, options.needed, options.columns, options.header, context)
