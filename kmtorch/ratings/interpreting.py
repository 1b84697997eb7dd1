"""From the chosen columns to a rating set, or to each rank's share of one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.core.heap import release
from kmtorch.core.ranks import ONE_RANK, Ranks
from kmtorch.ratings.duplicates import first_repeat, merge_duplicates
from kmtorch.ratings.formats.frames import Heading, Source
from kmtorch.ratings.inference import diagnostics
from kmtorch.ratings.inference.cells import MAX_RATING, Place
from kmtorch.ratings.options import ReadOptions
from kmtorch.ratings.sharding.rows import Rows, send_to_owners
from kmtorch.ratings.table import Ratings


def interpret(
    source: Source, options: ReadOptions, ranks: Ranks = ONE_RANK, keep_events: Callable[[Ratings], bool] | None = None
) -> tuple[Ratings, list[str]]:
    """The ratings of this rank's run of users, and what to warn of."""
    heading = source.heading
    has_values = "rating" in heading.roles
    if not has_values and options.feedback == "explicit":
        raise InputError(f"{heading.name} has no rating column, so its feedback cannot be explicit.")
    rows = Rows(heading, options, ranks)
    rows.read(source.frames)
    columns, user_ids, item_ids = rows.finish()

    span = _scale(columns["values"], options.scale, rows.place, ranks)
    stated_log = not has_values or options.feedback == "implicit"
    feedback = "implicit" if stated_log or (options.feedback is None and span == (1, 1)) else "explicit"
    if feedback == "implicit":
        _check_counts(columns["values"], rows.place, ranks)
    rule = options.duplicates or ("sum" if stated_log else "last")
    if rule == "error":
        columns["rows"] = np.arange(rows.first, rows.first + rows.place.rows, dtype=np.int32)
    send_to_owners(columns, len(user_ids), ranks)
    row_numbers = columns.pop("rows", None)
    whole: dict[str, Any] = {"user_ids": user_ids, "item_ids": item_ids, "scale": span, "feedback": feedback}
    ratings = Ratings(**columns, **whole, peers=ranks, elsewhere=rows.total - len(columns["users"]))  # type: ignore[arg-type]
    del columns

    if row_numbers is not None:
        _refuse_duplicates(ratings, row_numbers, rows.place_anywhere)
    ratings = merge_duplicates(ratings, rule, keep_events is None or keep_events(ratings))
    if ratings.duplicates:
        plural = "s" if ratings.duplicates > 1 else ""
        heading.notes.append(f"{ratings.duplicates:,} duplicate{plural} merged, keeping the {rule}")
    if feedback == "implicit":
        ratings = _without_zeros(ratings, heading)
    scale = _scale(ratings.values, options.scale, _by_pair(ratings, heading.name), ranks)
    release(ratings.total)
    only_ones = feedback == "implicit" and not stated_log
    return _with_warnings(replace(ratings, scale=scale, origin=heading.origin, only_ones=only_ones), heading, options)


def _refuse_duplicates(ratings: Ratings, row_numbers: NDArray[np.int32], place: Place) -> None:
    ours = None
    if (rows := first_repeat(ratings)) is not None:
        user, item = ratings.user_ids[ratings.users[rows[0]]], ratings.item_ids[ratings.items[rows[0]]]
        ours = [*row_numbers[list(rows)].tolist(), user, item]
    if found := list(filter(None, ratings.ranks.all_gather_object(ours))):
        second, first, user, item = min(found)
        raise InputError(f"{place(second)}: user {user!r} already rated item {item!r} ({place(first)}).")


def _by_pair(ratings: Ratings, name: str) -> Place:
    """A merged row has no one place in the source."""

    def place(row: int) -> str:
        return (
            f"{name}, user {ratings.user_ids[ratings.users[row]]!r} and item {ratings.item_ids[ratings.items[row]]!r}"
        )

    return place


def _refuse_any(bad: NDArray[np.bool_], message: Callable[[int], str], ranks: Ranks) -> None:
    with ranks.sharing_errors():
        if bad.any():
            raise InputError(message(int(bad.argmax())))


def _check_counts(values: NDArray[np.float64], place: Place, ranks: Ranks) -> None:
    def message(row: int) -> str:
        return f"{place(row)}: the count {values[row]:g} is negative, so this cannot be read as a log."

    _refuse_any(values < 0, message, ranks)


def _without_zeros(log: Ratings, heading: Heading) -> Ratings:
    positive = log.values > 0
    zeros = log.total - log.ranks.count(positive)
    if zeros == 0:
        return log
    if zeros == log.total:
        raise InputError(f"{heading.name} holds no count above 0.")
    heading.notes.append(f"{zeros:,} with a count of 0 left out")
    return replace(log.select(positive), duplicates=log.duplicates)


def _with_warnings(ratings: Ratings, heading: Heading, options: ReadOptions) -> tuple[Ratings, list[str]]:
    """A stated scale settles what the values are."""
    unsettled = ratings.feedback == "explicit" and options.scale is None
    missing = diagnostics.about_missing(ratings) if unsettled and options.missing is None else ""
    feedback = diagnostics.about_feedback(ratings) if unsettled and options.feedback is None and not missing else ""
    positions = diagnostics.about_positions(ratings) if heading.by_position and options.scale is None else ""
    found = [f"{heading.name}: {message}" for message in (missing, feedback, positions) if message]
    return replace(ratings, caveat=feedback and f"{heading.name}: {feedback}"), heading.warnings + found


def _scale(
    values: NDArray[np.float64], scale: Sequence[float] | None, place: Place, ranks: Ranks
) -> tuple[float, float]:
    if scale is None:
        return ranks.min_max(values)
    if not isinstance(scale, Sequence) or len(scale) != 2:
        raise InputError(f"scale must be the lowest and the highest rating, not {scale!r}.")
    low, high = scale
    check_number("the lowest rating of the scale", low, -MAX_RATING, MAX_RATING)
    check_number("the highest rating of the scale", high, low, MAX_RATING)

    def message(row: int) -> str:
        return f"{place(row)}: the rating {values[row]:g} is outside the scale {low} to {high}."

    _refuse_any((values < low) | (values > high), message, ranks)
    return float(low), float(high)
