"""Completion by fixed-point continuation, then sparse recovery of the completed matrix by FISTA."""

import math

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_number
from kmtorch.core.tensors import energy, scaled
from kmtorch.released.retired import iterate
from kmtorch.solvers.dense import eigh
from kmtorch.wireless.completion.angular import Dictionary
from kmtorch.wireless.completion.problem import Problem


def two_stage(problem: Problem, *, mu: float = 0.3, sparsity: float = 0.5, oversampling: int = 1) -> State:
    """``mu`` weighs the nuclear norm, against the noise's spectral norm. ``sparsity`` is in noise deviations."""
    check_number("mu", mu, positive=True)
    check_number("sparsity", sparsity)
    dictionary, deviation = Dictionary(problem.rx, problem.tx, oversampling), problem.noise_var.sqrt()
    edge = deviation * problem.mask.mean((1, 2)).sqrt() * (problem.rx.size**0.5 + problem.tx.size**0.5)
    completed = fixed_point_continuation(problem.samples, problem.mask, mu * edge)
    weight = sparsity * deviation * math.sqrt(problem.rx.size * problem.tx.size)
    return {"channel": dictionary.synthesise(fista(dictionary, completed["X"], weight)), "rank": completed["rank"]}


def fixed_point_continuation(Y: Tensor, mask: Tensor, mu: Tensor, tolerance: float = 1e-3, limit: int = 500) -> State:
    """Minimise half the squared error plus ``mu`` (B,) times the nuclear norm, lowering the weight in stages."""
    if Y.shape[1] > Y.shape[2]:
        found = fixed_point_continuation(Y.mT, mask.mT, mu, tolerance, limit)
        return found | {"X": found["X"].mT}

    def step(s: State, _: int) -> State:
        moved = s["X"] + 1.9 * (s["Y"] - scaled(s["X"], s["mask"]))
        values, vectors = eigh(moved @ moved.mH)
        kept = (1 - 1.9 * s["weight"][:, None] * values.clamp_min(1e-30).rsqrt()).clamp_min(0)
        X = scaled(vectors, kept[:, None]) @ vectors.mH @ moved
        change = (energy(X - s["X"], 1, 2) / energy(X, 1, 2).clamp_min(1e-30)).sqrt()
        weight = torch.where(change < 4 * tolerance, (s["weight"] / 2).maximum(s["mu"]), s["weight"])
        return {
            "X": X,
            "weight": weight,
            "rank": (kept > 0).sum(1),
            "done": (change < tolerance) & (s["weight"] <= s["mu"]),
        }

    state = {
        "Y": Y,
        "mask": mask,
        "mu": mu,
        "X": torch.zeros_like(Y),
        "weight": (energy(Y, 1, 2).sqrt() / 8).maximum(mu),
    }
    return iterate(step, state | {"rank": torch.zeros_like(mu).long(), "done": torch.zeros_like(mu).bool()}, limit)


def fista(dictionary: Dictionary, target: Tensor, weight: Tensor, iterations: int = 60) -> Tensor:
    """The atoms' weights that minimise half the squared error plus ``weight`` (B,) times their absolute sum."""
    curvature = math.prod(dictionary.shape)
    x = point = target.new_zeros(len(target), *dictionary.shape)
    for k in range(1 if dictionary.oversampling == 1 else iterations):  # A unitary dictionary needs one step.
        moved = point + dictionary.analyse(target - dictionary.synthesise(point)) / curvature
        new = scaled(
            moved, (1 - weight[:, None, None] / curvature * energy(moved).clamp_min(1e-30).rsqrt()).clamp_min(0)
        )
        x, point = new, new + k / (k + 3) * (new - x)
    return x
