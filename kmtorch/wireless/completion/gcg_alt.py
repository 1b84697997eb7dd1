"""GCG-Alt: nuclear-norm completion that adds one rank at a time, and refines it by alternating least squares.

This is the paper's Algorithm 1. Its estimate U V^H of rank k is held as left' right, without a conjugate: ``left``
(B, k, Nr) is the transpose of U, and ``right`` (B, k, Nt) is V^H.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.tensors import energy, scaled, unit
from kmtorch.solvers.dense import leading_vector, solve_side_by_side
from kmtorch.wireless.completion.problem import Problem

_MAX_SWEEPS = 30  # Chosen on simulated channels. The paper sets no limit.
_TRACED_RANKS = 4  # As in the paper's Figure 7.


@dataclass(frozen=True)
class _Objective:
    """What (43) is made of: ``samples`` and ``mask`` (B, Nr, Nt), and the nuclear norm's weight ``mu`` (B,)."""

    samples: Tensor
    mask: Tensor
    mu: Tensor


@dataclass(frozen=True)
class _Factors:
    """An estimate during AltMin.

    Attributes:
        left: (B, k, Nr).
        right: (B, k, Nt).
        value: (B,), the objective (54).
        progress: (B, traced sweeps so far), the relative fall (65) in each.
    """

    left: Tensor
    right: Tensor
    value: Tensor
    progress: Tensor


@dataclass(frozen=True)
class _Alternation:
    """The ``factors`` that AltMin fits to the ``objective``, whose samples have the energy ``total`` (B,)."""

    objective: _Objective
    total: Tensor
    factors: _Factors


@dataclass(frozen=True)
class _Estimate:
    """What is kept of a member.

    Attributes:
        channel: (B, Nr, Nt).
        sweeps: (B,), those of AltMin at all ranks together.
        progress: (B, traced ranks, traced sweeps), of (65).
    """

    channel: Tensor
    sweeps: Tensor
    progress: Tensor


@dataclass(frozen=True)
class _Growth:
    """The outer loop at rank k.

    Attributes:
        objective: What is minimised.
        noise_energy: (B,), the right side of (67).
        left: (B, k, Nr).
        right: (B, k, Nt).
        fitted: (B, Nr, Nt), the estimate where there are samples, and zero elsewhere.
        channel_energy: (B,), that of the whole estimate.
        estimate: The result, if the member stops here.
    """

    objective: _Objective
    noise_energy: Tensor
    left: Tensor
    right: Tensor
    fitted: Tensor
    channel_energy: Tensor
    estimate: _Estimate


def gcg_alt(
    problem: Problem,
    *,
    mu: float = 1.5,
    tolerance: float = 0.01,
    inner_tolerance: float = 0.1,
    max_rank: int | None = None,
    trace: int = 0,
) -> State:
    """Minimise half the squared error plus ``mu`` noise deviations times the nuclear norm: (43).

    A member stops when a new rank adds under ``tolerance`` of the energy, or when it fits down to the noise. With
    ``trace``, each rank gets exactly that many sweeps, and the relative progress of the first four ranks is returned.

    Both tolerances are the paper's. Its weight, the noise variance, is not scale-free; ``mu`` was chosen on simulated
    channels.
    """
    check_number("mu", mu, positive=True)
    check_number("tolerance", tolerance)
    check_number("inner_tolerance", inner_tolerance)
    check_integer("trace", trace, 0, _MAX_SWEEPS)
    limit = min(problem.samples.shape[1:])
    if max_rank is not None:
        check_integer("max_rank", max_rank, 1)
        limit = min(limit, max_rank)

    def add_rank(state: _Growth, index: int) -> tuple[_Growth, Tensor]:
        objective = state.objective
        rank = index + 1
        grown = _conditional_gradient_step(state, eta=2 / (rank + 1))  # Lines 4 to 8.
        factors, sweeps = _alternate(objective, grown, inner_tolerance, trace)  # Lines 9 to 15.
        channel = factors.left.mT @ factors.right
        progress = state.estimate.progress
        if trace and rank <= _TRACED_RANKS:
            progress[:, index] = factors.progress
        estimate = _Estimate(channel, state.estimate.sweeps + sweeps, progress)

        channel_energy = energy(channel, 1, 2)
        fitted = scaled(channel, objective.mask)
        gaining = channel_energy > (1 + tolerance) * state.channel_energy  # (66)
        above_noise = energy(objective.samples - fitted, 1, 2) > state.noise_energy  # (67)
        following = _Growth(
            objective, state.noise_energy, factors.left, factors.right, fitted, channel_energy, estimate
        )
        # Either test stops a member, as the paper's text has it. Line 3 would wait for both.
        return following, ~(gaining & above_noise)

    start = _rank_zero(problem, mu, trace)
    estimate, rank = converge(add_rank, start, limit, outcome=lambda last: last.estimate, check_every=1)
    found = {"channel": problem.laid_out(estimate.channel), "rank": rank, "sweeps": estimate.sweeps}
    if trace:
        for index in range(_TRACED_RANKS):
            found[f"progress_{index + 1}"] = estimate.progress[:, index].contiguous()
    return found


