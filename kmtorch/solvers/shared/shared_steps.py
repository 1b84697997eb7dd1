"""Steps of an affine map that many rows share: y -> y @ matrix + shift, with a shift for each row."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.kernels import cpu, gpu
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.self_check import Candidate, use_triton


def relaxed_steps(matrix: Tensor, shifts: Tensor, start: Tensor, relaxation: float, steps: int) -> Tensor:
    """Each step moves the rows (B, D) by that share of the way to the image of their absolute values."""
    if (x := _by_kernel(matrix, shifts, start, [relaxation] * steps, boxed=False)) is not None:
        return x
    x = start.clone()
    for _ in range(steps):
        x.lerp_(torch.addmm(shifts, x.abs(), matrix), relaxation)
    return x


def boxed_steps(matrix: Tensor, shifts: Tensor, start: Tensor, steps: int) -> Tensor:
    """Nesterov's steps, with each image clipped to [0, 1]. Three-dimensional arguments have a matrix for each batch."""
    weights = [1 + step / (step + 3) for step in range(steps)]
    if matrix.dim() == 2 and (fused := _by_kernel(matrix, shifts, start, weights, boxed=True)) is not None:
        return fused
    affine = torch.addmm if matrix.dim() == 2 else torch.baddbmm
    x = ahead = start
    for weight in weights:
        following = affine(shifts, ahead, matrix).clamp_(0, 1)
        ahead = x.lerp(following, weight)
        x = following
    return x


def _by_kernel(matrix: Tensor, shifts: Tensor, start: Tensor, weights: Sequence[float], boxed: bool) -> Tensor | None:
    if not (use_kernels(start) or use_triton(KERNEL, start)):
        return None
    x = start.clone(memory_format=torch.contiguous_format)
    if use_kernels(start):
        padded, memory = cpu.matrices.in_whole_vectors(matrix, 2), cpu.shared_steps.memory_for(x)
        run_kernel(cpu.shared_steps.take_steps, padded, shifts, x.new_tensor(weights), boxed, x, memory)
    else:
        gpu.shared_steps.take_steps(matrix, shifts, x.new_tensor(weights), boxed, x)
    return x


def _case(sample: Sample) -> Callable[[], Tensor]:
    matrix = sample.normal(sample.dim, sample.dim) / (2 * math.sqrt(sample.dim))
    shifts, start = sample.normal(2, sample.batch, sample.dim)
    return lambda: torch.cat([relaxed_steps(matrix, shifts, start, 0.9, 5), boxed_steps(matrix, shifts, start, 5)], 1)


KERNEL = Candidate("the taste fit", _case, sizes=(128, 21), largest=math.inf)
