"""Dense linear algebra on eight problems at once, one in each lane.

Matrices are row-major arrays of vectors. Nothing here branches on data, so eight cost the same as one.
"""

from typing import Any

import numpy as np

from kmtorch.kernels.cpu.simd import LANES, at, fma, fnma, inner, load, maximum, splat, sqrt, store, transpose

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
def cholesky(matrix: Any, ridge: Any, free: Any, n: int, rows: int, factor: Any, inverse: Any) -> None:
    """Factor ``matrix + ridge * I`` on the variables where ``free`` is 1, as if those where it is 0 were absent.

    ``inverse`` gets the reciprocal diagonal of the factor L, and 0 for absent variables. Rows ``n`` to ``rows`` of
    ``matrix`` are right-hand sides b, and come out in ``factor`` as the solutions of L z = b.
    """
    for j in range(n):
        pivot_row = at(factor, j * n * LANES)
        scale = ridge
        for i in range(j, rows, 4):
            a, b = load(matrix, i * n + j), load(matrix, (i + 1) * n + j)
            c, d = load(matrix, (i + 2) * n + j), load(matrix, (i + 3) * n + j)
            for k in range(j):
                value = load(pivot_row, k)
                a = fnma(load(factor, i * n + k), value, a)
                b = fnma(load(factor, (i + 1) * n + k), value, b)
                c = fnma(load(factor, (i + 2) * n + k), value, c)
                d = fnma(load(factor, (i + 3) * n + k), value, d)
            if i == j:
                scale = load(free, j) / sqrt(maximum(a + ridge, ridge))
                store(inverse, j, scale)
            store(factor, i * n + j, a * scale)
            store(factor, (i + 1) * n + j, b * scale)
            store(factor, (i + 2) * n + j, c * scale)
            store(factor, (i + 3) * n + j, d * scale)


@inner
def back_substitute(factor: Any, inverse: Any, n: int, z: Any) -> None:
    """Overwrite ``z`` with the solution of L' x = z."""
    for i in range(n - 1, -1, -1):
        value = load(z, i) * load(inverse, i)
        store(z, i, value)
        for k in range(i):
            store(z, k, fnma(load(factor, i * n + k), value, load(z, k)))
