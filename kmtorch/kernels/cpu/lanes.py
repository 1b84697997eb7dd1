"""Dense linear algebra on eight problems at once, one in each lane.

Matrices are row-major arrays of vectors. Nothing here branches on data, so eight cost the same as one.
"""

from typing import Any

import numpy as np

from kmtorch.kernels.cpu.simd import LANES, at, fma, fnma, inner, load, maximum, opaque, splat, sqrt, store, transpose

# Rows are worked on in fours, to hide the latency of a multiply-add. A matrix needs this many spare rows.
SPARE_ROWS = 3


@inner
def workspace(size: int, like: Any) -> Any:
    """``size`` zeros of the dtype of ``like``, starting on a cache line."""
    memory = np.zeros(size + 16, like.dtype)
    return memory[(64 - np.intp(memory.ctypes.data) % 64) // memory.itemsize :]


@inner
def share(count: int, thread: int, threads: int) -> range:
    """That thread's run of ``count`` members."""
    return range(count * thread // threads, count * (thread + 1) // threads)


@inner
def gather(source: Any, size: int, members: int, target: Any) -> None:
    """Spread ``members`` consecutive records of ``size`` elements over the lanes. Spare lanes repeat the last."""
    whole = size - size % LANES if members == LANES else 0
    for k in range(0, whole, LANES):
        transpose(at(source, k), size, at(target, k * LANES), LANES)
    for lane in range(LANES):
        record = at(source, min(lane, members - 1) * size)
        for k in range(whole, size):
            target[k * LANES + lane] = record[k]


@inner
def scatter(source: Any, size: int, members: int, target: Any) -> None:
    """The inverse of ``gather``."""
    whole = size - size % LANES if members == LANES else 0
    for k in range(0, whole, LANES):
        transpose(at(source, k * LANES), LANES, at(target, k), size)
    for lane in range(members):
        for k in range(whole, size):
            target[lane * size + k] = source[k * LANES + lane]


@inner
def residual(matrix: Any, x: Any, rhs: Any, n: int, out: Any) -> None:
    """``out = matrix @ x - rhs``. ``rhs`` and ``out`` need spare rows too."""
    for i in range(0, n, 4):
        a = b = c = d = splat(x, 0)
        for j in range(n):
            value = load(x, j)
            a = fma(load(matrix, i * n + j), value, a)
            b = fma(load(matrix, (i + 1) * n + j), value, b)
            c = fma(load(matrix, (i + 2) * n + j), value, c)
            d = fma(load(matrix, (i + 3) * n + j), value, d)
        store(out, i, a - load(rhs, i))
        store(out, i + 1, b - load(rhs, i + 1))
        store(out, i + 2, c - load(rhs, i + 2))
        store(out, i + 3, d - load(rhs, i + 3))


@inner
def _four_rows(matrix: Any, i: int, j: int, n: int) -> Any:
    """The entries of column ``j`` from row ``i`` on."""
    column = at(matrix, (i * n + j) * LANES)
    return load(column, 0), load(column, n), load(column, 2 * n), load(column, 3 * n)


@inner
def _less(four: Any, others: Any, weight: Any) -> Any:
    """``four - weight * others``."""
    a, b = fnma(others[0], weight, four[0]), fnma(others[1], weight, four[1])
    c, d = fnma(others[2], weight, four[2]), fnma(others[3], weight, four[3])
    return a, b, c, d


@inner
def _store_scaled(matrix: Any, i: int, j: int, n: int, four: Any, scale: Any) -> Any:
    """Write ``scale * four`` where ``_four_rows`` reads, and return it."""
    scaled = four[0] * scale, four[1] * scale, four[2] * scale, four[3] * scale
    for row in range(4):
        store(matrix, (i + row) * n + j, scaled[row])
    return scaled


@inner
def cholesky(matrix: Any, ridge: Any, free: Any, n: int, rows: int, factor: Any, inverse: Any) -> None:
    """Factor ``matrix + ridge * I`` on the variables where ``free`` is 1, as if those where it is 0 were absent.

    ``inverse`` gets the reciprocal diagonal of the factor L, and 0 for absent variables. Rows ``n`` to ``rows`` of
    ``matrix`` are right-hand sides b, and come out in ``factor`` as the solutions of L z = b. The ``factor`` may
    take the place of the ``matrix``. Two columns are made at a time, so that they share their loads.
    """
    for j in range(0, n, 2):
        beside = min(j + 1, n - 1)
        first_pivot, second_pivot = at(factor, j * n * LANES), at(factor, beside * n * LANES)
        first_scale = second_scale = link = ridge
        for i in range(j, rows, 4):
            first, second = _four_rows(matrix, i, j, n), _four_rows(matrix, i, beside, n)
            for k in range(j):
                earlier = _four_rows(factor, i, k, n)
                first = _less(first, earlier, load(first_pivot, k))
                second = _less(second, earlier, load(second_pivot, k))
            if i == j:
                first_scale = load(free, j) / sqrt(maximum(first[0] + ridge, ridge))
                store(inverse, j, first_scale)
                link = first[1] * first_scale
            first = _store_scaled(factor, i, j, n, first, first_scale)
            if beside == j:
                continue
            second = _less(second, first, link)
            if i == j:
                second_scale = load(free, beside) / sqrt(maximum(second[1] + ridge, ridge))
                store(inverse, beside, second_scale)
            _store_scaled(factor, i, beside, n, second, second_scale)


@inner
def back_substitute(factor: Any, inverse: Any, n: int, z: Any) -> None:
    """Overwrite ``z`` with the solution of L' x = z, two unknowns at a time."""
    for i in range(n - 1, 0, -2):
        last = load(z, i) * load(inverse, i)
        before = fnma(load(factor, i * n + i - 1), last, load(z, i - 1)) * load(inverse, i - 1)
        store(z, i, last)
        store(z, i - 1, before)
        k = i - 2
        while k >= 0:
            rest = fnma(load(factor, i * n + k), last, load(z, k))
            store(z, k, fnma(load(factor, (i - 1) * n + k), before, rest))
            k = opaque(k - 1)
    if n % 2:
        store(z, 0, load(z, 0) * load(inverse, 0))
