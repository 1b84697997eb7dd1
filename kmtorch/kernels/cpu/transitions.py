"""Weighted counts of which item follows which. ``solvers.transitions`` has the equations."""

from typing import Any

import numpy as np

from kmtorch.kernels.cpu.products import offer
from kmtorch.kernels.cpu.simd import at, inner
from kmtorch.kernels.cpu.threads import Kernel

_TABLED = 512  # Gaps are multiples of a half, and the weights of so many are worked out once.


@inner
def _add_basket(items: Any, first: int, last: int, weight: float, total: Any, touched: Any, used: int) -> int:
    for event in range(first, last):
        item = items[event]
        if total[item] == 0:
            touched[used] = item
            used += 1
        total[item] += weight
    return used


@inner
def _add_around(event: int, log: Any, shape: Any, table: Any, total: Any, touched: Any, used: int) -> int:
    """Add the event's own basket and the baskets in its window. A boundary is 0 within a basket, and 2 at a user."""
    items, boundaries, length = log
    window, decay, backwards = shape
    start, stop = event, event + 1
    while boundaries[start] == 0:
        start -= 1
    while stop < length and boundaries[stop] == 0:
        stop += 1
    size = stop - start
    if size > 1:
        used = _add_basket(items, start, stop, (1 + backwards) / 2 * ((size + 1) / 3) ** -decay, total, touched, used)
    first = stop
    while first < length and boundaries[first] != 2 and first - stop < window:
        last = first + 1
        while last < length and boundaries[last] == 0:
            last += 1
        halves = first + last - start - stop
        weight = table[halves] if halves < _TABLED else (halves / 2) ** -decay
        used = _add_basket(items, first, last, weight, total, touched, used)
        first = last
    last = start
    while boundaries[last] != 2 and start - last < window:
        first = last - 1
        while boundaries[first] == 0:
            first -= 1
        halves = start + stop - first - last
        weight = table[halves] if halves < _TABLED else (halves / 2) ** -decay
        used = _add_basket(items, first, last, backwards * weight, total, touched, used)
        last = first
    return used


@Kernel
def strongest(
    thread: int,
    threads: int,
    items: Any,
    boundaries: Any,
    pointers: Any,
    occurrences: Any,
    rows: Any,
    window: int,
    decay: float,
    backwards: float,
    scales: Any,
    best: Any,
    products: Any,
) -> None:
    """Fill ``best`` (rows, k), which starts at -1, and their scaled counts ``products``, which start at 0."""
    count = best.shape[1]
    totals, touches, weights = np.zeros(len(scales), scales.dtype), np.zeros(len(scales), np.int32), np.zeros(_TABLED)
    for halves in range(1, _TABLED):
        weights[halves] = (halves / 2) ** -decay
    total, touched, table = at(totals, 0), at(touches, 0), at(weights, 0)
    log, shape = (at(items, 0), at(boundaries, 0), len(items)), (window, decay, backwards)
    for k in range(thread, len(rows), threads):
        row, chosen, scores, used = rows[k], at(best, k * count), at(products, k * count), 0
        for place in range(pointers[row], pointers[row + 1]):
            used = _add_around(np.int64(occurrences[place]), log, shape, table, total, touched, used)
        total[row] = 0
        for place in range(used):
            column = touched[place]
            score = total[column] * scales[column]
            total[column] = 0
            if score > scores[count - 1] or (score == scores[count - 1] and column < chosen[count - 1]):
                offer(column, score, count, chosen, scores)
    totals[0] = touches[0] = weights[0] = 0  # Numba frees an array after its last use by name.
