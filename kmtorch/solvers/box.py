"""The binary quadratic program, relaxed to the unit box."""

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.tensors import times
from kmtorch.kernels import cpu


def descend_in_box(S: Tensor, v: Tensor, start: Tensor, hardness: float = 0.0, sweeps: int = 8) -> Tensor:
    """Coordinate descent on x'Sx - 2v'x + hardness * sum_d S_dd x_d (1 - x_d) over [0, 1]^D.

    ``S`` (B, D, D) is positive semidefinite. The last term vanishes at the corners. At a ``hardness`` of 0 the problem
    is convex, and as it nears 1 (which it must not reach) every coordinate is driven to 0 or 1.
    """
    x = start.clone(memory_format=torch.contiguous_format)
    if use_kernels(S):
        run_kernel(cpu.box.coordinate_descent, S, v, x, float(hardness), sweeps)
        return x
    gradient = times(S, x) - v
    inverse = 1 / S.diagonal(dim1=1, dim2=2).clamp_min(1e-30)
    for _ in range(sweeps):
        for d in range(x.shape[1]):
            new = ((x[:, d] - gradient[:, d] * inverse[:, d] - hardness / 2) / (1 - hardness)).clamp(0, 1)
            gradient.addcmul_(S[:, d], (new - x[:, d])[:, None])
            x[:, d] = new
    return x
