"""Reading ratings, and pairs to predict."""

import os
import warnings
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
from kmtorch.ratings.duplicates import DUPLICATE_RULES, merge_duplicates
from kmtorch.ratings.feedback import FEEDBACKS, check_counts, doubt_about, holds_times
from kmtorch.ratings.frames import Frame, from_parquet, from_python, from_text
from kmtorch.ratings.layout import ColumnChoice
from kmtorch.ratings.movielens import locate
from kmtorch.ratings.table import Ratings
from kmtorch.ratings.wide import from_wide_array, from_wide_text

RATING_FILES = ("ratings.csv", "ratings.dat", "u.data")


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
    duplicates: str | None = None,
    wide: bool = False,
    missing: float | str | None = None,
    id_column: bool | None = None,
    feedback: str | None = None,
) -> Ratings:
    """Read ratings or a log from a file, a MovieLens name such as ``"ml-100k"``, or data in memory.

    Whatever is left at None is detected, and ``.summary`` says what was found.

    Args:
        source: A path or a name; or a DataFrame, a tuple ``(users, items, ratings)``, a sequence of rows, or a SciPy
            sparse matrix.
        columns: The user, item, rating and optionally timestamp columns, by name or by position from 0. A log
            has None, or nothing, for the rating.
        header: Whether the first row holds names.
        separator: The text between cells.
        decimal: ``"."`` or ``","``.
        encoding: Needed for code pages other than Western European.
        member: The file to read within a zip archive.
        scale: The lowest and highest possible rating. By default, those that occur.
        duplicates: For a pair rated twice, keep the ``"last"`` row, the ``"first"``, the ``"mean"`` or the ``"sum"``,
            or raise an ``"error"``. By default the last rating, or the sum of a log's rows.
        wide: The source is a matrix with one row per user and one column per item.
        missing: In a wide matrix, what marks a missing rating, besides an empty cell and NaN.
        id_column: Whether the first column of a wide file holds user ids.
        feedback: ``"explicit"`` for ratings, or ``"implicit"`` for a log of clicks, purchases or plays. No rating
            column, or nothing but ones, means implicit.

    Returns:
        A ``Ratings``.

    Example:
        >>> import kmtorch
        >>> kmtorch.read_ratings({"user": ["ann", "ann", "bo"], "item": ["007", "7", "7"], "rating": [4.5, 2, 3]})
        <Ratings: 3 ratings from 2 to 4.5, 2 users, 2 items (the dict: user, item, rating)>
    """
    if feedback not in (None, *FEEDBACKS):
        raise unknown("feedback", feedback, FEEDBACKS)
    if duplicates not in (None, *DUPLICATE_RULES):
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
    if not len(frame.columns["user"]):
        raise InputError(f"{frame.name} holds no ratings.")
    ratings = _interpreted(frame, feedback, decimal, scale, duplicates)
    del frame
    if len(ratings) > 4_000_000:  # Arrow keeps what it frees, which for a large file is more than the ratings take.
        pa.default_memory_pool().release_unused()
    if ratings.caveat:
        warnings.warn(ratings.caveat, stacklevel=2)
    return ratings


def _with_times_for_ratings(frame: Frame) -> Frame:
    """A third column that nothing names as the rating may be the time of a log."""
    if frame.sure or "timestamp" in frame.columns or not holds_times(frame.columns["rating"]):
        return frame
    columns, labels = dict(frame.columns), dict(frame.labels)
    columns["timestamp"] = columns.pop("rating")
    labels["timestamp"] = labels.pop("rating")
    return replace(frame, columns=columns, labels=labels)


def _interpreted(
    frame: Frame, feedback: str | None, decimal: str | None, scale: Sequence[float] | None, duplicates: str | None
) -> Ratings:
    frame = _with_times_for_ratings(frame)
    columns, notes = frame.columns, list(frame.notes)
    if "rating" not in columns and feedback == "explicit":
        raise InputError(f"{frame.name} has no rating column, so its feedback cannot be explicit.")
    with ThreadPoolExecutor(1) as helper:
        numbers = helper.submit(to_numbers, columns["rating"], frame.place, decimal) if "rating" in columns else None
        users, user_ids = to_ids(columns["user"], "user", frame.place)
        items, item_ids = to_ids(columns["item"], "item", frame.place)
        values = np.ones(len(users)) if numbers is None else numbers.result()
    times = to_times(columns["timestamp"]) if "timestamp" in columns else None
    if "timestamp" in columns and times is None:
        notes.append("timestamps not understood, so not kept")

    span = _scale(values, scale, frame)
    stated_log = numbers is None or feedback == "implicit"
    is_log = stated_log or (feedback is None and span == (1, 1))
    if is_log:
        check_counts(values, frame.place)
    ratings = Ratings(
        users, items, values, user_ids, item_ids, span, times, feedback="implicit" if is_log else "explicit"
    )
    rule = duplicates or ("sum" if stated_log else "last")
    ratings = merge_duplicates(ratings, rule, frame.place)
    if ratings.duplicates:
        notes.append(f"{ratings.duplicates:,} duplicate{'s' * (ratings.duplicates > 1)} merged, keeping the {rule}")
    if is_log and not ratings.values.all():
        picked = ratings.values > 0
        notes.append(f"{int((~picked).sum()):,} with a count of 0 left out")
        ratings = replace(ratings.select(picked), duplicates=ratings.duplicates)
        if not len(ratings):
            raise InputError(f"{frame.name} holds no count above 0.")

    doubt = "" if is_log or feedback or scale else doubt_about(ratings.values, ratings.n_users)
    return replace(
        ratings,
        scale=_scale(ratings.values, scale, frame),
        origin=replace(frame, notes=notes).origin,
        caveat=doubt and f"{frame.name}: {doubt}",
    )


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
    if not len(frame.columns["user"]):
        raise InputError(f"{frame.name} holds no pairs.")
    users, user_ids = to_ids(frame.columns["user"], "user", frame.place)
    items, item_ids = to_ids(frame.columns["item"], "item", frame.place)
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
    return frame if found == "utf-8" else replace(frame, notes=[f"{found}; {frame.notes[0]}", *frame.notes[1:]])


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


def as_ratings(source: Any) -> Ratings:
    """``source`` if it is a rating set already, and else what ``read_ratings`` makes of it. It must not be empty."""
    ratings = source if isinstance(source, Ratings) else read_ratings(source)
    if not len(ratings):
        raise InputError("there are no ratings in this set.")
    return ratings
