"""Collecting the rows that one rank reads, and handing each user's rows to one rank."""

import logging
import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.core.heap import release
from kmtorch.core.ranks import Ranks
from kmtorch.ratings.codes import counts_of, looked_up
from kmtorch.ratings.formats.frames import MAX_ROWS, Frame, Heading, Places, sample_of
from kmtorch.ratings.formats.packed import one_item_a_row
from kmtorch.ratings.ids import id_list
from kmtorch.ratings.inference.cells import rows_with
from kmtorch.ratings.inference.dates import looks_like_time
from kmtorch.ratings.inference.events import to_weights
from kmtorch.ratings.inference.names import ROLES, says_time
from kmtorch.ratings.inference.placeholders import blank_rows, stated_guests
from kmtorch.ratings.options import ReadOptions
from kmtorch.ratings.ordering import user_bounds
from kmtorch.ratings.sharding.collecting import Ids, Numbers, Times

PROGRESS_EVERY = 5.0  # Seconds.

_WHOLE_FLOAT = re.compile(r"-?\d+\.0")


class Rows:
    """The rows that this rank reads. They start at row ``first`` of the ``total`` that all ranks read."""

    def __init__(self, heading: Heading, options: ReadOptions, ranks: Ranks, is_log: bool) -> None:
        self._heading = heading
        self._weights = options.weights
        self._item_separator = {"space": " ", "": None}.get(options.item_separator or "", options.item_separator)
        # For each side on which a row may lack its id: how many did.
        self._blanks = dict.fromkeys(ROLES[:2], 0) if is_log else {}
        if "" in stated_guests(options.guests):
            self._blanks["user"] = 0
        self._weightless = 0
        self._ranks = ranks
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
        reported = time.monotonic()
        with self._ranks.sharing_errors(), ThreadPoolExecutor(1) as helper:
            for frame in frames:
                self._add(frame, helper)
                if self.place.rows > MAX_ROWS:
                    break
                if time.monotonic() > reported + PROGRESS_EVERY:
                    reported = time.monotonic()
                    whose = " on this rank" if self._ranks.size > 1 else ""
                    logging.getLogger("kmtorch").info(f"Reading {frame.name}: {self.place.rows:,} rows so far{whose}.")
        self.first = self._ranks.offset(self.place.rows)
        self.total = self._ranks.sum(self.place.rows)
        if self.total > MAX_ROWS:
            raise InputError(f"{self._heading.name} has more rows than the limit of {MAX_ROWS:,}.")
        self._blanks = {side: self._ranks.sum(count) for side, count in self._blanks.items()}
        if not self.total:
            lacking = "".join(f" {count:,} rows have no {side}." for side, count in self._blanks.items() if count)
            raise InputError(f"{self._heading.name} holds no ratings.{lacking}")

    def _add(self, frame: Frame, helper: ThreadPoolExecutor) -> None:
        if frame.encoding:
            self._encodings.add((frame.name, frame.encoding))
        frame = one_item_a_row(frame, self._item_separator)
        if self._missing is not None and len(frame):
            frame = self._without_missing(frame)
        if self._weights and len(frame):
            frame = self._weighed(frame)
        for side in self._blanks:
            if (is_blank := blank_rows(frame.columns[side])) is not None:
                self._blanks[side] += int(is_blank.sum())
                frame = frame.kept(~is_blank)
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

    def _weighed(self, frame: Frame) -> Frame:
        weights = to_weights(frame.columns["rating"], self._weights, frame.place)
        self._weightless += int((weights == 0).sum())
        frame = replace(frame, columns=frame.columns | {"rating": pa.chunked_array([weights])})
        return frame if weights.all() else frame.kept(weights != 0)

    def _without_missing(self, frame: Frame) -> Frame:
        marks = id_list(self._missing)
        try:
            marked = rows_with(frame.columns["rating"], marks)
        except pa.ArrowException:
            return frame  # Reading the ratings names the fault.
        self._left_out += int(marked.sum())
        return frame.kept(~marked)

    def finish(self) -> tuple[dict[str, NDArray[Any]], list[str], list[str]]:
        """The columns by their names in ``Ratings``, the user ids and the item ids."""
        ranks, heading = self._ranks, self._heading
        self._note_encodings()
        if self._missing is not None:
            heading.notes.append(f"{ranks.sum(self._left_out):,} marked as missing left out")
        if weightless := ranks.sum(self._weightless):
            heading.notes.append(f"{weightless:,} events of weight 0 left out")
        users, user_ids = self._finished(self._users, "user")
        items, item_ids = self._finished(self._items, "item")
        values = self._numbers.finish(ranks) if "rating" in heading.roles else np.ones(len(users))
        columns: dict[str, NDArray[Any]] = {"users": users, "items": items, "values": values}
        if "timestamp" in heading.roles:
            columns |= self._timestamps()
        release(self.total)
        return columns, user_ids, item_ids

    def _finished(self, ids: Ids, side: str) -> tuple[NDArray[np.int32], list[str]]:
        codes, names = ids.finish(self.place, self._ranks, unguard=not self._heading.is_typed)
        if blanks := self._blanks.get(side):
            self._heading.warnings.append(f"{self._heading.name}: {blanks:,} rows with no {side} are left out.")
            if all(map(_WHOLE_FLOAT.fullmatch, names)):  # The gaps made pandas save whole numbers as floats.
                names = [name.removesuffix(".0") for name in names]
        return codes, names

    def _note_encodings(self) -> None:
        """Each piece's encoding was guessed by itself."""
        found = {
            (name, encoding) for each in self._ranks.all_gather_object(list(self._encodings)) for name, encoding in each
        }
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
            return {"timestamps": self._times.finish(self.place, self._ranks)}
        except InputError as error:
            self._heading.notes.append("timestamps not understood, so not kept")
            first_cells = next(filter(None, self._ranks.all_gather_object(self._first_times)))
            if not self._heading.by_position or any(map(looks_like_time, first_cells)):
                self._heading.warnings.append(f"{error} The ratings are read without their times.")
            return {}

    def place_anywhere(self, row: int) -> str:
        """The place of a row that any rank has read. All must ask together."""
        ours = self.first <= row < self.first + self.place.rows
        return next(filter(None, self._ranks.all_gather_object(self.place(row - self.first) if ours else None)))


def send_to_owners(columns: dict[str, NDArray[Any]], n_users: int, ranks: Ranks) -> None:
    """Give each rank a run of users with about equally many rows. The rows keep the order of the source."""
    if ranks.size == 1:
        return
    bounds = user_bounds(ranks.all_reduce(counts_of(columns["users"], n_users)), ranks.size)
    receivers = looked_up(np.arange(ranks.size, dtype=np.uint16).repeat(np.diff(bounds)), columns["users"])
    for name in columns:
        columns[name] = ranks.all_to_all(columns[name], receivers)
