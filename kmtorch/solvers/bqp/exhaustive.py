"""The exact minimiser, by trying every corner."""

from collections.abc import Callable

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import State
from kmtorch.kernels import cpu, gpu
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.self_check import Candidate, use_triton
from kmtorch.solvers.bqp.problem import Problem

_LOW_BITS = 10
_BLOCK_BITS = 4


def exhaustive(problem: Problem) -> State:
    """Enumerate all 2^D corners."""
    S, v = problem.S, problem.v
    x = v.new_empty(v.shape)
    if use_kernels(S):
        run_kernel(cpu.enumeration.best_corners, S, v, x)
    elif use_triton(KERNEL, S):
        gpu.enumeration.best_corners(S, v, x)
    else:
        x = _enumerate(S, v)
    return {"x": x, "proved": torch.ones_like(v[:, 0], dtype=torch.bool)}


def table_size(v: Tensor) -> int:
    """The objective values that are held at once for each member."""
    return 0 if use_kernels(v) or use_triton(KERNEL, v) else 2 ** min(v.shape[1], _LOW_BITS + _BLOCK_BITS)


def _corners(codes: Tensor, bits: int, like: Tensor) -> Tensor:
    return (codes[..., None] >> torch.arange(bits, device=like.device) & 1).to(like.dtype)


def _enumerate(S: Tensor, v: Tensor) -> Tensor:
    """Split x into low and high bits, so that a block of objective values is one matrix product."""
    dim = v.shape[1]
    low = min(dim, _LOW_BITS)
    lows = _corners(torch.arange(2**low, device=v.device), low, v)
    low_values = ((lows @ S[:, :low, :low] - 2 * v[:, None, :low]) * lows).sum(2)
    best, code = torch.full_like(v[:, 0], torch.inf), torch.zeros_like(v[:, 0], dtype=torch.long)
    block = 2 ** min(dim - low, _BLOCK_BITS)
    for first in range(0, 2 ** (dim - low), block):
        highs = _corners(torch.arange(first, first + block, device=v.device), dim - low, v)
        high_values = ((highs @ S[:, low:, low:] - 2 * v[:, None, low:]) * highs).sum(2)
        values = 2 * highs @ S[:, low:, :low] @ lows.T + low_values[:, None] + high_values[:, :, None]
        lowest, place = values.flatten(1).min(1)
        code = torch.where(lowest < best, place + (first << low), code)
        best = torch.minimum(lowest, best)
    return _corners(code, dim, v)


def _case(sample: Sample) -> Callable[[], Tensor]:
    problem = Problem(*sample.least_squares())
    return lambda: exhaustive(problem)["x"]


KERNEL = Candidate("BQP enumeration", _case, sizes=(13, 3), largest=30)
