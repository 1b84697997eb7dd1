"""PhaseLift: the convex relaxation to a positive semidefinite W in place of x x^H.

It is problem (5) of the 2ACE paper without the constraint on the rank, with squared errors and a weight on the trace.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.tensors import energy, scaled
from kmtorch.solvers.dense import singular_triplets
from kmtorch.wireless.phase_retrieval.admm import spectral_start
from kmtorch.wireless.phase_retrieval.probes import TINY, Problem, apply

_TINIER = 1e-36  # Not tuned: a floor that only keeps a division from being by zero.

# Chosen on simulated channels, as were the defaults of ``phaselift``.
_NEWTON_STEPS = 8
_RELATIVE_TOLERANCE = 1e-3  # Of the gradient, against the part of it that comes from the trace.
_ABSOLUTE_TOLERANCE = 1e-9  # Of the gradient, against X itself.


def phaselift(problem: Problem, *, weight: float = 1e-3, max_iterations: int = 400) -> State:
    """The leading eigenvector of W, at the size that fits best. ``weight`` is that of W's trace."""
    check_number("weight", weight)
    check_integer("max_iterations", max_iterations, 1)
    training, held_out = problem.split()
    rank = math.isqrt(len(problem.probes)) + 1
    factor = lift(training, spectral_start(training, rank), weight, max_iterations)
    confidence = 1 - held_out.misfit(leading(training, factor))
    factor = lift(problem, factor, weight, max_iterations // 2)
    return {"x": leading(problem, factor), "confidence": confidence}


def leading(problem: Problem, factor: Tensor) -> Tensor:
    """The leading eigenvector (B, n) of the W of this ``factor`` (B, r, n), scaled to fit the magnitudes."""
    x = singular_triplets(factor.mT, 1)[0].mT
    predicted = problem.probes.forward(x)[:, 0].abs() * problem.weights
    overlap = (predicted * problem.magnitudes).sum(1)
    scale = overlap / predicted.square().sum(1).clamp_min(TINY)
    return scaled(x[:, 0], scale[:, None])


@dataclass(frozen=True)
class _State:
    """The members that are still descending.

    Attributes:
        x: The factor X (B, r, n).
        ax: Its samples (B, r, M).
        descent: The last direction of steepest descent (B, r, n).
        descent_energy: Its squared norm (B,).
        direction: The last direction of search (B, r, n).
        powers: The squared readings (B, M).
        weights: 1 for a reading that counts, and else 0: (B, M).
        own_matrix: Each member's A (B, M, n), or None if the batch shares one.
    """

    x: Tensor
    ax: Tensor
    descent: Tensor
    descent_energy: Tensor
    direction: Tensor
    powers: Tensor
    weights: Tensor
    own_matrix: Tensor | None


class _Cubic(NamedTuple):
    """c0 + c1 t + c2 t^2 + c3 t^3, with coefficients (B,) and a positive c3."""

    c0: Tensor
    c1: Tensor
    c2: Tensor
    c3: Tensor


def lift(problem: Problem, start: Tensor, weight: float, max_iterations: int) -> Tensor:
    """X (B, r, n) whose W = X^T conj(X) minimises |a^H W a - b^2|^2 / 2 + ``weight`` trace(W) / n.

    With r^2 above the number of probes, the factor's local minima are those of the convex problem (Burer and
    Monteiro). They are found by conjugate gradients; along a line the objective is a quartic.
    """
    penalty = weight / start.shape[2]
    tolerance = _RELATIVE_TOLERANCE * penalty + _ABSOLUTE_TOLERANCE

    def step(state: _State, _: int) -> tuple[_State, Tensor]:
        matrix = problem.probes.matrix if state.own_matrix is None else state.own_matrix
        following = _descended(state, matrix, penalty)
        # Written so, a member that has turned to NaN stops too.
        done = ~(following.descent_energy > tolerance**2 * energy(state.x, 1, 2))
        return following, done

    factor, _ = converge(step, _started(problem, start), max_iterations, outcome=lambda state: state.x, check_every=1)
    return factor


def _started(problem: Problem, start: Tensor) -> _State:
    """The state at ``start``, scaled so that its samples are as large as the readings."""
    magnitudes = problem.magnitudes
    ax = problem.probes.forward(start)
    ratio = magnitudes.norm(dim=1) * energy(ax, 1, 2).clamp_min(TINY).rsqrt()
    x = scaled(start, ratio[:, None, None])
    return _State(
        x=x,
        ax=scaled(ax, ratio[:, None, None]),
        descent=torch.zeros_like(x),
        descent_energy=torch.ones_like(ratio),
        direction=torch.zeros_like(x),
        powers=magnitudes.square(),
        weights=problem.weights,
        own_matrix=None if problem.probes.shared else problem.probes.matrix,
    )


def _descended(state: _State, matrix: Tensor, penalty: float) -> _State:
    """One step of conjugate gradients, for the probes' ``matrix`` and this ``penalty`` on |X|^2."""
    residual = (energy(state.ax).sum(1) - state.powers) * state.weights
    descent = apply(scaled(state.ax, -residual[:, None]), matrix.conj())
    descent.sub_(state.x, alpha=penalty)
    descent_energy = energy(descent, 1, 2)

    # Polak and Ribiere's rule, which restarts where it would be negative.
    memory = (descent_energy - _dot(descent, state.descent)) / state.descent_energy.clamp_min(_TINIER)
    direction = descent + scaled(state.direction, memory.clamp_min(0)[:, None, None])
    image = apply(direction, matrix.mT)

    # After a step of length t, the residual is residual + linear t + quadratic t^2.
    linear = 2 * (state.ax.conj() * image).real.sum(1) * state.weights
    quadratic = energy(image).sum(1) * state.weights
    derivative = _Cubic(
        c0=-2 * _dot(descent, direction),
        c1=(linear.square() + 2 * residual * quadratic).sum(1) + 2 * penalty * energy(direction, 1, 2),
        c2=3 * (linear * quadratic).sum(1),
        c3=(2 * quadratic.square().sum(1)).clamp_min(_TINIER),
    )
    length = _positive_root(derivative)[:, None, None]
    x = state.x + scaled(direction, length)
    ax = state.ax + scaled(image, length)
    return replace(state, x=x, ax=ax, descent=descent, descent_energy=descent_energy, direction=direction)


def _positive_root(cubic: _Cubic) -> Tensor:
    """A root (B,) at or above 0, by Newton's method. It is 0 where that breaks down."""
    c0, c1, c2, c3 = cubic
    # The start lies beyond every root, unless twice the root of the linear part is nearer.
    bounds = [(c0 / c3).abs() ** (1 / 3), (c1 / c3).abs().sqrt(), (c2 / c3).abs()]
    t = 2 * torch.stack(bounds).amax(0)
    t = torch.where(c1 > 0, t.minimum(2 * c0.abs() / c1), t)
    for _ in range(_NEWTON_STEPS):
        value = c0 + t * (c1 + t * (c2 + t * c3))
        slope = c1 + t * (2 * c2 + 3 * t * c3)
        t = (t - value / slope.abs().clamp_min(_TINIER)).clamp_min(0)
    return t.nan_to_num(0, 0, 0)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """The real inner product (B,) of complex tensors (B, r, n)."""
    return (torch.view_as_real(first) * torch.view_as_real(second)).sum((1, 2, 3))
