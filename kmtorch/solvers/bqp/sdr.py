"""Semidefinite relaxation with Gaussian randomisation.

The relaxation is min <A, X> over positive semidefinite X with a unit diagonal. Its dual is max sum(y) subject to
Z = A - diag(y) being positive semidefinite. The primal-dual interior-point method is that of Helmberg, Rendl,
Vanderbei and Wolkowicz, "An interior-point method for semidefinite programming". Every iterate is feasible, so sum(y)
is a valid bound whenever the method stops.
"""

import torch
from torch import Tensor

from kmtorch.core.backend import launch, use_kernels
from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.kernels import cpu
from kmtorch.released.retired import iterate
from kmtorch.solvers.bqp.lifting import lifted, norms, randomise
from kmtorch.solvers.bqp.problem import Problem
from kmtorch.solvers.dense import inverse_root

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
        launch(cpu.semidefinite.interior_point, A, X, y, counts, float(tolerance), max_iterations)
        return X, y.sum(1) * size, counts.long()

    def step(s: State, _: int) -> State:
        X, y = s["X"], s["y"]
        Z = s["A"] - torch.diag_embed(y)
        barrier = s["shrink"] * (X * Z).sum((1, 2)) / y.shape[1]
        root = inverse_root(Z)
        inverse = root.mT @ root
        dy = torch.linalg.solve_ex(inverse * X, 1 - barrier[:, None] * inverse.diagonal(dim1=1, dim2=2)).result
        dX = barrier[:, None, None] * inverse - X + inverse * dy[:, None] @ X
        dX, primal_root = (dX + dX.mT) / 2, inverse_root(X)
        changes = torch.stack([primal_root @ dX @ primal_root.mT, -root * dy[:, None] @ root.mT])
        sound = changes.isfinite().all(0).flatten(1).all(1)
        lowest = torch.linalg.eigvalsh(changes.nan_to_num(0, 0, 0))[..., 0]
        primal, dual = (-0.9 / lowest.clamp_max(-0.9)) * sound
        X, y = X + primal[:, None, None] * dX.nan_to_num(0, 0, 0), y + dual[:, None] * dy.nan_to_num(0, 0, 0)
        done = ~sound | ((X * s["A"]).sum((1, 2)) - y.sum(1) <= tolerance)
        return {"X": X, "y": y, "shrink": (1 - primal.minimum(dual)).square().clamp(0.08, 0.5), "done": done}

    first = {"A": A, "X": X, "y": y, "shrink": torch.full_like(size, 0.2), "done": torch.zeros_like(size).bool()}
    last = iterate(step, first, max_iterations, check_every=2)
    return last["X"], last["y"].sum(1) * size, last["iterations"]
