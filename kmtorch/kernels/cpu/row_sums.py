"""The Gram matrix and the moments of one row of a sparse matrix.

The factors come in blocks of eight. A pass multiplies one block by another, or on wide vectors by two, and keeps the
sums in registers. By symmetry, a block need only meet half of the blocks: itself and the next ones, round the end.
"""

from typing import Any, NamedTuple

from kmtorch.kernels.cpu.simd import (
    LANES,
    WIDE_LANES,
    alternating,
    at,
    fma,
    inner,
    load,
    opaque,
    prefetch,
    repeated_pair,
    splat,
    store,
    swapped_pairs,
    transpose,
    widest,
)

# Entries at a time: their factors stay in the first-level cache, and partial sums keep float32 accurate.
_TILE = 128
_SPAN = WIDE_LANES // LANES  # The blocks that a pass meets.
_ROW_COST = 40  # A row costs its entries, plus about as much as so many more.

SCRATCH = _TILE + (LANES + 1) * WIDE_LANES  # The numbers that ``fill_row`` works in.


class Source(NamedTuple):
    """Pointers to the ``entries``, to their ``table`` (N, width), and if ``shifted`` to ``affine`` (N, 2)."""

    columns: Any
    values: Any
    entries: int
    table: Any
    width: int
    affine: Any
    shifted: bool


@inner
def first_row(pointers: Any, thread: int, threads: int) -> int:
    """Where that thread's rows start, so that all have equal work."""
    rows = len(pointers) - 1
    before = (pointers[rows] - pointers[0] + _ROW_COST * rows) * thread // threads
    low, high = 0, rows
    while low < high:
        middle = (low + high) // 2
        if pointers[middle] - pointers[0] + _ROW_COST * middle < before:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def _store_rows(sums: Any, first: int, straight: Any, crossed: Any) -> None:
    """Two rows, from the products of their pair of factors with a line and with its swapped pairs."""
    others = swapped_pairs(crossed)
    store(sums, first, alternating(straight, others))
    store(sums, first + 1, alternating(others, straight))


@inner
def _multiply(
    columns: Any, coming: Any, targets: Any, count: int, table: Any, width: int, i: int, j: int, k: int, sums: Any
) -> None:
    """Nine rows of ``sums``: the blocks ``j`` and ``k`` times each factor in block ``i``, and times the target.

    The factors lie all over the table, so meanwhile those of the ``coming`` columns are asked for. Loads set
    the pace, so the factors of block ``i`` are read in pairs.
    """
    zero = splat(table, 0)
    a = b = c = d = e = f = g = h = moment = widest(zero, zero)
    left, first, second = at(table, i * LANES), at(table, j * LANES), at(table, k * LANES)
    for entry in range(count):
        prefetch(at(left, coming[entry] * width))
        offset = columns[entry] * width
        x = opaque(at(left, offset))
        line = widest(load(at(first, offset), 0), load(at(second, offset), 0))
        swapped = swapped_pairs(line)
        p, q, r, s = repeated_pair(x, 0), repeated_pair(x, 1), repeated_pair(x, 2), repeated_pair(x, 3)
        a, b, c, d = fma(p, line, a), fma(p, swapped, b), fma(q, line, c), fma(q, swapped, d)
        e, f, g, h = fma(r, line, e), fma(r, swapped, f), fma(s, line, g), fma(s, swapped, h)
        moment = fma(targets[entry], line, moment)
    _store_rows(sums, 0, a, b)
    _store_rows(sums, 2, c, d)
    _store_rows(sums, 4, e, f)
    _store_rows(sums, 6, g, h)
    store(sums, 8, moment)


@inner
def _reach(block: int, blocks: int) -> int:
    """How many blocks this one meets. Two blocks opposite each other meet only once."""
    return (blocks + 1) // 2 + (blocks % 2 == 0 and 2 * block < blocks)


@inner
def fill_row(source: Source, start: int, stop: int, prior: Any, strength: Any, gram: Any, scratch: Any) -> None:
    """Set ``gram`` (W + 1, W) to the scaled ``prior`` plus the entries from ``start`` to ``stop``, moments last."""
    table, width = source.table, source.width
    blocks = width // LANES
    targets, sums, moments = scratch, at(scratch, _TILE), at(gram, width * width)
    for k in range((width + 1) * blocks):
        store(gram, k, load(prior, k) * strength)

    for first in range(start, stop, _TILE):
        count = min(_TILE, stop - first)
        columns, values = at(source.columns, first), at(source.values, first)
        coming = at(source.columns, min(first + _TILE if first + _TILE < stop else stop, source.entries - count))
        for k in range(count):
            line = at(source.affine, 2 * columns[k])
            targets[k] = values[k] * line[0] + line[1] if source.shifted else values[k]
        for i in range(blocks):
            j = i
            for step in range(_reach(i, blocks)):
                following = j + 1 if j + 1 < blocks else 0
                half = step % _SPAN
                if half == 0:
                    _multiply(columns, coming, targets, count, table, width, i, j, following, sums)
                for row in range(LANES):
                    line = at(gram, (i * LANES + row) * width)
                    store(line, j, load(line, j) + load(sums, row * _SPAN + half))
                if step == 0:
                    store(moments, i, load(moments, i) + load(sums, LANES * _SPAN))
                j = following

    for i in range(blocks):
        for step in range(1, _reach(i, blocks)):
            j = i + step if i + step < blocks else i + step - blocks
            transpose(at(gram, (i * width + j) * LANES), width, at(gram, (j * width + i) * LANES), width)
