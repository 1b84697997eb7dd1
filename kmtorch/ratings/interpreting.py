"""From the chosen columns to a rating set, or to each peer's share of one."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.core.heap import release
from kmtorch.core.peers import ALONE, Peers
from kmtorch.ratings import doubts
from kmtorch.ratings.cells import MAX_RATING, Place, looked_up, rows_with
from kmtorch.ratings.collecting import Ids, Numbers, Times
from kmtorch.ratings.dates import looks_like_time
from kmtorch.ratings.duplicates import first_repeat, merge_duplicates
from kmtorch.ratings.frames import MAX_ROWS, Frame, Heading, Places, Source, sample_of
from kmtorch.ratings.names import says_time
from kmtorch.ratings.options import ReadOptions
from kmtorch.ratings.ordering import user_bounds
from kmtorch.ratings.table import Ratings, counts_of

PROGRESS_EVERY = 5.0  # Seconds.


def interpret(source: Source, options: ReadOptions, peers: Peers = ALONE) -> tuple[Ratings, list[str]]:
    """The ratings of this peer's run of users, and what to warn of."""
    heading = source.heading
    has_values = "rating" in heading.roles
    if not has_values and options.feedback == "explicit":
        raise InputError(f"{heading.name} has no rating column, so its feedback cannot be explicit.")
    rows = _Rows(heading, options, peers)
    rows.read(source.frames)
    columns, user_ids, item_ids = rows.finish()

    span = _scale(columns["values"], options.scale, rows.place, peers)
    stated_log = not has_values or options.feedback == "implicit"
    feedback = "implicit" if stated_log or (options.feedback is None and span == (1, 1)) else "explicit"
    if feedback == "implicit":
        _check_counts(columns["values"], rows.place, peers)
    rule = options.duplicates or ("sum" if stated_log else "last")
    if rule == "error":
        columns["rows"] = np.arange(rows.first, rows.first + rows.place.rows, dtype=np.int32)
    _send_to_owners(columns, len(user_ids), peers)
    row_numbers = columns.pop("rows", None)
    whole: dict[str, Any] = {"user_ids": user_ids, "item_ids": item_ids, "scale": span, "feedback": feedback}
    ratings = Ratings(**columns, **whole, peers=peers, elsewhere=rows.total - len(columns["users"]))  # type: ignore[arg-type]
    del columns

    if row_numbers is not None:
        _refuse_duplicates(ratings, row_numbers, rows.place_anywhere)
    ratings = merge_duplicates(ratings, rule)
    if ratings.duplicates:
        plural = "s" if ratings.duplicates > 1 else ""
        heading.notes.append(f"{ratings.duplicates:,} duplicate{plural} merged, keeping the {rule}")
    if feedback == "implicit":
        ratings = _without_zeros(ratings, heading)
    scale = _scale(ratings.values, options.scale, _by_pair(ratings, heading.name), peers)
    release(ratings.total)
    only_ones = feedback == "implicit" and not stated_log
    return _with_doubts(replace(ratings, scale=scale, origin=heading.origin, only_ones=only_ones), heading, options)


