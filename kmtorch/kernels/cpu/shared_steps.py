"""All the steps of ``solvers.shared.shared_steps``, on a few rows at a time, which stay in the cache."""

from typing import Any

from torch import Tensor

from kmtorch.kernels.cpu.matrices import Matrix, arena_of, copy_real, multiply_real, new_matrix, real_rows, scratch
from kmtorch.kernels.cpu.simd import WIDE_LANES, at, fma, inner, load_wide, maximum, minimum, store
from kmtorch.kernels.cpu.threads import Kernel

_ROWS = 24


def memory_for(points: Tensor) -> Tensor:
    """The last argument of ``take_steps``."""
    return scratch(4 * [(_ROWS, points.shape[1])], points)


@inner
def _update(products: Matrix, shifts: Matrix, x: Matrix, inputs: Matrix, dim: int, weight: float, boxed: bool) -> None:
    """After the ``inputs`` were multiplied: the next ``x`` and the next inputs."""
    for i in range(_ROWS):
        for k in range(i * x.down, i * x.down + dim, WIDE_LANES):
            old, image = load_wide(x.real, k), load_wide(products.real, k) + load_wide(shifts.real, k)
            if boxed:
                image = minimum(maximum(image, 0), 1)
            moved = fma(image - old, weight, old)
            store(at(x.real, k), 0, image if boxed else moved)
            store(at(inputs.real, k), 0, moved if boxed else maximum(moved, 0 - moved))


@Kernel
def take_steps(
    thread: int, threads: int, matrix: Any, shifts: Any, weights: Any, boxed: bool, points: Any, memory: Any
) -> None:
    """Move the ``points`` (B, D) in place. The rows of the ``matrix`` are padded to pairs of vectors."""
    batch, dim = points.shape
    arena = arena_of(memory, thread)
    x, inputs = new_matrix(arena, _ROWS, dim), new_matrix(arena, _ROWS, dim)
    products, own_shifts = new_matrix(arena, _ROWS, dim), new_matrix(arena, _ROWS, dim)
    for first in range(thread * _ROWS, batch, threads * _ROWS):
        rows = min(_ROWS, batch - first)
        copy_real(real_rows(points, first), x, rows, dim)
        copy_real(real_rows(shifts, first), own_shifts, rows, dim)
        for i in range(rows):
            for k in range(i * x.down, i * x.down + dim, WIDE_LANES):
                value = load_wide(x.real, k)
                store(at(inputs.real, k), 0, value if boxed else maximum(value, 0 - value))
        for weight in weights:
            multiply_real(inputs, real_rows(matrix, 0), products, rows, dim, dim)
            _update(products, own_shifts, x, inputs, dim, weight, boxed)
        copy_real(x, real_rows(points, first), rows, dim)
