"""Per-row Gram matrices of a sparse matrix, and inner products of paired rows."""

from typing import Any

import numpy as np

from kmtorch.kernels.cpu.lanes import workspace
from kmtorch.kernels.cpu.simd import (
    LANES,
    at,
    fma,
    inner,
    lane_sum,
    load,
    prange,
    serial,
    splat,
    store,
    threaded,
    transpose,
)

# Entries per pass: their factor rows stay in the first-level cache, and partial sums keep float32 accurate.
_TILE = 96


@inner
def _add_block(table: Any, width: int, columns: Any, targets: Any, count: int, i: int, j: int, gram: Any) -> None:
    """Add ``count`` outer products to the 8x8 block (i, j), held in registers. Row ``width`` takes the moments."""
    a = b = c = d = e = f = g = h = moment = splat(table, 0)
    for k in range(count):
        row = at(table, columns[k] * width)
        left, right = at(row, i * LANES), load(row, j)
        a, b, c, d = fma(left[0], right, a), fma(left[1], right, b), fma(left[2], right, c), fma(left[3], right, d)
        e, f, g, h = fma(left[4], right, e), fma(left[5], right, f), fma(left[6], right, g), fma(left[7], right, h)
        if i == j:
            moment = fma(targets[k], right, moment)
    step = width // LANES
    block = at(gram, (i * width + j) * LANES)
    store(block, 0, load(block, 0) + a)
    store(block, step, load(block, step) + b)
    store(block, 2 * step, load(block, 2 * step) + c)
    store(block, 3 * step, load(block, 3 * step) + d)
    store(block, 4 * step, load(block, 4 * step) + e)
    store(block, 5 * step, load(block, 5 * step) + f)
    store(block, 6 * step, load(block, 6 * step) + g)
    store(block, 7 * step, load(block, 7 * step) + h)
    store(gram, width * step + j, load(gram, width * step + j) + moment)


@inner
def _copy(source: Any, count: int, target: Any) -> None:
    for k in range(count // LANES):
        store(target, k, load(source, k))
    for k in range(count - count % LANES, count):
        target[k] = source[k]


@serial
def _rows(
    first: int,
    last: int,
    pointers: Any,
    columns: Any,
    values: Any,
    table: Any,
    affine: Any,
    prior: Any,
    strength: Any,
    grams: Any,
    moments: Any,
) -> None:
    dim, width = moments.shape[1], table.shape[1]
    blocks = width // LANES
    memory = workspace((width + 1) * width + _TILE, table)
    gram = at(memory, 0)
    for row in range(first, last):
        for k in range((width + 1) * blocks):
            store(gram, k, load(at(prior, 0), k) * strength[row])
        for start in range(pointers[row], pointers[row + 1], _TILE):
            count = min(_TILE, pointers[row + 1] - start)
            indices, targets = at(columns, start), at(values, start)
            if len(affine):
                raw, targets = targets, at(gram, (width + 1) * width)
                for k in range(count):
                    line = at(affine, 2 * indices[k])
                    targets[k] = raw[k] * line[0] + line[1]
            for i in range(blocks):
                for j in range(i + 1):
                    _add_block(at(table, 0), width, indices, targets, count, i, j, gram)
        for i in range(blocks):
            for j in range(i):
                transpose(at(gram, (i * width + j) * LANES), width, at(gram, (j * width + i) * LANES), width)
        for i in range(dim):
            _copy(at(gram, i * width), dim, at(grams, (row * dim + i) * dim))
        _copy(at(gram, width * width), dim, at(moments, row * dim))
    memory[0] = 0  # Numba frees an array after its last use by name, whatever pointers remain.


@threaded
def row_statistics(
    threads: int,
    pointers: Any,
    columns: Any,
    values: Any,
    table: Any,
    affine: Any,
    prior: Any,
    strength: Any,
    grams: Any,
    out: Any,
) -> None:
    """Fill ``grams`` (B, D, D) and the moments ``out`` (B, D).

    ``table`` (N, W) and ``prior`` (W + 1, W) are padded to a multiple of eight. Unless ``affine`` (N, 2) is empty,
    it holds a factor and an offset for the values in each column.
    """
    rows = len(pointers) - 1
    cuts = np.full(threads + 1, rows)
    # Equal work per thread: a row costs its entries, plus about as much as 16 more to clear and copy.
    total, row = pointers[rows] - pointers[0] + 16 * rows, 0
    for thread in range(threads):
        while row < rows and (pointers[row] - pointers[0] + 16 * row) * threads < total * thread:
            row += 1
        cuts[thread] = row
    for thread in prange(threads):
        _rows(cuts[thread], cuts[thread + 1], pointers, columns, values, table, affine, prior, strength, grams, out)


@threaded
def paired_products(threads: int, left: Any, rows: Any, right: Any, columns: Any, out: Any) -> None:
    """``out[k] = left[rows[k]] . right[columns[k]]``, for tables padded to a multiple of eight."""
    width = left.shape[1]
    for thread in prange(threads):
        for k in range(len(out) * thread // threads, len(out) * (thread + 1) // threads):
            a, b = at(left, rows[k] * width), at(right, columns[k] * width)
            total = splat(a, 0)
            for j in range(width // LANES):
                total = fma(load(a, j), load(b, j), total)
            out[k] = lane_sum(total)


@serial
def group_by_row(threads: int, rows: Any, columns: Any, values: Any, pointers: Any, indices: Any, data: Any) -> None:
    """A stable counting sort of entries into compressed rows. ``pointers`` starts as zeros."""
    for row in rows:
        pointers[row + 1] += 1
    for row in range(1, len(pointers)):
        pointers[row] += pointers[row - 1]
    cursor = pointers.copy()
    for k in range(len(rows)):
        place = cursor[rows[k]]
        cursor[rows[k]] = place + 1
        indices[place], data[place] = columns[k], values[k]


@threaded
def owners(threads: int, pointers: Any, out: Any) -> None:
    for row in prange(len(pointers) - 1):
        for k in range(pointers[row], pointers[row + 1]):
            out[k] = row
