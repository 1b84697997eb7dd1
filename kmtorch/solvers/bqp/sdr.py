"""Semidefinite relaxation with Gaussian randomisation.

The relaxation is min <A, X> over positive semidefinite X with a unit diagonal. Its dual is max sum(y) subject to
Z = A - diag(y) being positive semidefinite. ``solvers.semidefinite`` solves both, and sum(y) is a valid bound
whenever it stops.
"""

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.kernels import cpu
from kmtorch.solvers.bqp.lifting import lifted, norms, randomise
from kmtorch.solvers.bqp.problem import Problem
from kmtorch.solvers.semidefinite import Schedule, Solution, UnitDiagonal, interior_point

_CENTRING = (0.2, 0.08)  # The CPU kernel has the same.
_LARGEST_FOR_KERNEL = 80  # Eight larger problems no longer fit the cache, and LAPACK is faster.


def sdr(
    problem: Problem, *, draws: int = 100, polish: bool = False, tolerance: float = 1e-7, max_iterations: int = 60
) -> State:
    """Solve the relaxation until its duality gap is ``tolerance`` times the norm of A, then round."""
    check_number("tolerance", tolerance, 1e-12)
    check_integer("max_iterations", max_iterations)
    A, constant = lifted(problem)
    X, value, iterations = relax(A, tolerance, max_iterations)
    X.diagonal(dim1=1, dim2=2).add_(1e-9)
    x = randomise(problem, A, torch.linalg.cholesky_ex(X).L, draws, polish)
    return {"x": x, "lower_bound": value + constant, "iterations": iterations}


def relaxation_bound(problem: Problem) -> Tensor:
    """A lower bound (B,) on the objective."""
    A, constant = lifted(problem)
    return relax(A, 1e-10, 60)[1] + constant


def relax(A: Tensor, tolerance: float, max_iterations: int) -> tuple[Tensor, Tensor, Tensor]:
    """X (B, n, n), the dual value (B,) and the iterations (B,), for ``A`` (B, n, n) in float64."""
    size = norms(A)
    A = A / size[:, None, None]
    y = A.diagonal(dim1=1, dim2=2) - 1.1 * A.abs().sum(2) - 0.01
    X = torch.diag_embed(torch.ones_like(y))
    if use_kernels(A) and A.shape[1] <= _LARGEST_FOR_KERNEL:
        counts = torch.zeros_like(size)
        run_kernel(cpu.semidefinite.interior_point, A, X, y, counts, float(tolerance), max_iterations)
        return X, y.sum(1) * size, counts.long()
    schedule = Schedule(max_iterations, absolute_gap=tolerance, centring=_CENTRING, check_every=2)
    (X, y), iterations = interior_point(A, UnitDiagonal(), Solution(X, y), schedule)
    return X, y.sum(1) * size, iterations
