"""``solvers.semidefinite`` for a unit diagonal, on eight problems at once. Steps are found by backtracking."""

from typing import Any

from kmtorch.kernels.cpu.lanes import SPARE_ROWS, back_substitute, cholesky, gather, residual, scatter, workspace
from kmtorch.kernels.cpu.simd import (
    LANES,
    any_lane,
    at,
    fma,
    inner,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from kmtorch.kernels.cpu.threads import Kernel


@inner
def _longest_step(base: Any, change: Any, n: int, running: Any, scratch: Any) -> Any:
    """A length of at most 1 that keeps ``base + length * change`` positive definite, and 0 in idle lanes."""
    trial, factor, pivots, ones = scratch
    length = where(running, splat(base, 1.05), 0)
    for _ in range(30):
        for i in range(n):
            for j in range(i * n, i * n + i + 1):
                store(trial, j, fma(load(change, j), length, load(base, j)))
        cholesky(trial, splat(base, 0), ones, n, n, factor, pivots)
        total = splat(base, 0)
        for i in range(n):
            total = total + load(pivots, i)
        failed = (total > 1e100) & running
        if not any_lane(failed):
            return minimum(length * 0.96, 1)
        length = where(failed, length * 0.8, length)
    return where(failed, splat(base, 0), minimum(length * 0.96, 1))


@inner
def _solve(A: Any, X: Any, y: Any, n: int, spaces: Any, scratch: Any, tolerance: float, limit: int) -> Any:
    Z, inverse, dX, dZ, row, zeros = spaces
    trial, factor, pivots, ones = scratch
    zero, square = splat(A, 0), n * n
    shrink, counts, running = zero + 0.2, zero, zero < 1
    for _ in range(limit):
        gap = zero
        for k in range(square):
            store(Z, k, load(A, k))
        for i in range(n):
            store(Z, i * n + i, load(A, i * n + i) - load(y, i))
        for k in range(square):
            gap = fma(load(Z, k), load(X, k), gap)
        running = running & (gap > tolerance)
        if not any_lane(running):
            break
        barrier = shrink * gap / n
        cholesky(Z, zero, ones, n, 2 * n, factor, pivots)  # The identity below Z comes out as the inverse factor.
        for i in range(n):
            residual(
                at(factor, square * LANES), at(factor, (square + i * n) * LANES), zeros, n, at(inverse, i * n * LANES)
            )
        for k in range(square):
            store(trial, k, load(inverse, k) * load(X, k))
        for i in range(n):
            store(trial, square + i, 1 - barrier * load(inverse, i * n + i))
        cholesky(trial, zero, ones, n, n + 1, factor, pivots)
        dy = at(factor, square * LANES)
        back_substitute(factor, pivots, n, dy)
        for i in range(n):
            store(dZ, i * n + i, zero - load(dy, i))
            for k in range(n):
                store(row, k, load(inverse, i * n + k) * load(dy, k))
            residual(X, row, zeros, n, at(dX, i * n * LANES))
        for i in range(n):
            for j in range(i + 1):
                value = fma(load(inverse, i * n + j), barrier, (load(dX, i * n + j) + load(dX, j * n + i)) * 0.5)
                store(dX, i * n + j, value - load(X, i * n + j))
                store(dX, j * n + i, load(dX, i * n + j))
        primal, dual = _longest_step(X, dX, n, running, scratch), _longest_step(Z, dZ, n, running, scratch)
        running = running & (minimum(primal, dual) > 0)
        for k in range(square):
            store(X, k, where(running, fma(load(dX, k), primal, load(X, k)), load(X, k)))
        for i in range(n):
            store(y, i, where(running, load(y, i) - load(dZ, i * n + i) * dual, load(y, i)))
        short = 1 - minimum(primal, dual)
        shrink, counts = minimum(maximum(short * short, 0.08), 0.5), where(running, counts + 1, counts)
    return counts


@Kernel
def interior_point(
    thread: int, threads: int, A: Any, X: Any, y: Any, counts: Any, tolerance: float, limit: int
) -> None:
    """Improve the strictly feasible ``X`` (B, n, n) and ``y`` (B, n) in place, and count the iterations."""
    batch, n = y.shape
    line, block = (n + SPARE_ROWS + 1) * LANES, (n + SPARE_ROWS + 2) * (n + 1) * LANES
    space = workspace(10 * block + 5 * line, A)
    a, x, Z, lines = at(space, 0), at(space, block), at(space, 2 * block), at(space, 10 * block)
    spaces = Z, at(space, 4 * block), at(space, 5 * block), at(space, 6 * block), lines, at(lines, line)
    scratch = at(space, 7 * block), at(space, 8 * block), at(lines, 2 * line), at(lines, 3 * line)
    duals = at(lines, 4 * line)
    for i in range(n):
        store(Z, n * n + i * n + i, 1)
        store(scratch[3], i, 1)
    for member in range(thread * LANES, batch, threads * LANES):
        members = min(LANES, batch - member)
        gather(at(A, member * n * n), n * n, members, a)
        gather(at(X, member * n * n), n * n, members, x)
        gather(at(y, member * n), n, members, duals)
        store(lines, 0, _solve(a, x, duals, n, spaces, scratch, tolerance, limit))
        scatter(lines, 1, members, at(counts, member))
        scatter(x, n * n, members, at(X, member * n * n))
        scatter(duals, n, members, at(y, member * n))
    space[0] = 0  # Numba frees an array after its last use by name, whatever pointers remain.