class _Rows:
    """The rows that this peer reads. They start at row ``first`` of the ``total`` that all peers read."""

    def __init__(self, heading: Heading, options: ReadOptions, peers: Peers) -> None:
        self._heading = heading
        self._peers = peers
        self._missing = options.missing if "rating" in heading.roles and not options.wide else None
        label = heading.labels.get("timestamp", "date")
        self._users = Ids("user", heading.name)
        self._items = Ids("item", heading.name)
        self._numbers = Numbers(options.decimal)
        self._times = Times(options.day_first, says_time(label) and "stamp" not in label.lower(), heading.name)
        self._left_out = 0
        self._encodings: set[tuple[str, str]] = set()
        self._first_times: list[str] = []
        self.place = Places()
        self.first = self.total = 0

    def read(self, frames: Iterator[Frame]) -> None:
        told = time.monotonic()
        with self._peers.agreeing(), ThreadPoolExecutor(1) as helper:
            for frame in frames:
                self._add(frame, helper)
                if self.place.rows > MAX_ROWS:
                    break
                if time.monotonic() > told + PROGRESS_EVERY:
                    told = time.monotonic()
                    whose = " on this rank" if self._peers.size > 1 else ""
                    logging.getLogger("kmtorch").info(f"Reading {frame.name}: {self.place.rows:,} rows so far{whose}.")
        self.first = self._peers.before(self.place.rows)
        self.total = sum(self._peers.told(self.place.rows))
        if self.total > MAX_ROWS:
            raise InputError(f"{self._heading.name} has more rows than the limit of {MAX_ROWS:,}.")
        if not self.total:
            raise InputError(f"{self._heading.name} holds no ratings.")

    def _add(self, frame: Frame, helper: ThreadPoolExecutor) -> None:
        if frame.encoding:
            self._encodings.add((frame.name, frame.encoding))
        if self._missing is not None and len(frame):
            frame = self._without_missing(frame)
        if not len(frame):
            return
        self.place.add(frame)
        columns = frame.columns
        numbers = helper.submit(self._numbers.add, columns["rating"], frame.place) if "rating" in columns else None
        self._users.add(columns["user"], frame.place)
        self._items.add(columns["item"], frame.place)
        if numbers is not None:
            numbers.result()
        if "timestamp" in columns:
            self._first_times = self._first_times or sample_of(columns["timestamp"])
            self._times.add(columns["timestamp"], frame.place)

    def _without_missing(self, frame: Frame) -> Frame:
        marks = list(self._missing) if isinstance(self._missing, list | tuple) else [self._missing]
        try:
            marked = rows_with(frame.columns["rating"], marks)
        except pa.ArrowException:
            return frame  # Reading the ratings names the fault.
        self._left_out += int(marked.sum())
        return frame.kept(~marked)

    def finish(self) -> tuple[dict[str, NDArray[Any]], list[str], list[str]]:
        """The columns by their names in ``Ratings``, the user ids and the item ids."""
        peers, heading = self._peers, self._heading
        self._note_encodings()
        if self._missing is not None:
            heading.notes.append(f"{sum(peers.told(self._left_out)):,} marked as missing left out")
        users, user_ids = self._users.finish(self.place, peers)
        items, item_ids = self._items.finish(self.place, peers)
        values = self._numbers.finish(peers) if "rating" in heading.roles else np.ones(len(users))
        columns: dict[str, NDArray[Any]] = {"users": users, "items": items, "values": values}
        if "timestamp" in heading.roles:
            columns |= self._timestamps()
        release(self.total)
        return columns, user_ids, item_ids

    def _note_encodings(self) -> None:
        """Each piece's encoding was guessed by itself."""
        found = {(name, encoding) for each in self._peers.told(list(self._encodings)) for name, encoding in each}
        for name, encoding in sorted(found):
            if encoding != "utf-8" and (name, "utf-8") in found:
                raise InputError(
                    f"{name} is partly UTF-8 and partly not. Save the file as UTF-8, "
                    "or name its encoding with the option encoding."
                )
        if others := sorted({encoding for _, encoding in found} - {"utf-8"}):
            self._heading.notes[0] = "; ".join([*others, self._heading.notes[0]])

    def _timestamps(self) -> dict[str, NDArray[Any]]:
        """Ratings are worth having without their times, so a fault here is a warning."""
        try:
            return {"timestamps": self._times.finish(self.place, self._peers)}
        except InputError as error:
            self._heading.notes.append("timestamps not understood, so not kept")
            first_cells = next(filter(None, self._peers.told(self._first_times)))
            if not self._heading.by_position or any(map(looks_like_time, first_cells)):
                self._heading.doubts.append(f"{error} The ratings are read without their times.")
            return {}

    def place_anywhere(self, row: int) -> str:
        """The place of a row that any peer has read. All must ask together."""
        ours = self.first <= row < self.first + self.place.rows
        return next(filter(None, self._peers.told(self.place(row - self.first) if ours else None)))


