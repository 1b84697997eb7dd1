"""Dense linear algebra on one small problem, with vectors along the rows of its matrices.

A complex matrix has its real and imaginary parts in separate planes. Work runs on to the end of a vector, so each row
has room to spare, and what lies there means nothing.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numba.extending import register_jitable
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.kernels.cpu.elementary import plus_product
from kmtorch.kernels.cpu.simd import (
    LANES,
    WIDE_LANES,
    at,
    fma,
    fnma,
    inner,
    load_wide,
    reordering,
    splat,
    store,
    transpose,
    widest,
)


class Matrix(NamedTuple):
    """Pointers to both parts of the first entry, and the steps ``down`` a column and ``across`` a row.

    Only a matrix whose step across is 1 can be read or written by vectors.
    """

    real: Any
    imag: Any
    down: int
    across: int


class Arena(NamedTuple):
    """The ``size`` numbers from ``start`` on that a thread works in. ``used`` (1,) counts those that are taken."""

    start: Any
    size: int
    used: np.ndarray


@register_jitable
def _width(columns: int) -> int:
    return (columns // WIDE_LANES + 3) * WIDE_LANES


@register_jitable
def _room(rows: int, columns: int) -> int:
    return 2 * _width(columns) * (rows + LANES)


def scratch(shapes: list[tuple[int, int]], like: Tensor, threads: int | None = None) -> Tensor:
    """For each thread, or at most so many, room for matrices of these shapes.

    The caller allocates it. What a worker thread frees goes back to the system, and is slow to touch again.
    """
    available = torch.get_num_threads()
    return like.new_zeros(min(threads or available, available), sum(_room(*shape) for shape in shapes))


@inner
def arena_of(memory: Any, thread: int) -> Arena:
    return Arena(at(memory, thread * memory.shape[1]), memory.shape[1], np.zeros(1, np.intp))


@inner
def new_matrix(arena: Arena, rows: int, columns: int) -> Matrix:
    first = at(arena.start, arena.used[0])
    arena.used[0] += _room(rows, columns)
    if arena.used[0] > arena.size:
        raise MemoryError("a kernel was given too little scratch memory.")
    return Matrix(first, at(first, _width(columns)), 2 * _width(columns), 1)


def in_whole_vectors(rows: Tensor, count: int = 1) -> Tensor:
    """With zeros after each row, up to a multiple of ``count`` vectors."""
    return pad(rows, (0, -rows.shape[-1] % (count * WIDE_LANES)))


def planes(matrix: Tensor) -> Tensor:
    """The complex ``matrix`` (rows, columns) as (rows, 2, width), for ``from_planes``."""
    columns = matrix.shape[1]
    return pad(torch.view_as_real(matrix.resolve_conj()).mT, (0, _width(columns) - columns)).contiguous()


@inner
def from_planes(array: Any) -> Matrix:
    return Matrix(at(array, 0), at(array, array.shape[2]), 2 * array.shape[2], 1)


@inner
def real_rows(array: Any, first: int) -> Matrix:
    """The real matrix ``array`` from the row ``first`` on."""
    start = at(array, first * array.shape[1])
    return Matrix(start, start, array.shape[1], 1)


@inner
def copy_real(source: Matrix, target: Matrix, rows: int, columns: int) -> None:
    """The steps across must be 1."""
    for i in range(rows):
        here, there = at(source.real, i * source.down), at(target.real, i * target.down)
        for j in range(0, columns - WIDE_LANES + 1, WIDE_LANES):
            store(at(there, j), 0, load_wide(here, j))
        for j in range(columns - columns % WIDE_LANES, columns):
            there[j] = here[j]


@inner
def from_column(matrix: Matrix, column: int) -> Matrix:
    """The part of ``matrix`` that starts at this ``column``."""
    step = column * matrix.across
    return Matrix(at(matrix.real, step), at(matrix.imag, step), matrix.down, matrix.across)


@inner
def interleaved(array: Any, member: int) -> Matrix:
    """One of the complex matrices (P, rows, columns, 2). If P is 1, all members share it."""
    first = at(array, min(member, len(array) - 1) * array.shape[1] * array.shape[2] * 2)
    return Matrix(first, at(first, 1), 2 * array.shape[2], 2)


@inner
def copy(source: Matrix, target: Matrix, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            target.real[i * target.down + j * target.across] = source.real[i * source.down + j * source.across]
            target.imag[i * target.down + j * target.across] = source.imag[i * source.down + j * source.across]


@inner
def copy_transposed(source: Matrix, target: Matrix, rows: int, columns: int) -> None:
    for i in range(0, rows, LANES):
        for j in range(0, columns, LANES):
            here, there = i * source.down + j, j * target.down + i
            transpose(at(source.real, here), source.down, at(target.real, there), target.down)
            transpose(at(source.imag, here), source.down, at(target.imag, there), target.down)


@inner
def transposed(matrix: Matrix) -> Matrix:
    return Matrix(matrix.real, matrix.imag, matrix.across, matrix.down)


@inner
def zeros(matrix: Matrix) -> Any:
    """A vector in the precision of ``matrix``."""
    zero = splat(matrix.real, 0)
    return widest(zero, zero)


@inner
def read(matrix: Matrix, row: int, column: int) -> tuple[Any, Any]:
    """A complex vector: its real and imaginary parts."""
    place = row * matrix.down + column
    return load_wide(matrix.real, place), load_wide(matrix.imag, place)


@inner
def write(matrix: Matrix, row: int, column: int, value: tuple[Any, Any]) -> None:
    place = row * matrix.down + column
    store(at(matrix.real, place), 0, value[0])
    store(at(matrix.imag, place), 0, value[1])


@inner
def multiply_real(a: Matrix, b: Matrix, out: Matrix, rows: int, depth: int, columns: int) -> None:
    """``multiply`` for the real parts alone, two vectors at a time. The step across ``a`` must be 1."""
    for j in range(0, columns, 2 * WIDE_LANES):
        for i in range(0, rows, 4):
            i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zeros(b)
            for k in range(depth):
                near, far = load_wide(b.real, k * b.down + j), load_wide(b.real, k * b.down + j + WIDE_LANES)
                column = at(a.real, k)
                x0, x1, x2, x3 = column[i * a.down], column[i1 * a.down], column[i2 * a.down], column[i3 * a.down]
                a0, a1, a2, a3 = fma(x0, near, a0), fma(x1, near, a1), fma(x2, near, a2), fma(x3, near, a3)
                b0, b1, b2, b3 = fma(x0, far, b0), fma(x1, far, b1), fma(x2, far, b2), fma(x3, far, b3)
            for row, first_half, second_half in ((i, a0, b0), (i1, a1, b1), (i2, a2, b2), (i3, a3, b3)):
                store(at(out.real, row * out.down + j), 0, first_half)
                store(at(out.real, row * out.down + j), 1, second_half)


@inner
def multiply(a: Matrix, b: Matrix, out: Matrix, rows: int, depth: int, columns: int) -> None:
    """``out`` = ``a`` (rows, depth) times ``b`` (depth, columns). ``a`` may have any steps."""
    zero = zeros(b)
    for j in range(0, columns, WIDE_LANES):
        for i in range(0, rows, 4):
            # Four rows hide the latency of a multiply-add. Past the end, the last is done again.
            i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
            sum0 = sum1 = sum2 = sum3 = (zero, zero)
            for k in range(depth):
                line = read(b, k, j)
                real, imag = at(a.real, k * a.across), at(a.imag, k * a.across)
                sum0 = plus_product(sum0, real[i * a.down], imag[i * a.down], line)
                sum1 = plus_product(sum1, real[i1 * a.down], imag[i1 * a.down], line)
                sum2 = plus_product(sum2, real[i2 * a.down], imag[i2 * a.down], line)
                sum3 = plus_product(sum3, real[i3 * a.down], imag[i3 * a.down], line)
            write(out, i, j, sum0)
            write(out, i1, j, sum1)
            write(out, i2, j, sum2)
            write(out, i3, j, sum3)


@inner
def multiply_conjugate(a: Matrix, b: Matrix, out: Matrix, rows: int, depth: int, columns: int) -> None:
    """``multiply`` with the conjugate of ``a``. Swapping the planes of z gives i conj(z), which does that for free."""
    swapped = Matrix(b.imag, b.real, b.down, 1)
    multiply(a, swapped, Matrix(out.imag, out.real, out.down, 1), rows, depth, columns)


@inner
def _subtract_earlier_rows(matrix: Any, width: int, first: int, end: int) -> None:
    """In Cholesky's method, take all rows above ``first`` out of the four from ``first`` on, up to column ``end``."""
    for j in range(first - first % WIDE_LANES, end, 2 * WIDE_LANES):
        a, b = at(matrix, first * width + j), at(matrix, first * width + j + WIDE_LANES)
        a0, a1, a2, a3 = load_wide(a, 0), load_wide(a, width), load_wide(a, 2 * width), load_wide(a, 3 * width)
        b0, b1, b2, b3 = load_wide(b, 0), load_wide(b, width), load_wide(b, 2 * width), load_wide(b, 3 * width)
        for k in range(first):
            x = at(matrix, k * width + first)
            near, far = load_wide(matrix, k * width + j), load_wide(matrix, k * width + j + WIDE_LANES)
            a0, a1, a2, a3 = fnma(x[0], near, a0), fnma(x[1], near, a1), fnma(x[2], near, a2), fnma(x[3], near, a3)
            b0, b1, b2, b3 = fnma(x[0], far, b0), fnma(x[1], far, b1), fnma(x[2], far, b2), fnma(x[3], far, b3)
        for row, (first_half, second_half) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
            store(at(a, row * width), 0, first_half)
            store(at(b, row * width), 0, second_half)


