"""Per-row Gram matrices of a sparse matrix, and inner products of paired rows."""

from typing import Any

from kmtorch.kernels.cpu.lanes import share, workspace
from kmtorch.kernels.cpu.row_sums import Source, fill_row, first_row, scratch_size
from kmtorch.kernels.cpu.simd import (
    LANES,
    at,
    fma,
    inner,
    lane_sum,
    load,
    opaque,
    prefetch,
    serial,
    splat,
    store,
)
from kmtorch.kernels.cpu.threads import Kernel

_AHEAD = 16  # So many pairs ahead, the rows of the right table are asked for.


@inner
def _copy(source: Any, count: int, target: Any) -> None:
    for k in range(count // LANES):
        store(target, k, load(source, k))
    for k in range(count - count % LANES, count):
        target[k] = source[k]


@Kernel
def row_statistics(
    thread: int,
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
    dim, width = out.shape[1], table.shape[1]
    memory = workspace(scratch_size(width) + prior.size, table)
    scratch, gram = at(memory, 0), at(memory, scratch_size(width))
    source = Source(at(columns, 0), at(values, 0), len(columns), at(table, 0), width, at(affine, 0), len(affine) > 0)
    for row in range(first_row(pointers, thread, threads), first_row(pointers, thread + 1, threads)):
        fill_row(source, pointers[row], pointers[row + 1], at(prior, 0), strength[row], gram, scratch)
        for i in range(dim):
            _copy(at(gram, i * width), dim, at(grams, (row * dim + i) * dim))
        _copy(at(gram, width * width), dim, at(out, row * dim))
    memory[0] = 0  # Numba frees an array after its last use by name, whatever pointers remain.


@Kernel
def paired_products(thread: int, threads: int, left: Any, rows: Any, right: Any, columns: Any, out: Any) -> None:
    """``out[k] = left[rows[k]] . right[columns[k]]``, for tables padded to a multiple of eight."""
    width = left.shape[1]
    last = len(out) - 1
    for k in share(len(out), thread, threads):
        a = at(left, at(rows, k)[0] * width)
        b = at(right, at(columns, k)[0] * width)
        coming = at(right, at(columns, min(k + _AHEAD, last))[0] * width)
        total = splat(a, 0)
        j = 0
        while j < width:
            prefetch(at(coming, j))
            total = fma(load(at(a, j), 0), load(at(b, j), 0), total)
            j = opaque(j + LANES)
        at(out, k)[0] = lane_sum(total)


@Kernel
def row_errors(
    thread: int, threads: int, pointers: Any, columns: Any, values: Any, left: Any, right: Any, weights: Any, out: Any
) -> None:
    """Each row's sum of ``weights[column]`` (value - left[row] . right[column])^2, for padded tables."""
    width = left.shape[1]
    for row in range(first_row(pointers, thread, threads), first_row(pointers, thread + 1, threads)):
        a = at(left, row * width)
        error = 0.0
        for k in range(pointers[row], pointers[row + 1]):
            column = at(columns, k)[0]
            b = at(right, column * width)
            coming = at(right, at(columns, min(k + _AHEAD, len(columns) - 1))[0] * width)
            prefetch(coming)
            prefetch(at(coming, width - 1))
            total = splat(a, 0)
            j = 0
            while j < width:
                total = fma(load(at(a, j), 0), load(at(b, j), 0), total)
                j = opaque(j + LANES)
            miss = lane_sum(total) - at(values, k)[0]
            error += at(weights, column)[0] * miss * miss
        out[row] = error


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


@serial
def owners(threads: int, pointers: Any, out: Any) -> None:
    for row in range(len(pointers) - 1):
        for k in range(pointers[row], pointers[row + 1]):
            out[k] = row