def _rank_zero(problem: Problem, mu: float, trace: int) -> _Growth:
    """Line 2."""
    batch, n_rx, n_tx = problem.samples.shape
    count = problem.count
    zeros = torch.zeros_like(problem.samples)
    sweeps = torch.zeros_like(count, dtype=torch.long)
    return _Growth(
        objective=_Objective(problem.samples, problem.mask, mu * problem.noise_var.sqrt()),
        noise_energy=(count + (8 * count).sqrt()) * problem.noise_var,
        left=zeros.new_zeros(batch, 0, n_rx),
        right=zeros.new_zeros(batch, 0, n_tx),
        fitted=zeros,
        channel_energy=torch.zeros_like(count),
        estimate=_Estimate(zeros, sweeps, count.new_zeros(batch, _TRACED_RANKS, trace)),
    )


def _top_singular_pair(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Unit u (B, Nr) and v (B, Nt) for which u v' is nearest in direction to ``matrix``, by the smaller Gram matrix."""
    if matrix.shape[1] <= matrix.shape[2]:
        u = leading_vector(matrix @ matrix.mH)
        v = unit(u.conj()[:, None] @ matrix)[:, 0]
    else:
        v = leading_vector(matrix.mT @ matrix.conj())
        u = unit((matrix @ v.conj()[..., None])[..., 0])
    return u, v


def _conditional_gradient_step(state: _Growth, eta: float) -> _Factors:
    """The factors of (1 - ``eta``) H + theta u v', which has one more rank: (47)."""
    objective = state.objective
    residual = objective.samples - state.fitted  # (46)
    u, v = _top_singular_pair(residual)  # (45)

    # (52), with the factor 2 that its term in 1 - eta lacks.
    target = residual.add_(state.fitted, alpha=eta)
    overlap = (u.conj()[:, None] @ target @ v.conj()[..., None])[:, 0, 0].real
    sampled_energy = (energy(u)[:, None] @ objective.mask @ energy(v)[..., None])[:, 0, 0]
    theta = ((overlap - objective.mu) / sampled_energy.clamp_min(1e-20)).clamp_min(0)

    # (55)
    old_scale = (1 - eta) ** 0.5
    new_scale = theta.sqrt()[:, None]
    left = torch.cat([state.left * old_scale, scaled(u, new_scale)[:, None]], 1)
    right = torch.cat([state.right * old_scale, scaled(v, new_scale)[:, None]], 1)

    # (54)
    error = energy(target, 1, 2) - 2 * theta * overlap + theta.square() * sampled_energy
    penalty = objective.mu * (energy(left, 1, 2) + energy(right, 1, 2))
    return _Factors(left, right, (error + penalty) / 2, progress=error.new_zeros(len(error), 0))


def _alternate(objective: _Objective, start: _Factors, tolerance: float, trace: int) -> tuple[_Factors, Tensor]:
    """AltMin. Returns the refined factors, and the sweeps (B,) that they took."""

    def sweep(state: _Alternation, _: int) -> tuple[_Alternation, Tensor]:
        samples = state.objective.samples
        mask = state.objective.mask
        mu = state.objective.mu
        before = state.factors
        right = _best_factor(before.left, samples, mask, mu)[0]  # (61)
        left, explained = _best_factor(right, samples.mT, mask.mT, mu)  # (64)
        value = (state.total - explained + mu * energy(right, 1, 2)) / 2  # (54)
        fall = 1 - value / before.value.clamp_min(1e-30)  # (65)
        if trace:
            progress = torch.cat([before.progress, fall[:, None]], 1)
            done = torch.zeros_like(fall, dtype=torch.bool)
        else:
            progress = before.progress
            done = ~(fall > tolerance)  # NaN stops a member too.
        return replace(state, factors=_Factors(left, right, value, progress)), done

    state = _Alternation(objective, energy(objective.samples, 1, 2), start)
    return converge(sweep, state, trace or _MAX_SWEEPS, outcome=lambda last: last.factors, check_every=1)


def _best_factor(other: Tensor, samples: Tensor, mask: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
    """One ridge regression on ``other`` (B, k, I) for each column of ``samples`` (B, I, J).

    Returns the coefficients (B, k, J), and how far they lower the squared error plus their own penalty (B,).
    """
    batch, rank, _ = other.shape
    conjugate = other.conj().resolve_conj()
    # The mask is real, so one real product gives both parts of every column's Gram matrix.
    pairs = torch.view_as_real(conjugate[:, :, None] * other[:, None])
    pair_parts = pairs.flatten(1, 2).transpose(2, 3).flatten(1, 2)
    real, imaginary = (pair_parts @ mask).view(batch, rank, rank, 2, mask.shape[2]).unbind(3)
    real.diagonal(dim1=1, dim2=2).add_(mu[:, None, None])
    moments = conjugate @ samples
    systems = torch.cat([torch.complex(real, imaginary), moments[:, :, None]], 2)
    factor = solve_side_by_side(systems)
    explained = (torch.view_as_real(moments) * torch.view_as_real(factor.contiguous())).sum((1, 2, 3))
    return factor, explained