def _send_to_owners(columns: dict[str, NDArray[Any]], n_users: int, peers: Peers) -> None:
    """Give each peer a run of users with about equally many rows. The rows keep the order of the source."""
    if peers.size == 1:
        return
    bounds = user_bounds(peers.total(counts_of(columns["users"], n_users)), peers.size)
    receivers = looked_up(np.arange(peers.size, dtype=np.uint16).repeat(np.diff(bounds)), columns["users"])
    for name in columns:
        columns[name] = peers.sent(columns[name], receivers)


def _refuse_duplicates(ratings: Ratings, row_numbers: NDArray[np.int32], place: Place) -> None:
    ours = None
    if (rows := first_repeat(ratings)) is not None:
        user, item = ratings.user_ids[ratings.users[rows[0]]], ratings.item_ids[ratings.items[rows[0]]]
        ours = [*row_numbers[list(rows)].tolist(), user, item]
    if found := list(filter(None, ratings.peers.told(ours))):
        second, first, user, item = min(found)
        raise InputError(f"{place(second)}: user {user!r} already rated item {item!r} ({place(first)}).")


def _by_pair(ratings: Ratings, name: str) -> Place:
    """A merged row has no one place in the source."""

    def place(row: int) -> str:
        return (
            f"{name}, user {ratings.user_ids[ratings.users[row]]!r} and item {ratings.item_ids[ratings.items[row]]!r}"
        )

    return place


def _refuse_any(bad: NDArray[np.bool_], message: Callable[[int], str], peers: Peers) -> None:
    with peers.agreeing():
        if bad.any():
            raise InputError(message(int(bad.argmax())))


def _check_counts(values: NDArray[np.float64], place: Place, peers: Peers) -> None:
    def message(row: int) -> str:
        return f"{place(row)}: the count {values[row]:g} is negative, so this cannot be read as a log."

    _refuse_any(values < 0, message, peers)


def _without_zeros(log: Ratings, heading: Heading) -> Ratings:
    picked = log.values > 0
    zeros = log.total - log.peers.count(picked)
    if zeros == 0:
        return log
    if zeros == log.total:
        raise InputError(f"{heading.name} holds no count above 0.")
    heading.notes.append(f"{zeros:,} with a count of 0 left out")
    return replace(log.select(picked), duplicates=log.duplicates)


def _with_doubts(ratings: Ratings, heading: Heading, options: ReadOptions) -> tuple[Ratings, list[str]]:
    """A stated scale settles what the values are."""
    unsettled = ratings.feedback == "explicit" and options.scale is None
    missing = doubts.about_missing(ratings) if unsettled and options.missing is None else ""
    feedback = doubts.about_feedback(ratings) if unsettled and options.feedback is None and not missing else ""
    positions = doubts.about_positions(ratings) if heading.by_position and options.scale is None else ""
    found = [f"{heading.name}: {doubt}" for doubt in (missing, feedback, positions) if doubt]
    return replace(ratings, caveat=feedback and f"{heading.name}: {feedback}"), heading.doubts + found


def _scale(
    values: NDArray[np.float64], scale: Sequence[float] | None, place: Place, peers: Peers
) -> tuple[float, float]:
    if scale is None:
        return peers.span(values)
    if not isinstance(scale, Sequence) or len(scale) != 2:
        raise InputError(f"scale must be the lowest and the highest rating, not {scale!r}.")
    low, high = scale
    check_number("the lowest rating of the scale", low, -MAX_RATING, MAX_RATING)
    check_number("the highest rating of the scale", high, low, MAX_RATING)

    def message(row: int) -> str:
        return f"{place(row)}: the rating {values[row]:g} is outside the scale {low} to {high}."

    _refuse_any((values < low) | (values > high), message, peers)
    return float(low), float(high)
