"""Semidefinite programs whose K constraints have rank one, by a primal-dual interior-point method.

    primal: min <C, X>, subject to h_k^H X h_k = b_k, or >= b_k, and X positive semidefinite;
    dual:   max b'y, subject to Z = C - sum_k y_k h_k h_k^H positive semidefinite, and for inequalities y >= 0.

The method is from Helmberg, Rendl, Vanderbei and Wolkowicz, "An interior-point method for semidefinite programming".
Every iterate is feasible for both programs, so b'y is a valid bound whenever it stops.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.batching import converge
from kmtorch.solvers.decompositions import eigvalsh
from kmtorch.solvers.dense import inverse_root, solve_hermitian

_TO_BOUNDARY = 0.9  # A step goes at most this share of the way to the edge of the feasible set.


@dataclass(frozen=True)
class UnitDiagonal:
    """X_kk = 1, so the h_k are the unit vectors."""

    def bounds(self) -> Tensor | float:
        return 1.0

    def gram(self, M: Tensor) -> Tensor:
        """h_k^H M h_l: (B, K, K)."""
        return M

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """sum_k weights_k h_k h_k^H: (B, N, N)."""
        return torch.diag_embed(weights)


@dataclass(frozen=True)
class LowerBounds:
    """h_k^H X h_k >= b_k, for the rows h_k of ``H`` (B, K, N) and ``b`` (B, K)."""

    H: Tensor
    b: Tensor

    def bounds(self) -> Tensor | float:
        return self.b

    def gram(self, M: Tensor) -> Tensor:
        return self.H.conj() @ M @ self.H.mT

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return (self.H.mT * weights[:, None]) @ self.H.conj()


class Schedule(NamedTuple):
    """When to stop, and how boldly to go on.

    Attributes:
        absolute_gap: A member is done when its duality gap is at most this,
        relative_gap: plus this share of <C, X>.
        centring: The share of the gap that a step aims to leave: at first, and then at least.
    """

    max_iterations: int
    absolute_gap: float = 0.0
    relative_gap: float = 0.0
    centring: tuple[float, float] = (0.3, 0.1)
    check_every: int = 1


class Solution(NamedTuple):
    X: Tensor
    y: Tensor


@dataclass(frozen=True)
class _Iterate:
    C: Tensor
    constraints: UnitDiagonal | LowerBounds
    X: Tensor
    y: Tensor
    centring: Tensor  # (B, 1)


def interior_point(
    C: Tensor, constraints: UnitDiagonal | LowerBounds, start: Solution, schedule: Schedule
) -> tuple[Solution, Tensor]:
    """The solution for ``C`` (B, N, N) from a strictly feasible ``start``, and each member's iterations (B,)."""
    first = _Iterate(C, constraints, *start, torch.full_like(start.y[:, :1], schedule.centring[0]))
    return converge(
        partial(_newton_step, schedule),
        first,
        schedule.max_iterations,
        outcome=lambda point: Solution(point.X, point.y),
        check_every=schedule.check_every,
    )


def _newton_step(schedule: Schedule, point: _Iterate, _: int) -> tuple[_Iterate, Tensor]:
    """Towards Z X = barrier I, and for inequalities y slack = barrier."""
    constraints, X, y = point.constraints, point.X, point.y
    has_slack = isinstance(constraints, LowerBounds)
    barrier = point.centring * _cost_and_gap(point)[1] / (X.shape[1] + has_slack * y.shape[1])
    Z_root = inverse_root(point.C - constraints.weighted_sum(y))
    Z_inverse = Z_root.mH @ Z_root

    # Eliminating dX and dZ leaves a real system (B, K, K) in dy.
    dual_gram, primal_gram = constraints.gram(Z_inverse), constraints.gram(X)
    schur = (dual_gram * primal_gram.conj()).real.contiguous()
    pull = constraints.bounds() - barrier * _diagonal(dual_gram)
    if has_slack:
        slack = _diagonal(primal_gram) - constraints.bounds()
        schur.diagonal(dim1=1, dim2=2).add_(slack / y)
        pull = pull + barrier / y
    dy = solve_hermitian(schur, pull)
    dZ = -constraints.weighted_sum(dy)
    dX = barrier[..., None] * Z_inverse - X - Z_inverse @ dZ @ X
    dX = (dX + dX.mH) / 2

    # The steepest relative fall of anything that must stay positive limits each side's step.
    X_root = inverse_root(X)
    changes = torch.stack([X_root @ dX @ X_root.mH, Z_root @ dZ @ Z_root.mH])
    falls = eigvalsh(changes)[..., 0]
    if has_slack:
        falls = falls.minimum(torch.stack([_diagonal(constraints.gram(dX)) / slack, dy / y]).amin(2))
    primal_length, dual_length = (-_TO_BOUNDARY / falls.clamp_max(-_TO_BOUNDARY))[..., None]

    # Where Newton's system was not definite, dy is zero. Such a member stays where it is, and is done.
    sound = changes.isfinite().all(0).flatten(1).all(1, keepdim=True) & dy.any(1, keepdim=True)
    following = replace(
        point,
        X=torch.where(sound[..., None], X + primal_length[..., None] * dX, X),
        y=torch.where(sound, y + dual_length * dy, y),
        centring=(1 - primal_length.minimum(dual_length)).square().clamp(schedule.centring[1], 0.5),
    )
    cost, gap = _cost_and_gap(following)
    unsolved = sound & (gap > schedule.absolute_gap + schedule.relative_gap * cost)
    return following, ~unsolved[:, 0]


def _cost_and_gap(point: _Iterate) -> tuple[Tensor, Tensor]:
    """<C, X> and its excess over b'y: (B, 1) each."""
    cost = (point.C.conj() * point.X).real.sum((1, 2))[:, None]
    return cost, cost - (point.y * point.constraints.bounds()).sum(1, keepdim=True)


def _diagonal(hermitian: Tensor) -> Tensor:
    return hermitian.diagonal(dim1=1, dim2=2).real
