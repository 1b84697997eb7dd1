"""Batches of Gaussians in information form, which is also how regularised least squares is solved."""

from collections.abc import Callable

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.kernels import cpu, gpu
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.self_check import Candidate, use_triton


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


def _case(sample: Sample) -> Callable[[], Tensor]:
    precision, information = sample.least_squares()
    noise = sample.normal(sample.batch, sample.dim)
    return lambda: torch.cat(gaussian_draw(precision, information, noise), 1)


KERNEL = Candidate("Gaussian draws", _case)
