"""Products of two sparse matrices, one row at a time in a dense accumulator.

A matrix comes as its ``pointers``, ``columns`` and ``values``. ``solvers.sparse_products`` has the equations.
"""

from typing import Any

import numpy as np

from kmtorch.kernels.cpu.simd import LANES, add_at, any_lane, at, converted, fma, gathered, inner, load, prefetch, store
from kmtorch.kernels.cpu.threads import Kernel

# A row that touches fewer than this share of the accumulator visits its own entries again, and else all places.
_SPARSE_SHARE = 0.1
_AHEAD = 2  # So many entries ahead, the rows of the right matrix are asked for.
_STARTS_AHEAD = 8  # And so many ahead, the pointers to the rows.


@inner
def _ask_for(first: Any, second: Any, place: int) -> None:
    """Start to fetch one place of two arrays. A row is asked for bit by bit, since a burst would stall the sums."""
    prefetch(at(first, place))
    prefetch(at(second, place))


@inner
def _accumulate(left: Any, row: int, right: Any, total: Any) -> int:
    """Add that row of ``left @ right`` to ``total``, and return the number of entries visited."""
    pointers, columns, values = left
    starts, places, amounts = right
    visited, last = 0, pointers[row + 1] - 1
    for entry in range(pointers[row], last + 1):
        prefetch(at(starts, columns[min(entry + _STARTS_AHEAD, last)]))
        coming = starts[columns[min(entry + _AHEAD, last)]]
        _ask_for(places, amounts, coming)
        middle, weight = columns[entry], values[entry]
        if weight == 0:
            continue
        k, stop = starts[middle], starts[middle + 1]
        visited += stop - k
        while k + LANES <= stop:
            add_at(total, at(places, k), converted(total, load(at(amounts, k), 0)) * weight)
            _ask_for(places, amounts, coming)
            k, coming = k + LANES, coming + LANES
        for j in range(k, stop):
            total[places[j]] += weight * amounts[j]
    return visited


@inner
def _pointers(matrix: Any) -> Any:
    return at(matrix[0], 0), at(matrix[1], 0), at(matrix[2], 0)


@inner
def _add_rows(first: int, step: int, left: Any, rows: Any, right: Any, out: Any) -> None:
    for k in range(first, len(rows), step):
        _accumulate(_pointers(left), rows[k], _pointers(right), at(out, k * out.shape[1]))


@Kernel
def add_rows(
    thread: int, threads: int, lp: Any, lc: Any, lv: Any, rows: Any, rp: Any, rc: Any, rv: Any, out: Any
) -> None:
    """Add the ``rows`` of left @ right to ``out``."""
    _add_rows(thread, threads, (lp, lc, lv), rows, (rp, rc, rv), out)


@inner
def offer(column: int, score: Any, count: int, best: Any, scores: Any) -> None:
    """Put a column into the sorted list of the ``count`` best, which it is known to enter. Ties go to the lowest."""
    place = count - 1
    while place > 0 and (scores[place - 1] < score or (scores[place - 1] == score and best[place - 1] > column)):
        best[place], scores[place] = best[place - 1], scores[place - 1]
        place -= 1
    best[place], scores[place] = column, score


@inner
def _strongest(first: int, step: int, left: Any, rows: Any, right: Any, scales: Any, best: Any, products: Any) -> None:
    width, count = len(scales), best.shape[1]
    memory = np.zeros(width, scales.dtype)
    total, scale = at(memory, 0), at(scales, 0)
    pointers, columns, values = _pointers(left)
    starts, places, _ = _pointers(right)
    for k in range(first, len(rows), step):
        row, chosen, scores = rows[k], at(best, k * count), at(products, k * count)
        visited = _accumulate(_pointers(left), row, _pointers(right), total)
        if row < width:
            total[row] = 0
        if visited < _SPARSE_SHARE * width:
            for entry in range(pointers[row], pointers[row + 1]):
                if values[entry] == 0:
                    continue
                for place in range(starts[columns[entry]], starts[columns[entry] + 1]):
                    column = places[place]
                    score = total[column] * scale[column]
                    total[column] = 0
                    if score > scores[count - 1] or (score == scores[count - 1] and column < chosen[count - 1]):
                        offer(column, score, count, chosen, scores)
        else:
            for start in range(0, width, LANES):
                is_whole = start + LANES <= width
                if not is_whole or any_lane(load(at(total, start), 0) * load(at(scale, start), 0) > scores[count - 1]):
                    for other in range(start, min(start + LANES, width)):
                        if total[other] * scale[other] > scores[count - 1]:
                            offer(other, total[other] * scale[other], count, chosen, scores)
            for other in range(width):
                total[other] = 0
    memory[0] = 0  # Numba frees an array after its last use by name, whatever pointers remain.


@Kernel
def strongest(
    thread: int,
    threads: int,
    lp: Any,
    lc: Any,
    lv: Any,
    rows: Any,
    rp: Any,
    rc: Any,
    rv: Any,
    scales: Any,
    best: Any,
    scores: Any,
) -> None:
    """Fill ``best`` (rows, k), which starts at -1, and their scaled products ``scores``, which start at 0."""
    _strongest(thread, threads, (lp, lc, lv), rows, (rp, rc, rv), scales, best, scores)


@inner
def _normal(first: int, step: int, data: Any, row_weights: Any, matrix: Any, width: int, out: Any) -> None:
    memory = np.zeros(width, out.dtype)
    total, result = at(memory, 0), at(out, first * out.shape[1])
    pointers, columns, values = _pointers(data)
    starts, places, _ = _pointers(matrix)
    for row in range(first, len(row_weights), step):
        visited = _accumulate(_pointers(data), row, _pointers(matrix), total)
        last = pointers[row + 1] - 1
        for entry in range(pointers[row], last + 1):
            coming = starts[columns[min(entry + _AHEAD, last)]]
            _ask_for(places, result, coming)
            middle, weight = columns[entry], values[entry] * row_weights[row]
            k, stop = starts[middle], starts[middle + 1]
            while k + LANES <= stop:
                store(at(result, k), 0, fma(gathered(total, at(places, k)), weight, load(at(result, k), 0)))
                _ask_for(places, result, coming)
                k, coming = k + LANES, coming + LANES
            for j in range(k, stop):
                result[j] += weight * total[places[j]]
        if visited < _SPARSE_SHARE * width:
            for entry in range(pointers[row], pointers[row + 1]):
                for k in range(starts[columns[entry]], starts[columns[entry] + 1]):
                    total[places[k]] = 0
        else:
            for k in range(width):
                total[k] = 0
    memory[0] = 0  # Numba frees an array after its last use by name, whatever pointers remain.


@Kernel
def normal_product(
    thread: int,
    threads: int,
    xp: Any,
    xc: Any,
    xv: Any,
    row_weights: Any,
    wp: Any,
    wc: Any,
    wv: Any,
    width: int,
    out: Any,
) -> None:
    """Add X' diag(row_weights) X W, at the entries of W, to ``out`` (threads or more, entries): a part to each row."""
    _normal(thread, threads, (xp, xc, xv), row_weights, (wp, wc, wv), width, out)
