"""The entry-by-entry steps of ``wireless.phase_retrieval.admm``. Complex numbers come as pairs of reals."""

from typing import Any

import numba
import numpy as np

from kmtorch.kernels.cpu.simd import prange, threaded

_vectorised: Any = numba.njit(fastmath=True, error_model="numpy")


@_vectorised
def _follow(source: Any, new: Any, value: Any, shifted: Any, sums: Any) -> None:
    gaps = changes = sums[0] - sums[0]
    for j in range(len(source)):
        gap, change = source[j] - new[j], new[j] - value[j]
        shifted[j] += change - gap
        value[j] = new[j]
        gaps += gap * gap
        changes += change * change
    sums[0] += gaps
    sums[1] += changes


@threaded
def follow(threads: int, source: Any, new: Any, value: Any, shifted: Any, sums: Any) -> None:
    for member in prange(len(source)):
        sums[member, 0] = sums[member, 1] = 0
        _follow(source[member], new[member], value[member], shifted[member], sums[member])


@_vectorised
def _fit(ax: Any, Y: Any, y: Any, b: Any, pull: Any, jointly: bool, sums: Any) -> None:
    one, tiny = b.dtype.type(1), b.dtype.type(1e-30)
    sizes, new = np.zeros_like(b), np.empty_like(ax[0])
    if jointly:
        for c in range(len(ax)):
            first, second, third = ax[c], Y[c], y[c]
            for j in range(len(new)):
                new[j] = first[j] + second[j] - third[j]
            for m in range(len(b)):
                sizes[m] += new[2 * m] * new[2 * m] + new[2 * m + 1] * new[2 * m + 1]
    for c in range(len(ax)):
        first, second, third = ax[c], Y[c], y[c]
        for j in range(len(new)):
            new[j] = first[j] + second[j] - third[j]
        if not jointly:
            for m in range(len(b)):
                sizes[m] = new[2 * m] * new[2 * m] + new[2 * m + 1] * new[2 * m + 1]
        if c == 0 or not jointly:
            for m in range(len(b)):
                sizes[m] = one + pull[m] * (b[m] / np.sqrt(sizes[m] + tiny) - one)
        for m in range(len(b)):
            new[2 * m] *= sizes[m]
            new[2 * m + 1] *= sizes[m]
        _follow(first, new, second, third, sums)


@threaded
def fit(threads: int, ax: Any, Y: Any, y: Any, b: Any, pull: Any, jointly: bool, sums: Any) -> None:
    for member in prange(len(ax)):
        sums[member, 0] = sums[member, 1] = 0
        _fit(ax[member], Y[member], y[member], b[member], pull[member], jointly, sums[member])
