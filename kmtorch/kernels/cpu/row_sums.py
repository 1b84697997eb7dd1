"""The Gram matrix and the moments of one row of a sparse matrix.

The factors come in blocks of eight. A pass multiplies one block by another, or on wide vectors by two, and keeps the
sums in registers. By symmetry, a block need only meet half of the blocks: itself and the next ones, round the end.
The factors of a tile of entries are first copied side by side, so that the passes wait for no scattered read.
"""

from typing import Any, NamedTuple

from kmtorch.kernels.cpu.simd import (
    LANES,
    WIDE_LANES,
    alternating,
    at,
    fma,
    halves,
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


class Source(NamedTuple):
    """Pointers to the ``entries``, to their ``table`` (N, width), and if ``shifted`` to ``affine`` (N, 2)."""

    columns: Any
    values: Any
    entries: int
    table: Any
    width: int
    affine: Any
    shifted: bool


class _Tile(NamedTuple):
    """Pointers to the ``factors`` (length, width) and ``targets`` of some entries, and to the ``coming`` columns."""

    factors: Any
    targets: Any
    length: int
    width: int
    coming: Any


@inner
def scratch_size(width: int) -> int:
    """The numbers that ``fill_row`` works in."""
    return _TILE * (width + 1)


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
def _packed(source: Source, first: int, length: int, scratch: Any) -> _Tile:
    """So many entries from the ``first`` on, copied into the ``scratch``."""
    width, columns, values = source.width, at(source.columns, first), at(source.values, first)
    targets, factors = scratch, at(scratch, _TILE)
    for entry in range(length):
        original, copy = at(source.table, columns[entry] * width), at(factors, entry * width)
        k = 0
        while k < width:
            store(at(copy, k), 0, load(at(original, k), 0))
            k = opaque(k + LANES)
        line = at(source.affine, 2 * columns[entry])
        targets[entry] = values[entry] * line[0] + line[1] if source.shifted else values[entry]
    coming = at(source.columns, min(first + length, source.entries - length))
    return _Tile(factors, targets, length, width, coming)


@inner
def _add(line: Any, j: int, k: int, sums: Any) -> None:
    """Add to block ``j`` of a line of the Gram matrix, and on wide vectors to block ``k`` if it is another."""
    low, high = halves(sums)
    store(line, j, load(line, j) + low)
    if _SPAN == 2 and k != j:
        store(line, k, load(line, k) + high)


@inner
def _add_pair(lines: Any, width: int, j: int, k: int, straight: Any, crossed: Any) -> None:
    """Add to two lines, from the products of their pair of factors with some blocks and with their swapped pairs."""
    others = swapped_pairs(crossed)
    _add(lines, j, k, alternating(straight, others))
    _add(at(lines, width), j, k, alternating(others, straight))


@inner
def _multiply(tile: _Tile, i: int, j: int, k: int, wanted: Any, stride: int, gram: Any) -> None:
    """Add the blocks ``j`` and ``k`` times each factor in block ``i``. Where a block meets itself, add its moments.

    Meanwhile the coming columns' places in the table ``wanted`` are asked for. Loads set the pace, so the factors of
    block ``i`` are read in pairs.
    """
    width = tile.width
    zero = splat(gram, 0)
    a = b = c = d = e = f = g = h = moment = widest(zero, zero)
    x, first, second = at(tile.factors, i * LANES), at(tile.factors, j * LANES), at(tile.factors, k * LANES)
    for entry in range(tile.length):
        prefetch(at(wanted, tile.coming[entry] * stride))
        line = widest(load(first, 0), load(second, 0))
        swapped = swapped_pairs(line)
        p, q, r, s = repeated_pair(x, 0), repeated_pair(x, 1), repeated_pair(x, 2), repeated_pair(x, 3)
        a, b, c, d = fma(p, line, a), fma(p, swapped, b), fma(q, line, c), fma(q, swapped, d)
        e, f, g, h = fma(r, line, e), fma(r, swapped, f), fma(s, line, g), fma(s, swapped, h)
        if i == j:
            moment = fma(tile.targets[entry], line, moment)
        x, first, second = opaque(at(x, width)), opaque(at(first, width)), at(second, width)

    lines = at(gram, i * LANES * width)
    _add_pair(lines, width, j, k, a, b)
    _add_pair(at(lines, 2 * width), width, j, k, c, d)
    _add_pair(at(lines, 4 * width), width, j, k, e, f)
    _add_pair(at(lines, 6 * width), width, j, k, g, h)
    if i == j:
        _add(at(gram, width * width), i, i, moment)


@inner
def _wanted(source: Source, block: int, step: int) -> tuple[Any, int]:
    """What a pass fetches for the next tile, and the stride between columns. With a stride of 0 it fetches nothing."""
    if step == 0:
        return at(source.table, block * LANES), source.width
    return source.affine, 2 if source.shifted and block == 0 else 0


@inner
def _after(block: int, steps: int, blocks: int) -> int:
    """The block so many ``steps`` on, round the end."""
    return block + steps if block + steps < blocks else block + steps - blocks


@inner
def _reach(block: int, blocks: int) -> int:
    """How many blocks this one meets. Two blocks opposite each other meet only once."""
    return (blocks + 1) // 2 + (blocks % 2 == 0 and 2 * block < blocks)


@inner
def fill_row(source: Source, start: int, stop: int, prior: Any, strength: Any, gram: Any, scratch: Any) -> None:
    """Set ``gram`` (W + 1, W) to the scaled ``prior`` plus the entries from ``start`` to ``stop``, moments last."""
    width = source.width
    blocks = width // LANES
    for k in range((width + 1) * blocks):
        store(gram, k, load(prior, k) * strength)

    for first in range(start, stop, _TILE):
        tile = _packed(source, first, min(_TILE, stop - first), scratch)
        for i in range(blocks):
            reach = _reach(i, blocks)
            for step in range(0, reach, _SPAN):
                j, k = _after(i, step, blocks), _after(i, min(step + 1, reach - 1), blocks)
                wanted, stride = _wanted(source, i, step)
                _multiply(tile, i, j, k, wanted, stride, gram)

    for i in range(blocks):
        for step in range(1, _reach(i, blocks)):
            j = _after(i, step, blocks)
            transpose(at(gram, (i * width + j) * LANES), width, at(gram, (j * width + i) * LANES), width)
