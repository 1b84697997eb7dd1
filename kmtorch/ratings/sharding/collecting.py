"""Collecting a column piece by piece into one compact array. ``finish`` settles among all ranks what is left open."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.core.ranks import ONE_RANK, Ranks
from kmtorch.io.files import unguarded
from kmtorch.ratings.codes import looked_up
from kmtorch.ratings.formats.frames import of_one_type
from kmtorch.ratings.ids import in_order
from kmtorch.ratings.inference import dates
from kmtorch.ratings.inference.cells import DecimalMarks, Place, distinct_values, id_texts, renumbered, to_numbers

_FEWEST_TO_MERGE = 1 << 21


class _Growing:
    """A vector that grows in place. For a large one, the system moves pages and copies nothing."""

    def __init__(self, dtype: type) -> None:
        self.array: NDArray[Any] = np.empty(0, dtype)

    def add(self, part: NDArray[Any]) -> None:
        start = len(self.array)
        if start == 0 and part.flags.owndata:
            self.array = part
            return
        self.array.resize(start + len(part), refcheck=False)
        self.array[start:] = part

    def taken(self) -> NDArray[Any]:
        """The vector, which is then the caller's alone to free."""
        array, self.array = self.array, self.array[:0].copy()
        return array


class Ids:
    """Each piece has its own list of distinct values. They are merged whenever their length has doubled."""

    def __init__(self, what: str, name: str) -> None:
        self._what = what
        self._name = name
        self._codes = _Growing(np.int32)
        self._lists: list[pa.Array] = []
        self._listed = 0
        self._merged_rows = 0

    def add(self, column: pa.ChunkedArray, place: Place) -> None:
        distinct, codes = distinct_values(column, f"{self._what} id", place)
        codes += self._listed
        self._codes.add(codes)
        self._lists.append(distinct)
        self._listed += len(distinct)
        if self._listed > max(2 * len(self._lists[0]), _FEWEST_TO_MERGE):
            self._merge()

    def _merge(self) -> None:
        """The first list's values keep their places, and so the rows that were merged before keep their codes."""
        if len(self._lists) > 1:
            encoded = pa.concat_arrays(of_one_type(self._lists, self._what, self._name)).dictionary_encode()
            places = np.from_dlpack(encoded.indices)
            kept = np.array_equal(places[: len(self._lists[0])], np.arange(len(self._lists[0])))
            codes = self._codes.array[self._merged_rows if kept else 0 :]
            looked_up(places, codes, out=codes)
            self._lists, self._listed = [encoded.dictionary], len(encoded.dictionary)
        self._merged_rows = len(self._codes.array)

    def finish(self, place: Place, ranks: Ranks, unguard: bool = False) -> tuple[NDArray[np.int32], list[str]]:
        """Each row's position among the sorted ids of all ranks, and those ids.

        With ``unguard``, an id loses the apostrophe that keeps a spreadsheet from running it.
        """
        with ranks.sharing_errors():
            self._merge()
            texts = id_texts(self._lists.pop(), self._codes.array, self._what, place) if self._lists else []
        if unguard:
            texts = [unguarded(text) if text[0] == "'" else text for text in texts]
        # An id has no line break.
        everyones = (
            texts if ranks.size == 1 else "\n".join(filter(None, ranks.all_gather_object("\n".join(texts)))).split("\n")
        )
        ids = in_order(everyones)
        return renumbered(self._codes.taken(), texts, ids), ids


class Numbers:
    """The ratings."""

    def __init__(self, decimal: str | None) -> None:
        self._decimal = decimal
        self._marks = DecimalMarks()
        self._values = _Growing(np.float64)

    def add(self, column: pa.ChunkedArray, place: Place) -> None:
        self._values.add(to_numbers(column, place, self._decimal, self._marks))

    def finish(self, ranks: Ranks) -> NDArray[np.float64]:
        comma_is_decimal = any(ranks.all_gather_object(self._marks.comma_is_decimal))
        with ranks.sharing_errors():
            self._marks.check(comma_is_decimal)
        return self._values.taken()


class Times:
    """The timestamps. A fault in them is raised only by ``finish``, since ratings are worth having without."""

    def __init__(self, day_first: bool | None, serial: bool, name: str = "the column") -> None:
        self._name = name
        self._day_first = day_first
        self._serial = serial
        self._times = _Growing(np.float64)
        self._kinds: dict[bool, int] = {}  # The first row that is a bare number, and the first that is not.
        self._worded: list[tuple[int, pa.ChunkedArray, NDArray[np.int32]]] = []
        self._fault: InputError | None = None

    def add(self, column: pa.ChunkedArray, place: Place) -> None:
        if self._fault is not None:
            return
        try:
            kind, cells = dates.read_times(column, place)
        except InputError as error:
            self._fault = InputError(str(error))
            return
        start = len(self._times.array)
        self._kinds.setdefault(kind == "numbers", start)
        if kind == "text":
            distinct, codes = distinct_values(cells, "time", place)
            self._worded.append((start, pa.chunked_array([distinct]), codes))
        self._times.add(np.zeros(len(column)) if kind == "text" else cells)

    def finish(self, place: Place, ranks: Ranks) -> dates.Seconds:
        has_numbers = any(ranks.all_gather_object(True in self._kinds))
        with ranks.sharing_errors():
            if self._fault is not None:
                raise self._fault
            if has_numbers and False in self._kinds:
                raise InputError(f"{place(self._kinds[False])}: from here on, not all times are numbers as others are.")
        if has_numbers:
            return dates.from_numbers(self._times.taken(), self._serial, ranks, self._name)
        day_first = self._order(place, ranks) if self._day_first is None else self._day_first
        with ranks.sharing_errors():
            while self._worded:
                self._read_words(*self._worded.pop(0), place, day_first)
        return self._times.taken()

    def _read_words(
        self, start: int, distinct: pa.ChunkedArray, codes: NDArray[np.int32], place: Place, day_first: bool
    ) -> None:
        seconds = dates.from_words(distinct, lambda k: place(start + int((codes == k).argmax())), day_first)
        looked_up(seconds, codes, out=self._times.array[start : start + len(codes)])

    def _order(self, place: Place, ranks: Ranks) -> bool:
        ours = dict.fromkeys(day for _, texts, _ in self._worded for day in pc.unique(dates.days_of(texts)).to_pylist())

        def refuse(day: str, fault: str) -> InputError:
            """The first rank that has the day names its row."""
            messages = ranks.all_gather_object(self._about(day, fault, place) if day in ours else None)
            return InputError(next(filter(None, messages)))

        return dates.settled_order([day for days in ranks.all_gather_object(list(ours)) for day in days], refuse)

    def _about(self, day: str, fault: str, place: Place) -> str | None:
        for start, texts, codes in self._worded:
            k = pc.index(dates.days_of(texts), day).as_py()
            if k >= 0:
                return str(dates.bad_time(place(start + int((codes == k).argmax())), texts[k].as_py(), fault))
        return None


def to_times(
    column: pa.ChunkedArray, place: Place = str, day_first: bool | None = None, serial: bool = False
) -> dates.Seconds:
    """The timestamps in a whole column of any type, or an error that names the first cell at fault."""
    times = Times(day_first, serial)
    times.add(column, place)
    return times.finish(place, ONE_RANK)
