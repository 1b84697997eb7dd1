"""From the chosen columns to a rating set."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyarrow as pa

from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.ratings import doubts
from kmtorch.ratings.cells import MAX_RATING, rows_with, to_ids, to_numbers
from kmtorch.ratings.dates import Seconds, looks_like_time, to_times
from kmtorch.ratings.duplicates import merge_duplicates
from kmtorch.ratings.frames import Frame, sample_of
from kmtorch.ratings.names import says_time
from kmtorch.ratings.options import ReadOptions
from kmtorch.ratings.table import Ratings


def interpret(frame: Frame, options: ReadOptions) -> tuple[Ratings, list[str]]:
    """The rating set, and what to warn of."""
    frame = replace(frame, notes=list(frame.notes), doubts=list(frame.doubts))
    has_values = "rating" in frame.columns
    if not has_values and options.feedback == "explicit":
        raise InputError(f"{frame.name} has no rating column, so its feedback cannot be explicit.")
    if has_values and options.missing is not None and not options.wide and len(frame):
        frame = _without_missing(frame, options.missing)
    if not len(frame):
        raise InputError(f"{frame.name} holds no ratings.")

    with ThreadPoolExecutor(1) as helper:
        numbers = (
            helper.submit(to_numbers, frame.columns["rating"], frame.place, options.decimal) if has_values else None
        )
        users, user_ids = to_ids(frame.columns["user"], "user", frame.place)
        items, item_ids = to_ids(frame.columns["item"], "item", frame.place)
        values = np.ones(len(users)) if numbers is None else numbers.result()
    span = _scale(values, options.scale, frame)
    stated_log = not has_values or options.feedback == "implicit"
    feedback = "implicit" if stated_log or (options.feedback is None and span == (1, 1)) else "explicit"
    ratings = Ratings(users, items, values, user_ids, item_ids, span, _times(frame, options), feedback=feedback)
    if feedback == "implicit":
        _check_counts(values, frame)

    rule = options.duplicates or ("sum" if stated_log else "last")
    ratings = merge_duplicates(ratings, rule, frame.place)
    if ratings.duplicates:
        plural = "s" if ratings.duplicates > 1 else ""
        frame.notes.append(f"{ratings.duplicates:,} duplicate{plural} merged, keeping the {rule}")
    if feedback == "implicit" and not ratings.values.all():
        ratings = _without_zeros(ratings, frame)
    ratings = replace(ratings, scale=_scale(ratings.values, options.scale, frame), origin=frame.origin)
    return _with_doubts(ratings, frame, options)


def _without_missing(frame: Frame, missing: object) -> Frame:
    marks = list(missing) if isinstance(missing, list | tuple) else [missing]
    try:
        marked = rows_with(frame.columns["rating"], marks)
    except pa.ArrowException:
        return frame  # Reading the ratings names the fault.
    frame.notes.append(f"{int(marked.sum()):,} marked as missing left out")
    return frame.kept(~marked)


def _times(frame: Frame, options: ReadOptions) -> Seconds | None:
    """Ratings are worth having without their times, so a fault here is a warning."""
    if "timestamp" not in frame.columns:
        return None
    label = frame.labels.get("timestamp", "date")
    serial = says_time(label) and "stamp" not in label.lower()
    try:
        return to_times(frame.columns["timestamp"], frame.place, options.day_first, serial)
    except InputError as error:
        frame.notes.append("timestamps not understood, so not kept")
        if not frame.by_position or any(map(looks_like_time, sample_of(frame.columns["timestamp"]))):
            frame.doubts.append(f"{error} The ratings are read without their times.")
        return None


def _check_counts(values: np.ndarray, frame: Frame) -> None:
    negative = np.flatnonzero(values < 0)
    if len(negative):
        row = int(negative[0])
        raise InputError(f"{frame.place(row)}: the count {values[row]:g} is negative, so this cannot be read as a log.")


def _without_zeros(log: Ratings, frame: Frame) -> Ratings:
    picked = log.values > 0
    if not picked.any():
        raise InputError(f"{frame.name} holds no count above 0.")
    frame.notes.append(f"{int((~picked).sum()):,} with a count of 0 left out")
    return replace(log.select(picked), duplicates=log.duplicates)


def _with_doubts(ratings: Ratings, frame: Frame, options: ReadOptions) -> tuple[Ratings, list[str]]:
    """A stated scale settles what the values are."""
    unsettled = ratings.feedback == "explicit" and options.scale is None
    missing = doubts.about_missing(ratings) if unsettled and options.missing is None else ""
    feedback = doubts.about_feedback(ratings) if unsettled and options.feedback is None and not missing else ""
    positions = doubts.about_positions(ratings) if frame.by_position and options.scale is None else ""
    found = [f"{frame.name}: {doubt}" for doubt in (missing, feedback, positions) if doubt]
    return replace(ratings, caveat=feedback and f"{frame.name}: {feedback}"), frame.doubts + found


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
