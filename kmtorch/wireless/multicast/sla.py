"""Successive linear approximation, with three inner solvers. The defaults of the options are the poster's.

With the users' phases held, each amplitude is at least a linear function c'x of the real form x of the beam. A round
maximises the least of these over the unit ball. Errors and interference limits are met afterwards, by backing off.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_integer
from kmtorch.core.tensors import times, unit
from kmtorch.wireless.multicast.inner_solvers import interior_point, linearised_admm, mirror_prox
from kmtorch.wireless.multicast.problem import Problem

# From C (B, K, n), the current x (B, n) and the last round's weights (B, K): the new x and weights.
Inner = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
# The same, given a number of iterations too.
_FirstOrder = Callable[[Tensor, Tensor, Tensor, int], tuple[Tensor, Tensor]]

# Chosen on simulated channels.
_TOLERANCE = 1e-5  # The rounds end once the worst amplitude changes by less than this share.
_LARGEST_SPREAD = 10  # To a first-order solver, no user is over this many times as strong as the weakest.


@dataclass(frozen=True)
class _Round:
    channels: Tensor  # (B, K, N): those of the users alone.
    u: Tensor  # (B, N): the best unit direction so far.
    weights: Tensor  # (B, K): the users' multipliers, from which a first-order solver starts.


def sla(problem: Problem, *, rounds: int = 20) -> State:
    """Each round is solved exactly, by an interior-point method."""
    return _approximate(problem, interior_point, rounds)


def sla_mp(problem: Problem, *, rounds: int = 20, iterations: int = 1000) -> State:
    """Each round takes so many ``iterations`` of mirror-prox."""
    check_integer("iterations", iterations, 1)
    return _approximate(problem, _capped(mirror_prox, iterations), rounds)


def sla_ladmm(problem: Problem, *, rounds: int = 20, iterations: int = 600) -> State:
    """Each round takes so many ``iterations`` of linearised ADMM."""
    check_integer("iterations", iterations, 1)
    return _approximate(problem, _capped(linearised_admm, iterations), rounds)


def _capped(solve: _FirstOrder, iterations: int) -> Inner:
    """The strongest user sets a first-order method's step, so very strong users are scaled down for it."""

    def inner(C: Tensor, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        norms = C.norm(dim=2, keepdim=True)
        factors = (_LARGEST_SPREAD * norms.amin(1, keepdim=True) / norms).clamp_max(1)
        return solve(C * factors, x, weights, iterations)

    return inner


def _approximate(problem: Problem, inner: Inner, rounds: int) -> State:
    check_integer("rounds", rounds)

    def step(state: _Round, _: int) -> tuple[_Round, Tensor]:
        channels = state.channels
        samples = times(channels.conj(), state.u)
        phases = torch.where(samples == 0, 1, samples.sgn())
        C = _real_form(channels * phases[..., None])
        x, weights = inner(C, _real_form(state.u), state.weights)
        candidate = unit(_complex_form(x))

        worst_before = samples.abs().amin(1).clamp_min(1e-30)
        worst_after = times(channels.conj(), candidate).abs().amin(1)
        gain = worst_after / worst_before
        u = torch.where(gain[:, None] > 1, candidate, state.u)
        return _Round(channels, u, weights), (gain - 1).abs() < _TOLERANCE

    channels = problem.channels[:, : problem.users]
    equal_weights = torch.full_like(channels.real[..., 0], 1 / problem.users)
    first = _Round(channels, problem.start, equal_weights)
    u, iterations = converge(step, first, rounds, outcome=lambda state: state.u, check_every=1)
    return {"u": u, "iterations": iterations}


def _real_form(vectors: Tensor) -> Tensor:
    """Complex (..., N) as real (..., 2N), with real and imaginary parts in turn."""
    return torch.view_as_real(vectors).flatten(-2)


def _complex_form(x: Tensor) -> Tensor:
    """Real (B, 2N) as complex (B, N)."""
    return torch.view_as_complex(x.reshape(len(x), -1, 2).contiguous())
