"""The processes that share a run, and the collective operations between them.

All ranks must make the same calls in the same order. A lone rank exchanges nothing, and does not import torch.
"""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

Values = TypeVar("Values", "Tensor", NDArray[Any])


def _collectives() -> ModuleType:
    from kmtorch.core import collectives

    return collectives


@dataclass
class Ranks:
    """This process is number ``index`` of ``size``. ``exchanged`` counts the bytes of tensors that it has shared.

    Tensors travel by the trainer's backend, and NumPy arrays by gloo.
    """

    index: int = 0
    size: int = 1
    exchanged: int = 0

    def share(self, count: int, rank: int | None = None) -> slice:
        """This rank's part of ``range(count)``, or the part of another ``rank``."""
        rank = self.index if rank is None else rank
        return slice(count * rank // self.size, count * (rank + 1) // self.size)

    def _share_sizes(self, count: int) -> list[int]:
        return [len(range(count)[self.share(count, rank)]) for rank in range(self.size)]

    def all_reduce(self, values: Values) -> Values:
        """The sum of ``values`` over the ranks. The argument may be overwritten."""
        if self.size == 1:
            return values
        if isinstance(values, np.ndarray):
            return _collectives().all_reduce_array(values)
        self.exchanged += values.nbytes
        return _collectives().all_reduce(values)

    def reduce_scatter(self, rows: "Tensor") -> "Tensor":
        """This rank's share of the sum of ``rows`` over the ranks."""
        if self.size == 1:
            return rows
        self.exchanged += rows.nbytes
        return _collectives().reduce_scatter(rows, self._share_sizes(len(rows)))

    def all_gather(self, rows: Values, count: int | None = None) -> Values:
        """All ranks' ``rows``, one after another. If they are the shares of ``count`` rows, giving it saves time."""
        if self.size == 1:
            return rows
        if isinstance(rows, np.ndarray):
            return _collectives().all_gather_array(rows)
        sizes = self._lengths(rows) if count is None else self._share_sizes(count)
        return self._concatenated(rows, sizes)

    def all_gather_list(self, rows: "Tensor", sizes: list[int] | None = None) -> list["Tensor"]:
        """Each rank's ``rows``, whose numbers may differ. Known ``sizes`` save an exchange."""
        if self.size == 1:
            return [rows]
        sizes = self._lengths(rows) if sizes is None else sizes
        return list(self._concatenated(rows, sizes).split(sizes))

    def _lengths(self, rows: "Tensor") -> list[int]:
        lengths = rows.new_zeros(self.size).long()
        lengths[self.index] = len(rows)
        return self.all_reduce(lengths).tolist()

    def _concatenated(self, rows: "Tensor", sizes: list[int]) -> "Tensor":
        received = _collectives().all_gather(rows, sizes)
        self.exchanged += received.nbytes
        return received

    def all_gather_object(self, value: Any) -> list[Any]:
        """Each rank's ``value``. It travels as JSON, so that nothing is unpickled."""
        if self.size == 1:
            return [value]
        text = self.all_gather(np.frombuffer(bytearray(json.dumps(value).encode() + b"\n"), np.uint8))
        return [json.loads(line) for line in text.tobytes().splitlines()]

    def all_to_all(self, array: NDArray[Any], receivers: NDArray[np.uint16]) -> NDArray[Any]:
        """Send each entry to its receiver. What comes is in the order of the senders, and then in their own."""
        return array if self.size == 1 else _collectives().all_to_all_array(array, receivers)

    def sum(self, number: Any) -> Any:
        """The sum of all ranks' numbers."""
        return sum(self.all_gather_object(number))

    def offset(self, count: int) -> int:
        """The sum of the earlier ranks' counts: where this rank's entries start among the entries of all."""
        return sum(self.all_gather_object(count)[: self.index])

    def count(self, flags: NDArray[np.bool_]) -> int:
        """How many of all ranks' flags are set."""
        return self.sum(int(np.count_nonzero(flags)))

    def min_max(self, values: NDArray[Any]) -> tuple[float, float]:
        """The least and the greatest of all ranks' values. Without any, they are infinite."""
        ours = [float(values.min()), float(values.max())] if len(values) else [math.inf, -math.inf]
        ends = self.all_gather_object(ours)
        return min(low for low, _ in ends), max(high for _, high in ends)

    def order_statistics(self, values: NDArray[Any], *places: int, overwrite: bool = False) -> list[float]:
        """What would stand at these places, counted from 0, if all ranks' values were sorted together."""
        ordered = values if overwrite else values.copy()
        ordered.sort()
        if self.size == 1:
            return [float(ordered[place]) for place in places]
        return [self._bisected(ordered, place) for place in places]

    def _bisected(self, ordered: NDArray[Any], place: int) -> float:
        low, high = self.min_max(ordered[[0, -1]] if len(ordered) else ordered)
        while low < high:
            middle = ordered.dtype.type(low / 2 + high / 2)
            below = int(ordered.searchsorted(middle if middle < high else ordered.dtype.type(low), "right"))
            if self.sum(below) > place:
                high = self.min_max(ordered[:below][-1:])[1]
            else:
                low = self.min_max(ordered[below:][:1])[0]
        return low

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """An input error on any rank is raised on all, the first rank's first. Nothing may be exchanged inside."""
        if self.size == 1:
            yield
            return
        fault = None
        try:
            yield
        except InputError as error:
            fault = str(error)
        for each in self.all_gather_object(fault):
            if each is not None:
                raise InputError(each)

    # The names of release 0.1.
    def total(self, tensor: "Tensor") -> "Tensor":
        return self.all_reduce(tensor)

    total_share, gathered, joined = reduce_scatter, all_gather_list, all_gather


ONE_RANK = Ranks()
