"""Semidefinite relaxation with Gaussian randomisation. For channels h_k scaled to unit norm:

    primal: min trace X, subject to h_k^H X h_k >= b_k and X positive semidefinite;
    dual:   max b'y, subject to y >= 0 and Z = I - sum_k y_k h_k h_k^H positive semidefinite.

``solvers.semidefinite`` solves both.
"""

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.core.tensors import energy
from kmtorch.solvers.decompositions import eigh
from kmtorch.solvers.semidefinite import LowerBounds, Schedule, Solution, interior_point
from kmtorch.wireless.multicast.problem import Problem

_DRAWS_AT_ONCE = 250  # A limit on memory.

# Chosen on simulated channels.
_SCHEDULE = Schedule(max_iterations=80, relative_gap=1e-6, centring=(0.3, 0.1))


def sdr(problem: Problem, *, draws: int = 1000) -> State:
    """The best of the leading eigenvector and ``draws`` Gaussian vectors of covariance X."""
    check_integer("draws", draws, 1, 1_000_000)
    X, bound = relax(problem.channels[:, : problem.users])
    values, vectors = eigh(X)
    root = (vectors * values.clamp_min(0).sqrt()[:, None]).mT.to(problem.channels.dtype)
    best = root[:, -1:]
    for normals in problem.normals(draws, root.shape[1]).split(_DRAWS_AT_ONCE, 1):
        best = problem.best_of(torch.cat([best, normals @ root], 1))
    return {"u": best[:, 0], "bound": bound}


def relax(channels: Tensor) -> tuple[Tensor, Tensor]:
    """X (B, N, N), and a bound (B,) on min |h^H u|^2 over unit u, for ``channels`` (B, K, N). It works in float64.

    For any weights on the simplex, the largest eigenvalue of the weighted sum of h h^H is such a bound. It is
    therefore valid however far the method got.
    """
    energies = energy(channels.to(torch.complex128), 2)
    H = channels * energies.rsqrt()[..., None]
    b = energies.amin(1, keepdim=True) / energies
    constraints = LowerBounds(H, b)
    identity = torch.eye(H.shape[2], dtype=H.dtype, device=H.device).expand(len(H), -1, -1)
    # Well inside both sets: no b exceeds 1, so X = 2 I will do, and y leaves Z no eigenvalue below 1/2.
    y = 0.5 / _largest_eigenvalue(constraints, torch.ones_like(b))[:, None]
    solution, _ = interior_point(identity, constraints, Solution(2 * identity, y.expand_as(b)), _SCHEDULE)
    weights = solution.y.clamp_min(0)
    return solution.X, _largest_eigenvalue(constraints, weights) / (weights / energies).sum(1)


def _largest_eigenvalue(constraints: LowerBounds, weights: Tensor) -> Tensor:
    """The largest eigenvalue (B,) of sum_k weights_k h_k h_k^H."""
    values, _ = eigh(constraints.weighted_sum(weights))
    return values[:, -1]
