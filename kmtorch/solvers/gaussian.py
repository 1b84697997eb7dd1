"""Gaussian draws: standard ones, and batches in information form, which also solves regularised least squares."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.streams import BITS, FIRST, GOLDEN, SECOND, mixed
from kmtorch.kernels import cpu, gpu
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.self_check import Candidate, use_triton

FEWEST_FOR_KERNEL = 250_000  # With fewer numbers, a fit saves less time than the kernel takes to compile.


def gaussian_draw(precision: Tensor, information: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The mean P^-1 h (B, D) of a Gaussian with ``precision`` P (B, D, D) and ``information`` h, and a draw from it.

    ``noise`` (B, D) is standard normal.
    """
    if use_kernels(precision):
        out = information.new_empty(2, *information.shape)
        run_kernel(cpu.gaussian.means_and_draws, precision, information, noise, out)
        return out[0], out[1]
    if use_triton(KERNEL, precision):
        return gpu.gaussian.means_and_draws(precision, information, noise)
    factor = torch.linalg.cholesky_ex(precision).L
    half = torch.linalg.solve_triangular(factor, information[..., None], upper=False)
    # Apart, since LAPACK takes twice as long for two right sides together.
    mean = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    draw = torch.linalg.solve_triangular(factor.mT, half + noise[..., None], upper=True)
    return mean[..., 0], draw[..., 0]


def solve_positive(matrix: Tensor, vector: Tensor) -> Tensor:
    """``matrix``^-1 ``vector`` for positive definite matrices (B, D, D) and vectors (B, D)."""
    return gaussian_draw(matrix, vector, torch.zeros_like(vector))[0]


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


def _case(sample: Sample) -> Callable[[], Tensor]:
    precision, information = sample.least_squares()
    noise = sample.normal(sample.batch, sample.dim)
    return lambda: torch.cat(gaussian_draw(precision, information, noise), 1)


KERNEL = Candidate("Gaussian draws", _case)
