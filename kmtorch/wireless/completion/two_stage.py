"""Completion by fixed-point continuation, then sparse recovery of the completed matrix by FISTA.

This is the Two-Stage estimator with which the paper compares its own.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_number
from kmtorch.core.tensors import energy, scaled
from kmtorch.solvers.decompositions import eigh
from kmtorch.wireless.completion.angular import Dictionary
from kmtorch.wireless.completion.by_priors import require_uniform
from kmtorch.wireless.completion.problem import Problem

# Chosen on simulated channels, as were this module's defaults, apart from the paper's unitary dictionary.
_STEP = 1.9  # The iteration converges for steps under 2.
_FIRST_WEIGHT = 1 / 8  # Times the samples' norm.
_WEIGHT_FALL = 1 / 2  # From one stage to the next.
_STAGE_TOLERANCE = 4  # A stage ends at this many times the final tolerance.


@dataclass(frozen=True)
class _Continuation:
    """The loop's state. Its fields are also the entries that ``fixed_point_continuation`` returns.

    Attributes:
        Y: (B, Nr, Nt), the samples.
        mask: (B, Nr, Nt), one where there is a sample.
        mu: (B,), the nuclear norm's final weight.
        X: (B, Nr, Nt), the estimate.
        weight: (B,), the nuclear norm's weight in this stage.
        rank: (B,), that of the estimate.
        done: (B,), whether the last stage has converged.
    """

    Y: Tensor
    mask: Tensor
    mu: Tensor
    X: Tensor
    weight: Tensor
    rank: Tensor
    done: Tensor


def two_stage(problem: Problem, *, mu: float = 0.3, sparsity: float = 0.5, oversampling: int = 1) -> State:
    """``mu`` weighs the nuclear norm, against the noise's spectral norm. ``sparsity`` is in noise deviations."""
    require_uniform(problem, "two_stage")
    check_number("mu", mu, positive=True)
    check_number("sparsity", sparsity)
    dictionary = Dictionary(problem.rx, problem.tx, oversampling)
    deviation = problem.noise_var.sqrt()
    density = problem.mask.mean((1, 2))
    noise_norm = deviation * density.sqrt() * (problem.rx.size**0.5 + problem.tx.size**0.5)
    completed = fixed_point_continuation(problem.samples, problem.mask, mu * noise_norm)

    atom_norm = math.sqrt(problem.rx.size * problem.tx.size)
    gains = fista(dictionary, completed["X"], sparsity * deviation * atom_norm)
    return {"channel": dictionary.synthesise(gains), "rank": completed["rank"]}


def fixed_point_continuation(Y: Tensor, mask: Tensor, mu: Tensor, tolerance: float = 1e-3, limit: int = 500) -> State:
    """Minimise half the squared error plus ``mu`` (B,) times the nuclear norm, lowering the weight in stages.

    The result holds the estimate ``X`` (B, Nr, Nt), its ``rank`` (B,), and the ``iterations`` (B,) out of ``limit``.
    """
    if Y.shape[1] > Y.shape[2]:
        found = fixed_point_continuation(Y.mT, mask.mT, mu, tolerance, limit)
        return found | {"X": found["X"].mT}

    def step(state: _Continuation, _: int) -> tuple[_Continuation, Tensor]:
        moved = state.X + _STEP * (state.Y - scaled(state.X, state.mask))
        estimate, rank = _shrink_singular_values(moved, _STEP * state.weight)
        change = (energy(estimate - state.X, 1, 2) / energy(estimate, 1, 2).clamp_min(1e-30)).sqrt()
        next_weight = (_WEIGHT_FALL * state.weight).maximum(state.mu)
        weight = torch.where(change < _STAGE_TOLERANCE * tolerance, next_weight, state.weight)
        done = (change < tolerance) & (state.weight <= state.mu)
        return replace(state, X=estimate, weight=weight, rank=rank, done=done), done

    start = _Continuation(
        Y=Y,
        mask=mask,
        mu=mu,
        X=torch.zeros_like(Y),
        weight=(_FIRST_WEIGHT * energy(Y, 1, 2).sqrt()).maximum(mu),
        rank=torch.zeros_like(mu, dtype=torch.long),
        done=torch.zeros_like(mu, dtype=torch.bool),
    )
    last, iterations = converge(step, start, limit, outcome=lambda state: state)
    return vars(last) | {"iterations": iterations}


def _shrink_singular_values(matrix: Tensor, amount: Tensor) -> tuple[Tensor, Tensor]:
    """A wide ``matrix`` (B, m, n) with its singular values lowered by ``amount`` (B,), and the rank (B,) left."""
    squares, vectors = eigh(matrix @ matrix.mH)
    kept = (1 - amount[:, None] * squares.clamp_min(1e-30).rsqrt()).clamp_min(0)
    return scaled(vectors, kept[:, None]) @ vectors.mH @ matrix, (kept > 0).sum(1)


def fista(dictionary: Dictionary, target: Tensor, weight: Tensor, iterations: int = 60) -> Tensor:
    """The atoms' weights that minimise half the squared error plus ``weight`` (B,) times their absolute sum."""
    if dictionary.oversampling == 1:  # A unitary dictionary needs one step.
        iterations = 1
    curvature = math.prod(dictionary.shape)
    threshold = weight[:, None, None] / curvature
    gains = target.new_zeros(len(target), *dictionary.shape)
    ahead = gains
    for index in range(iterations):
        residual = target - dictionary.synthesise(ahead)
        moved = ahead + dictionary.analyse(residual) / curvature
        kept = (1 - threshold * energy(moved).clamp_min(1e-30).rsqrt()).clamp_min(0)
        shrunk = scaled(moved, kept)
        momentum = index / (index + 3)
        ahead = shrunk + momentum * (shrunk - gains)
        gains = shrunk
    return gains
