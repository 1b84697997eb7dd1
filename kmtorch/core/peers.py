"""The processes that each hold a share of a rating set. All of them must make the same calls in the same order."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.errors import InputError

BLOCK = 1 << 20


def blocks(count: int, size: int = BLOCK) -> Iterator[slice]:
    """Runs of ``range(count)``. Work that is done on one at a time needs no copy of a whole column."""
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


class Peers:
    """One process alone, which needs no torch. ``core.ranks`` has the form for several."""

    index = 0
    size = 1

    def total(self, array: NDArray[Any]) -> NDArray[Any]:
        """The sum over the peers. The argument may be overwritten."""
        return array

    def joined(self, array: NDArray[Any]) -> NDArray[Any]:
        """Every peer's vector, one after another."""
        return array

    def sent(self, array: NDArray[Any], receivers: NDArray[np.uint16]) -> NDArray[Any]:
        """Send each entry to its receiver. What comes is in the order of the senders, and then in their own."""
        return array

    def told(self, value: Any) -> list[Any]:
        """Every peer's ``value``, which JSON must be able to hold."""
        if self.size == 1:
            return [value]
        text = self.joined(np.frombuffer(bytearray(json.dumps(value).encode() + b"\n"), np.uint8))
        return [json.loads(line) for line in text.tobytes().splitlines()]

    def before(self, count: int) -> int:
        """The sum of the earlier peers' counts: where this one's entries start among those of all."""
        return sum(self.told(count)[: self.index])

    def span(self, values: NDArray[Any]) -> tuple[float, float]:
        """The least and the greatest of all peers' values. Without any, they are infinite."""
        ends = self.told([float(values.min()), float(values.max())] if len(values) else [math.inf, -math.inf])
        return min(low for low, _ in ends), max(high for _, high in ends)

    def count(self, flags: NDArray[np.bool_]) -> int:
        """How many of all peers' flags are set."""
        return sum(self.told(int(np.count_nonzero(flags))))

    def ranked(self, values: NDArray[Any], *places: int) -> list[float]:
        """What would stand at these places, counted from 0, if all peers' values were sorted together."""
        ordered = np.sort(values)
        if self.size == 1:
            return [float(ordered[place]) for place in places]
        return [self._bisected(ordered, place) for place in places]

    def _bisected(self, ordered: NDArray[Any], place: int) -> float:
        low, high = self.span(ordered[[0, -1]] if len(ordered) else ordered)
        while low < high:
            middle = ordered.dtype.type(low / 2 + high / 2)
            below = int(ordered.searchsorted(middle if middle < high else ordered.dtype.type(low), "right"))
            if sum(self.told(below)) > place:
                high = self.span(ordered[:below][-1:])[1]
            else:
                low = self.span(ordered[below:][:1])[0]
        return low

    @contextmanager
    def agreeing(self) -> Iterator[None]:
        """An input error on any peer is raised on all, the first peer's first. Nothing is exchanged inside."""
        if self.size == 1:
            yield
            return
        fault = None
        try:
            yield
        except InputError as error:
            fault = str(error)
        for each in self.told(fault):
            if each is not None:
                raise InputError(each)


ALONE = Peers()
