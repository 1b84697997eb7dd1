"""Several items in one cell: a list, or text such as ``10|11|12``."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kmtorch.core.errors import InputError
from kmtorch.ratings.formats.frames import Frame, plain
from kmtorch.ratings.inference.cells import as_numpy, as_text

_SAMPLE = 2000
_WRAPPING = " []{}'\""


def _is_list(column: pa.ChunkedArray) -> bool:
    return hasattr(column.type, "value_field")


def _split(column: pa.ChunkedArray, separator: str) -> pa.Array:
    cells = pc.utf8_trim(pc.fill_null(as_text(plain(column)), ""), f"{_WRAPPING}{separator}").combine_chunks()
    return pc.utf8_split_whitespace(cells) if separator == " " else pc.split_pattern(cells, separator)


def one_item_a_row(frame: Frame, separator: str | None) -> Frame:
    """A row for each item of a cell. Another column is divided too if it has as many entries, and else repeated."""
    items = frame.columns["item"]
    if separator is None and not _is_list(items):
        return frame
    lists = items.combine_chunks() if separator is None or _is_list(items) else _split(items, separator)
    lengths = as_numpy(pc.fill_null(pc.list_value_length(lists), 0), np.int64)
    sizes = np.maximum(lengths, 1)  # An empty list becomes a row with no item.
    owners = np.repeat(np.arange(len(lists)), sizes)
    is_real = np.repeat(lengths > 0, sizes)
    entries = pa.array(is_real.cumsum() - 1, mask=~is_real)

    def unpacked(role: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
        parts = lists if role == "item" else column.combine_chunks() if _is_list(column) else None
        if parts is None and separator is not None and role != "user":
            parts = _split(column, separator)
        if parts is None or not np.array_equal(as_numpy(pc.fill_null(pc.list_value_length(parts), 0), int), lengths):
            if _is_list(column):
                raise InputError(f"{frame.name}: the lists of items and of {role}s differ in length.")
            return plain(column).take(owners)
        cells = parts.flatten().take(entries)
        return pa.chunked_array([cells if _is_list(column) else pc.utf8_trim(cells, _WRAPPING)])

    place = frame.place
    columns = {role: unpacked(role, column) for role, column in frame.columns.items()}
    return replace(frame, columns=columns, place=lambda row: place(int(owners[row])))


def about_packed_ids(ids: list[str]) -> str:
    """Why these item ids look like lists of items, or nothing."""
    sample = ids[:: 1 + len(ids) // _SAMPLE]
    for separator in "|;, ":
        packed = [name for name in sample if separator in name]
        if packed and 10 * len(packed) >= len(sample) and _are_lists(sample, separator):
            option = "space" if separator == " " else repr(separator)
            return (
                f"cells such as {packed[-1][:60]!r} are each read as one item. If they list several, set the option "
                f"item_separator to {option}; if not, to ''."
            )
    return ""


def _are_lists(sample: list[str], separator: str) -> bool:
    """In a title or a compound key, a part keeps its place. In lists, the same item stands now here and now there."""
    lists = [[part.strip(_WRAPPING) for part in name.split(separator)] for name in sample]
    packed = [parts for parts in lists if len(parts) > 1]
    are_codes = all(any(map(str.isdigit, part)) and " " not in part for parts in packed for part in parts)
    if separator == " " and not are_codes:
        return False
    if all(name[0] + name[-1] == "[]" for name in sample) or (are_codes and len(set(map(len, lists))) > 1):
        return True
    places = defaultdict(set)
    for parts in lists:
        for k, part in enumerate(parts):
            places[part].add((k == 0, k == len(parts) - 1))
    return 2 * sum(sum(len(places[part]) > 1 for part in parts) > 1 for parts in packed) >= len(packed)
