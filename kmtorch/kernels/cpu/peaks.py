"""The strongest entries of complex vectors and of angular spectra. Complex numbers come as pairs of reals."""

from typing import Any

import numba
from torch import Tensor

from kmtorch.kernels.cpu.lanes import share
from kmtorch.kernels.cpu.matrices import (
    arena_of,
    from_column,
    from_planes,
    interleaved,
    multiply,
    new_matrix,
    read,
    scratch,
    zeros,
)
from kmtorch.kernels.cpu.simd import WIDE_LANES, at, fma, load_wide, maximum, store, where
from kmtorch.kernels.cpu.threads import Kernel

_BLOCK = 256

_vectorised: Any = numba.njit(fastmath=True, error_model="numpy", no_cpython_wrapper=True)  # type: ignore[call-overload]


@_vectorised
def _any_above(pairs: Any, level: Any) -> bool:
    found = False
    for k in range(len(pairs) // 2):
        found |= pairs[2 * k] * pairs[2 * k] + pairs[2 * k + 1] * pairs[2 * k + 1] > level
    return found


@Kernel
def strongest(thread: int, threads: int, vectors: Any, places: Any) -> None:
    """Fill ``places`` (B,) for ``vectors`` (B, 2 n). Few blocks beat the best so far, and only those are searched."""
    for member in share(len(vectors), thread, threads):
        pairs = vectors[member]
        best = pairs.dtype.type(0)
        places[member] = 0
        for first in range(0, len(pairs), 2 * _BLOCK):
            block = pairs[first : first + 2 * _BLOCK]
            if _any_above(block, best):
                for k in range(0, len(block), 2):
                    power = block[k] * block[k] + block[k + 1] * block[k + 1]
                    if power > best:
                        best = power
                        places[member] = (first + k) // 2


def memory_for(left: Tensor, like: Tensor) -> Tensor:
    """The last argument of ``column_peaks``."""
    return scratch([(left.shape[1], WIDE_LANES), (left.shape[2], WIDE_LANES)], like)


@Kernel
def column_peaks(
    thread: int, threads: int, matrices: Any, left: Any, right: Any, weights: Any, out: Any, memory: Any
) -> None:
    """Of each column of |left @ matrix @ right|^2 times the weights: the highest, its row, and the sum of squares.

    ``matrices`` are (B C, m, n, 2), ``left`` is (1, G, m, 2), and ``right`` (n, 2, W) comes from ``matrices.planes``.
    ``weights`` (P, G or 1, H) and ``out`` (B C, 3, H) are padded to whole vectors.
    """
    rows, depth = matrices.shape[1:3]
    directions, width = left.shape[1], out.shape[2]
    arena = arena_of(memory, thread)
    spectrum, half = new_matrix(arena, directions, WIDE_LANES), new_matrix(arena, rows, WIDE_LANES)
    weights_down = width if weights.shape[1] > 1 else 0
    for task in share(width // WIDE_LANES * len(matrices), thread, threads):
        j, k = task // len(matrices) * WIDE_LANES, task % len(matrices)
        multiply(interleaved(matrices, k), from_column(from_planes(right), j), half, rows, depth, WIDE_LANES)
        multiply(interleaved(left, 0), half, spectrum, directions, rows, WIDE_LANES)
        own = at(weights, k * len(weights) // len(matrices) * weights.shape[1] * width + j)
        highest = place = squares = zeros(half)
        for i in range(directions):
            real, imag = read(spectrum, i, 0)
            power = fma(real, real, imag * imag) * load_wide(own, i * weights_down)
            place = where(power > highest, i, place)
            highest = maximum(power, highest)
            squares = fma(power, power, squares)
        store(at(out, 3 * k * width + j), 0, highest)
        store(at(out, (3 * k + 1) * width + j), 0, place)
        store(at(out, (3 * k + 2) * width + j), 0, squares)
