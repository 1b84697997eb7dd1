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
from kmtorch.ratings.codes import counts_of
from kmtorch.ratings.duplicates import first_repeat, merge_duplicates
from kmtorch.ratings.formats.frames import Heading, Source
from kmtorch.ratings.formats.packed import about_packed_ids
from kmtorch.ratings.inference import diagnostics, placeholders
from kmtorch.ratings.inference.cells import MAX_RATING, Place
from kmtorch.ratings.inference.names import says_count, says_rating
from kmtorch.ratings.options import ReadOptions
from kmtorch.ratings.returns import netted, remembering
from kmtorch.ratings.sharding.rows import Rows, send_to_owners
from kmtorch.ratings.table import Ratings, compact


def interpret(
    source: Source, options: ReadOptions, ranks: Ranks = ONE_RANK, keep_events: Callable[[Ratings], bool] | None = None
) -> tuple[Ratings, list[str]]:
    """The ratings of this rank's run of users, and what to warn of."""
    heading = source.heading
    if "rating" not in heading.roles and options.feedback == "explicit":
        raise InputError(f"{heading.name} has no rating column, so its feedback cannot be explicit.")
    if "rating" not in heading.roles and options.events is not None:
        raise InputError(f"{heading.name} has no column of events. Leave out the option events.")
    stated_log = _is_log(heading, options)
    rows = Rows(heading, options, ranks, stated_log)
    rows.read(source.frames)
    columns, user_ids, item_ids = rows.finish()

    span = _scale(columns["values"], options.scale, rows.place, ranks)
    if options.expects_log and options.feedback is None and not _names_ratings(heading):
        stated_log |= span[0] > 0 or span[1] > 1  # What remains are thumbs up and down.
    feedback = "implicit" if stated_log or (options.feedback is None and span == (1, 1)) else "explicit"
    rule = options.duplicates or ("sum" if stated_log else "last")
    if feedback == "implicit" and rule != "sum":
        _check_counts(columns["values"], rows.place, ranks)
    if rule == "error":
        columns["rows"] = np.arange(rows.first, rows.first + rows.place.rows, dtype=np.int32)
    user_ids, item_ids = _without_placeholders(columns, [user_ids, item_ids], heading, options, ranks)
    returns = ranks.count(columns["values"] < 0) if feedback == "implicit" and span[0] < 0 else 0
    total = ranks.sum(len(columns["users"]))
    send_to_owners(columns, len(user_ids), ranks)
    row_numbers = columns.pop("rows", None)
    whole: dict[str, Any] = {"user_ids": user_ids, "item_ids": item_ids, "scale": span, "feedback": feedback}
    whole |= {"peers": ranks, "elsewhere": total - len(columns["users"]), "text_ids": tuple(heading.text_ids)}
    ratings = Ratings(**columns, **whole)  # type: ignore[arg-type]
    del columns

    if row_numbers is not None:
        _refuse_duplicates(ratings, row_numbers, rows.place_anywhere)
    ratings = merge_duplicates(ratings, rule, keep_events is None or keep_events(ratings))
    if ratings.duplicates:
        plural = "s" if ratings.duplicates > 1 else ""
        heading.notes.append(f"{ratings.duplicates:,} duplicate{plural} merged, keeping the {rule}")
    if feedback == "implicit":
        ratings = _netted(ratings, heading, returns)
    scale = _scale(ratings.values, options.scale, _by_pair(ratings, heading.name), ranks)
    release(ratings.total)
    only_ones = feedback == "implicit" and not stated_log
    origin = _origin(heading, "event" if options.events else "count" if stated_log else "rating")
    return _with_warnings(replace(ratings, scale=scale, origin=origin, only_ones=only_ones), heading, options)


def _is_log(heading: Heading, options: ReadOptions) -> bool:
    """Whether the options or the names of the columns say so."""
    if "rating" not in heading.roles or options.feedback == "implicit" or options.events is not None:
        return True
    return options.feedback is None and options.scale is None and says_count(heading.labels.get("rating", ""))


def _names_ratings(heading: Heading) -> bool:
    return says_rating(heading.labels.get("rating", ""))


def _origin(heading: Heading, values: str) -> str:
    """``values`` is what the column in the rating's role holds."""
    labels = {values if role == "rating" else role: label for role, label in heading.labels.items()}
    return replace(heading, labels=labels).origin


def _without_placeholders(
    columns: dict[str, NDArray[Any]], ids: list[list[str]], heading: Heading, options: ReadOptions, ranks: Ranks
) -> list[list[str]]:
    """Take the rows whose user or item stands for nobody out of ``columns``. Returns the ids that remain."""
    keep = None
    for side, names in zip(("user", "item"), ids, strict=True):
        codes = columns[f"{side}s"]
        counts = ranks.all_reduce(counts_of(codes, len(names)))
        found = placeholders.find(side, names, counts, options.guests)
        if found.warning:
            heading.warnings.append(f"{heading.name}: {found.warning}")
        if found.places:
            heading.notes.append(f"{counts[found.places].sum():,} rows of no known {side} left out")
            is_real = ~np.isin(codes, found.places)
            keep = is_real if keep is None else keep & is_real
    if keep is None:
        return ids
    if not ranks.count(keep):
        raise InputError(f"{heading.name} holds only rows of guests.")
    for name in columns:
        columns[name] = columns[name][keep]
    return [compact(columns[name], names, ranks)[1] for name, names in zip(("users", "items"), ids, strict=True)]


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
        return f"{place(row)}: the count {values[row]:g} is negative. Returns are netted only with duplicates=sum."

    _refuse_any(values < 0, message, ranks)


def _netted(log: Ratings, heading: Heading, returns: int) -> Ratings:
    """``returns`` is the number of rows with a negative count."""
    left_out = log.total - log.ranks.count(log.values > 0)
    if left_out == log.total:
        raise InputError(f"{heading.name} holds no count above 0.")
    if returns:
        heading.warnings.append(
            f"{heading.name}: {returns:,} rows with a negative count are taken as returns, and netted against the "
            f"purchases. {left_out:,} pairs with nothing left are left out."
        )
    if left_out:
        heading.notes.append(f"{left_out:,} with a count of 0{' or less' * bool(returns)} left out")
    is_needed_for_splits = returns and left_out and log.timestamps is not None
    return remembering(netted(log), log) if is_needed_for_splits else netted(log)


def _with_warnings(ratings: Ratings, heading: Heading, options: ReadOptions) -> tuple[Ratings, list[str]]:
    """A stated scale settles what the values are."""
    unsettled = ratings.feedback == "explicit" and options.scale is None
    is_named = _names_ratings(heading) or options.wide
    missing = diagnostics.about_missing(ratings) if unsettled and options.missing is None else ""
    feedback = diagnostics.about_feedback(ratings, is_named) if unsettled and options.feedback is None else ""
    if missing and ratings.scale[1] in diagnostics.CODES:  # It is the mark that makes the tail look heavy.
        feedback = ""
    is_guessed = heading.by_position and options.scale is None
    positions = diagnostics.about_positions(ratings) if is_guessed else ""
    prices = diagnostics.about_prices(ratings) if is_guessed else ""
    packed = about_packed_ids(ratings.item_ids) if options.item_separator is None else ""
    found = [f"{heading.name}: {message}" for message in (missing, feedback, positions, prices, packed) if message]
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
