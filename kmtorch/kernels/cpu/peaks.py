"""The strongest entries of complex vectors and of angular spectra. Complex numbers come as pairs of reals."""

from typing import Any

import numba
from torch import Tensor

from kmtorch.kernels.cpu.lanes import share
from kmtorch.kernels.cpu.matrices import (
    Matrix,
    arena_of,
    copy,
    from_column,
    from_planes,
    interleaved,
    multiply,
    multiply_real,
    new_matrix,
    read,
    real_rows,
    scratch,
    transposed,
    zeros,
)
from kmtorch.kernels.cpu.simd import WIDE_LANES, at, fma, inner, load_wide, maximum, store, where
from kmtorch.kernels.cpu.threads import Kernel

_BLOCK = 256
_STRIP = 2 * WIDE_LANES  # The columns that ``multiply_real`` does at once.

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


@inner
def _fill_peaks(spectrum: Matrix, rows: int, weights: Any, weights_down: int, out: Any, out_down: int) -> None:
    """For one vector of columns, write the three rows of ``column_peaks`` from the pointer ``out`` on."""
    highest = place = squares = zeros(spectrum)
    for i in range(rows):
        real, imag = read(spectrum, i, 0)
        power = fma(real, real, imag * imag) * load_wide(weights, i * weights_down)
        place = where(power > highest, i, place)
        highest = maximum(power, highest)
        squares = fma(power, power, squares)
    store(out, 0, highest)
    store(at(out, out_down), 0, place)
    store(at(out, 2 * out_down), 0, squares)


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
        _fill_peaks(spectrum, directions, own, weights_down, at(out, 3 * k * width + j), width)


@inner
def _fold(matrix: Matrix, rows: int, columns: int) -> None:
    """Each row x of the upper half and its mirror image y become x + y and i (y - x)."""
    for i in range(rows // 2):
        for j in range(columns):
            here, there = i * matrix.down + j * matrix.across, (rows - 1 - i) * matrix.down + j * matrix.across
            x_real, x_imag = matrix.real[here], matrix.imag[here]
            y_real, y_imag = matrix.real[there], matrix.imag[there]
            matrix.real[here], matrix.imag[here] = x_real + y_real, x_imag + y_imag
            matrix.real[there], matrix.imag[there] = x_imag - y_imag, y_real - x_real


@inner
def _imaginary(matrix: Matrix) -> Matrix:
    return Matrix(matrix.imag, matrix.imag, matrix.down, matrix.across)


def memory_for_mirrored(matrices: Tensor, left: Tensor) -> Tensor:
    """The last argument of ``mirrored_peaks``."""
    rows, depth = matrices.shape[1:3]
    return scratch([(rows, depth), (rows, _STRIP), (len(left), _STRIP)], left)


@Kernel
def mirrored_peaks(
    thread: int, threads: int, matrices: Any, left: Any, right: Any, weights: Any, out: Any, memory: Any
) -> None:
    """``column_peaks`` of the matrices folded on both sides, for a real ``left`` (G, m) and ``right`` (n, H).

    ``right``, ``weights`` and ``out`` are padded to pairs of vectors.
    """
    rows, depth = matrices.shape[1:3]
    directions, width = len(left), out.shape[2]
    arena = arena_of(memory, thread)
    folded = new_matrix(arena, rows, depth)
    half, spectrum = new_matrix(arena, rows, _STRIP), new_matrix(arena, directions, _STRIP)
    weights_down = width if weights.shape[1] > 1 else 0
    for k in share(len(matrices), thread, threads):
        copy(interleaved(matrices, k), folded, rows, depth)
        _fold(folded, rows, depth)
        _fold(transposed(folded), depth, rows)
        own = at(weights, k * len(weights) // len(matrices) * weights.shape[1] * width)
        for first in range(0, width, _STRIP):
            strip = from_column(real_rows(right, 0), first)
            multiply_real(folded, strip, half, rows, depth, _STRIP)
            multiply_real(_imaginary(folded), strip, _imaginary(half), rows, depth, _STRIP)
            multiply_real(real_rows(left, 0), half, spectrum, directions, rows, _STRIP)
            multiply_real(real_rows(left, 0), _imaginary(half), _imaginary(spectrum), directions, rows, _STRIP)
            for j in range(first, first + _STRIP, WIDE_LANES):
                columns = from_column(spectrum, j - first)
                _fill_peaks(columns, directions, at(own, j), weights_down, at(out, 3 * k * width + j), width)
