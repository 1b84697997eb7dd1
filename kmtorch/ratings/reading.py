"""Reading ratings, and pairs to predict."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError, unknown
from kmtorch.io.sources import read_bytes, to_utf8
from kmtorch.ratings.cells import MAX_RATING, to_ids, to_numbers, to_times
from kmtorch.ratings.delimited import Delimited
from kmtorch.ratings.frames import Frame, from_parquet, from_python, from_text
from kmtorch.ratings.layout import ColumnChoice
from kmtorch.ratings.movielens import locate
from kmtorch.ratings.table import Ratings
from kmtorch.ratings.wide import from_wide_array, from_wide_text

RATING_FILES = ("ratings.csv", "ratings.dat", "u.data")

DUPLICATE_RULES = ("last", "first", "mean", "error")


def read_ratings(
    source: Any,
    *,
    columns: ColumnChoice | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    member: str | None = None,
    scale: Sequence[float] | None = None,
    duplicates: str = "last",
    wide: bool = False,
    missing: float | str | None = None,
    id_column: bool | None = None,
) -> Ratings:
    """Read ratings from a file, a MovieLens name such as ``"ml-100k"``, or data in memory.

    Whatever is left at None is detected, and ``.summary`` says what was found.

    Args:
        source: A path or a name; or a DataFrame, a tuple ``(users, items, ratings)``, a sequence of rows, or a SciPy
            sparse matrix.
        columns: The user, item, rating and optionally timestamp columns, by name or by position from 0.
        header: Whether the first row holds names.
        separator: The text between cells.
        decimal: ``"."`` or ``","``.
        encoding: Needed for code pages other than Western European.
        member: The file to read within a zip archive.
        scale: The lowest and highest possible rating. By default, those that occur.
        duplicates: For a pair rated twice, keep the ``"last"`` row, the ``"first"``, the ``"mean"``, or ``"error"``.
        wide: The source is a matrix with one row per user and one column per item.
        missing: In a wide matrix, what marks a missing rating, besides an empty cell and NaN.
        id_column: Whether the first column of a wide file holds user ids.

    Returns:
        A ``Ratings``.

    Example:
        >>> import kmtorch
        >>> kmtorch.read_ratings({"user": ["ann", "ann", "bo"], "item": ["007", "7", "7"], "rating": [4.5, 2, 3]})
        <Ratings: 3 ratings from 2 to 4.5, 2 users, 2 items (the dict: user, item, rating)>
    """
    if duplicates not in DUPLICATE_RULES:
        raise unknown("rule for duplicates", duplicates, DUPLICATE_RULES)
    if not wide and (missing is not None or id_column is not None):
        raise InputError("missing and id_column describe a wide matrix; set the option wide too.")
    if not isinstance(source, str | os.PathLike):
        frame = from_wide_array(source, missing) if wide else from_python(source, 3, columns)
    elif wide:
        frame = _from_file(
            source, 2, None, separator, encoding, member, lambda t: from_wide_text(t, missing, header, id_column)
        )
    else:
        frame = _from_file(source, 3, columns, separator, encoding, member, lambda t: from_text(t, 3, columns, header))
    if not len(frame.columns[0]):
        raise InputError(f"{frame.name} holds no ratings.")
    with ThreadPoolExecutor(1) as helper:
        numbers = helper.submit(to_numbers, frame.columns[2], frame.place, decimal)
        users, user_ids = to_ids(frame.columns[0], "user", frame.place)
        items, item_ids = to_ids(frame.columns[1], "item", frame.place)
        values = numbers.result()
    times = to_times(frame.columns[3]) if len(frame.columns) > 3 else None
    notes = frame.notes + ["timestamps not understood, so not kept"] * (len(frame.columns) > 3 and times is None)
    ratings = Ratings(users, items, values, user_ids, item_ids, _scale(values, scale, frame), times)
    ratings = _merge_duplicates(ratings, duplicates, frame)
    if ratings.duplicates:
        notes.append(
            f"{ratings.duplicates:,} duplicate{'s' * (ratings.duplicates > 1)} merged, keeping the {duplicates}"
        )
    ratings = replace(ratings, scale=_scale(ratings.values, scale, frame), origin=f"{frame.name}: {'; '.join(notes)}")
    del frame
    if len(ratings) > 4_000_000:  # Arrow keeps what it frees, which for a large file is more than the ratings take.
        pa.default_memory_pool().release_unused()
    return ratings


def read_pairs(
    path: str | os.PathLike[str],
    *,
    columns: ColumnChoice | None = None,
    header: bool | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    member: str | None = None,
) -> tuple[list[str], list[str]]:
    """Read the pairs to predict from a file. Other columns are ignored.

    Args:
        path: A file with a user and an item column.
        columns: Those two columns, by name or by position from 0.
        header: Whether the first row holds names.
        separator: The text between cells.
        encoding: Needed for code pages other than Western European.
        member: The file to read within a zip archive.

    Returns:
        The user ids and the item ids of all rows, in the file's order.

    Example:
        >>> from pathlib import Path
        >>> from kmtorch.ratings import read_pairs
        >>> _ = Path("pairs.csv").write_text("item,user\\ntea,bo\\ntea,ann\\n")
        >>> read_pairs("pairs.csv")
        (['bo', 'ann'], ['tea', 'tea'])
    """
    frame = _from_file(path, 2, columns, separator, encoding, member, lambda t: from_text(t, 2, columns, header))
    if not len(frame.columns[0]):
        raise InputError(f"{frame.name} holds no pairs.")
    users, user_ids = to_ids(frame.columns[0], "user", frame.place)
    items, item_ids = to_ids(frame.columns[1], "item", frame.place)
    return [user_ids[u] for u in users.tolist()], [item_ids[i] for i in items.tolist()]


def _from_file(
    path: str | os.PathLike[str],
    needed: int,
    columns: ColumnChoice | None,
    separator: str | None,
    encoding: str | None,
    member: str | None,
    split: Callable[[Delimited], Frame],
) -> Frame:
    content, name = read_bytes(locate(Path(path)), member, RATING_FILES)
    if content.startswith(b"PAR1") and b"\0" in content:
        return from_parquet(content, name, needed, columns)
    content, found = to_utf8(content, name, encoding)
    frame = split(Delimited.sniff(content, name, needed, separator))
    return frame if found == "utf-8" else replace(frame, notes=[found, *frame.notes])


def _scale(values: np.ndarray, scale: Sequence[float] | None, frame: Frame) -> tuple[float, float]:
    if scale is None:
        return float(values.min()), float(values.max())
    if not isinstance(scale, Sequence) or len(scale) != 2:
        raise InputError(f"scale must be the lowest and the highest rating, not {scale!r}.")
    check_number("the lowest rating of the scale", scale[0], -MAX_RATING, MAX_RATING)
    check_number("the highest rating of the scale", scale[1], scale[0], MAX_RATING)
    outside = np.flatnonzero((values < scale[0]) | (values > scale[1]))
    if len(outside):
        row = int(outside[0])
        raise InputError(
            f"{frame.place(row)}: the rating {values[row]:g} is outside the scale {scale[0]} to {scale[1]}."
        )
    return float(scale[0]), float(scale[1])


def _merge_duplicates(ratings: Ratings, rule: str, frame: Frame) -> Ratings:
    narrow = ratings.n_users * ratings.n_items < 2**31
    keys = (ratings.users if narrow else ratings.users.astype(np.int64)) * ratings.n_items + ratings.items
    if (keys[1:] > keys[:-1]).all():
        return ratings
    ordered = np.sort(keys)
    repeated = ordered[1:] == ordered[:-1]
    if not repeated.any():
        return ratings
    order = np.argsort(keys, kind="stable")
    if rule == "error":
        later = np.flatnonzero(repeated)[order[1:][repeated].argmin()]
        first, second = int(order[later]), int(order[later + 1])
        user, item = ratings.user_ids[ratings.users[first]], ratings.item_ids[ratings.items[first]]
        raise InputError(f"{frame.place(second)}: user {user!r} already rated item {item!r} ({frame.place(first)}).")
    starts = np.flatnonzero(np.r_[True, ~repeated])
    ends = np.r_[starts[1:], len(keys)]
    kept = order[starts if rule == "first" else ends - 1]
    if rule == "mean":
        ratings.values[kept] = np.add.reduceat(ratings.values[order], starts) / (ends - starts)
    keep = np.zeros(len(keys), bool)
    keep[kept] = True
    return replace(ratings.select(keep), duplicates=len(keys) - len(kept))


def as_ratings(source: Any) -> Ratings:
    """``source`` if it is a rating set already, and else what ``read_ratings`` makes of it. It must not be empty."""
    ratings = source if isinstance(source, Ratings) else read_ratings(source)
    if not len(ratings):
        raise InputError("there are no ratings in this set.")
    return ratings
