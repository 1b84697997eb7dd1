"""All the steps of ``solvers.shared.shared_steps`` in one launch, on a few rows for each program.

A whole row of 128 or 256 would not fit the registers, so a product is made of small tiles. The inputs of a step and of
the next lie in two buffers, which change places.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from kmtorch.kernels.gpu.launching import kernel, launch

_ROWS = tl.constexpr(32)
_COLUMNS = tl.constexpr(64)
_DEPTH = tl.constexpr(16)


@kernel
def _shared_steps(
    matrix: tl.tensor,
    shifts: tl.tensor,
    weights: tl.tensor,
    points: tl.tensor,
    buffers: tl.tensor,
    steps: tl.tensor,
    batch: tl.tensor,
    dim: tl.tensor,
    BOXED: tl.constexpr,
) -> None:
    rows = tl.program_id(0).to(tl.int64) * _ROWS + tl.arange(0, _ROWS)[:, None]
    size = batch.to(tl.int64) * dim
    for step in range(steps):
        inputs, following = buffers + step % 2 * size, buffers + (step + 1) % 2 * size
        weight = tl.load(weights + step)
        for first in range(0, dim, _COLUMNS):
            columns = first + tl.arange(0, _COLUMNS)[None, :]
            places, present = rows * dim + columns, (rows < batch) & (columns < dim)
            image = tl.load(shifts + places, mask=present, other=0.0)
            for done in range(0, dim, _DEPTH):
                k = done + tl.arange(0, _DEPTH)
                left = tl.load(inputs + rows * dim + k[None, :], mask=(rows < batch) & (k[None, :] < dim), other=0.0)
                right = tl.load(
                    matrix + k[:, None] * dim + columns, mask=(k[:, None] < dim) & (columns < dim), other=0.0
                )
                image = tl.dot(left, right, image, input_precision="ieee")
            if BOXED:
                image = tl.minimum(tl.maximum(image, 0.0), 1.0)
            old = tl.load(points + places, mask=present, other=0.0)
            moved = old + weight * (image - old)
            tl.store(points + places, image if BOXED else moved, mask=present)
            tl.store(following + places, moved if BOXED else tl.abs(moved), mask=present)
        tl.debug_barrier()  # The next step reads what other threads of this program have written.


def take_steps(matrix: Tensor, shifts: Tensor, weights: Tensor, boxed: bool, points: Tensor) -> None:
    """Move the contiguous ``points`` (B, D) in place."""
    first = points if boxed else points.abs()
    buffers = torch.stack([first, first])
    tensors = matrix.contiguous(), shifts.contiguous(), weights, points, buffers
    programs = triton.cdiv(len(points), _ROWS.value)
    launch(_shared_steps, programs, *tensors, len(weights), *points.shape, BOXED=boxed, warps=8)