@reordering
def dot(a: Any, b: Any, count: int) -> Any:
    """Of so many numbers, at least one, from two pointers."""
    total = a[0] * b[0]
    for k in range(1, count):
        total += a[k] * b[k]
    return total


@inner
def solve(system: Matrix, size: int, x: Any) -> bool:
    """Solve the real ``system``, of which the upper triangle is read and the column after it is the right side.

    It is overwritten by Cholesky's factor. Returns whether it was positive definite.
    """
    matrix, width = system.real, system.down
    for first in range(0, size, 4):
        _subtract_earlier_rows(matrix, width, first, size + 1)
        for i in range(first, min(first + 4, size)):
            row = at(matrix, i * width)
            pivot = row[i]
            for k in range(first, i):
                pivot -= matrix[k * width + i] * matrix[k * width + i]
            if not pivot > 0:
                return False
            scale = 1 / math.sqrt(pivot)
            for j in range(i - i % WIDE_LANES, size + 1, WIDE_LANES):
                value = load_wide(row, j)
                for k in range(first, i):
                    value = fnma(matrix[k * width + i], load_wide(matrix, k * width + j), value)
                store(at(row, j), 0, value * scale)
    x[size] = -1
    for i in range(size - 1, -1, -1):
        row = at(matrix, i * width)
        x[i] = -dot(at(row, i + 1), at(x, i + 1), size - i) / row[i]
    return True
