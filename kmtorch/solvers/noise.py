"""Many Gaussian numbers at once, hashed on the device as those of ``core.streams`` are."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.streams import BITS, FIRST, GOLDEN, SECOND, mixed
from kmtorch.kernels import cpu

FEWEST_FOR_KERNEL = 250_000  # With fewer numbers, a fit saves less time than the kernel takes to compile.


def normals(seed: int, shapes: Sequence[tuple[int, ...]], like: Tensor) -> list[Tensor]:
    """Standard normal tensors of these ``shapes``, made in one pass on the device of ``like``, and in its dtype.

    They depend on the ``seed``, which is below 2^32, and on the shapes alone.
    """
    sizes = [math.prod(shape) for shape in shapes]
    total = sum(sizes)
    first = (seed - 2**31) * 2**31  # Two seeds share no counter in their first 2^32 numbers.
    if use_kernels(like) and total >= FEWEST_FOR_KERNEL:
        numbers = like.new_empty(-(-total // cpu.normals.BLOCK), cpu.normals.BLOCK, dtype=torch.float32)
        run_kernel(cpu.normals.fill, first, (GOLDEN, FIRST, SECOND), BITS, numbers)
    else:
        counters = torch.arange(first, first + (total + 1) // 2, device=like.device)
        halves = mixed(counters.mul_(GOLDEN)).view(torch.int32)
        cells = halves.bitwise_right_shift_(32 - BITS).float()
        signed_unit = cells.add_(0.5).mul_(2.0 ** (1 - BITS))
        numbers = signed_unit.erfinv_().mul_(math.sqrt(2))
    parts = numbers.view(-1)[:total].to(like.dtype).split(sizes)
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]
