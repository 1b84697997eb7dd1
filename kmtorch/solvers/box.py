"""The binary quadratic program, relaxed to the unit box."""

from collections.abc import Callable

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.tensors import times
from kmtorch.kernels import cpu, gpu
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.self_check import Candidate, use_triton
from kmtorch.solvers.shared.shared_steps import boxed_steps

# A step moves every coordinate, but less far than a sweep does. With this many, the models fit a
# validation part of ML-100K as well on either.
_STEPS_PER_SWEEP = 3


def descend_in_box(S: Tensor, v: Tensor, start: Tensor, hardness: float = 0.0, sweeps: int = 8) -> Tensor:
    """Lower x'Sx - 2v'x + hardness * sum_d S_dd x_d (1 - x_d) over [0, 1]^D.

    ``S`` (B, D, D) is positive semidefinite. The last term vanishes at the corners. At a ``hardness`` of 0 the problem
    is convex, and as it nears 1 (which it must not reach) every coordinate is driven to 0 or 1.

    The CPU kernel makes ``sweeps`` of coordinate descent. A GPU would wait on each coordinate, so the other paths take
    accelerated gradient steps on the whole vector. Both approach the same minimum where the problem is convex.
    """
    x = start.clone(memory_format=torch.contiguous_format)
    if use_kernels(S):
        run_kernel(cpu.box.coordinate_descent, S, v, x, float(hardness), sweeps)
    elif use_triton(KERNEL, S):
        gpu.box.descend(S, v, x, float(hardness), _STEPS_PER_SWEEP * sweeps)
    else:
        x = boxed_steps(*_gradient_step(S, v[:, None], hardness), x[:, None], _STEPS_PER_SWEEP * sweeps)[:, 0]
    return x


def descend_in_shared_box(S: Tensor, v: Tensor, start: Tensor, steps: int) -> Tensor:
    """``descend_in_box`` for one ``S`` (D, D) and no hardness. A step is one matrix product for all, on any device."""
    A, c = _gradient_step(S[None], v[None], 0.0)
    return boxed_steps(A[0], c[0], start, steps)


def _gradient_step(S: Tensor, v: Tensor, hardness: float) -> tuple[Tensor, Tensor]:
    """The affine map y -> y A + c of a row y, with a step length for each coordinate.

    Each matrix has K problems, so ``v`` and c are (B, K, D).
    """
    diagonal = S.diagonal(dim1=1, dim2=2).clamp_min(1e-30)
    roots = diagonal.sqrt()
    concavity = hardness * diagonal
    # By Gershgorin's theorem, the diagonal matrix of these curvatures is at least the objective's own.
    curvature = (roots * times(S.abs(), 1 / roots)).maximum(diagonal) - concavity
    A = S / -curvature[:, None]
    A.diagonal(dim1=1, dim2=2).add_(1 + concavity / curvature)
    return A, (v - concavity[:, None] / 2).div_(curvature[:, None])


def _case(sample: Sample) -> Callable[[], Tensor]:
    S, v = sample.least_squares()
    return lambda: descend_in_box(S, v, torch.full_like(v, 0.5), hardness=0.1)


KERNEL = Candidate("box descent", _case)
