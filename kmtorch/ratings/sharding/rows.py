"""Collecting the rows that one rank reads, and handing each user's rows to one rank."""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.core.heap import release
from kmtorch.core.ranks import Ranks
from kmtorch.ratings.codes import counts_of, looked_up
from kmtorch.ratings.formats.frames import MAX_ROWS, Frame, Heading, Places, sample_of
from kmtorch.ratings.inference.cells import rows_with
from kmtorch.ratings.inference.dates import looks_like_time
from kmtorch.ratings.inference.names import says_time
from kmtorch.ratings.options import ReadOptions
from kmtorch.ratings.ordering import user_bounds
from kmtorch.ratings.sharding.collecting import Ids, Numbers, Times

PROGRESS_EVERY = 5.0  # Seconds.


class Rows:
    """The rows that this rank reads. They start at row ``first`` of the ``total`` that all ranks read."""

    def __init__(self, heading: Heading, options: ReadOptions, ranks: Ranks) -> None:
        self._heading = heading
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
        ranks, heading = self._ranks, self._heading
        self._note_encodings()
        if self._missing is not None:
            heading.notes.append(f"{ranks.sum(self._left_out):,} marked as missing left out")
        users, user_ids = self._users.finish(self.place, ranks)
        items, item_ids = self._items.finish(self.place, ranks)
        values = self._numbers.finish(ranks) if "rating" in heading.roles else np.ones(len(users))
        columns: dict[str, NDArray[Any]] = {"users": users, "items": items, "values": values}
        if "timestamp" in heading.roles:
            columns |= self._timestamps()
        release(self.total)
        return columns, user_ids, item_ids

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
