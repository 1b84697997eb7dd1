"""Alignment and tracking with a Kolmogorov model, after Duan, Ghauch and Kim.

A transmit beam plays the user and a receive beam the item. A pair is liked when its power reaches a threshold.
"""

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.kolmogorov.learning.blocks import SolverSettings
from kmtorch.kolmogorov.learning.small_models import fit_many
from kmtorch.wireless.alignment.link import Link
from kmtorch.wireless.alignment.sweeps import training_pattern


def km(
    link: Link,
    previous: State | None = None,
    relaxed: bool = False,
    *,
    dim: int = 8,
    sampling: float = 0.25,
    repeats: int = 8,
    threshold_db: float = 12.0,
    rounds: int = 10,
    solver: str = "auto",
    simplex: str = "auto",
    break_ties: bool = True,
    alpha: float = 0.75,
) -> State:
    """Algorithm 1, or given the ``previous`` block the tracking rule (15) to (17) with its ``alpha``.

    Many pairs often share the top prediction. With ``break_ties``, the one with the most measured power wins.
    """
    check_integer("repeats", repeats, 1, 10_000)
    check_number("threshold_db", threshold_db, -300, 300)
    check_number("alpha", alpha, 0, 1)
    solvers, threshold = SolverSettings(solver, simplex), 10 ** (threshold_db / 10)
    pattern = training_pattern(link, sampling) if previous is None else next_pattern(link, previous, alpha)
    powers, shape = link.survey(pattern, repeats), (link.batch, link.tx.size, link.rx.size)
    mask, observed = pattern.expand(link.batch, -1).view(shape), (powers >= threshold).to(powers).mean(1).view(shape)
    theta, psi = fit_many(observed, mask, dim, rounds, solvers, link.seed, relaxed)
    psi = psi * mask.any(1)[..., None]  # Nothing is known of a beam that was not sounded.
    predicted = theta @ psi.mT
    scores = predicted.masked_fill(~(mask.any(2, keepdim=True) & mask.any(1, keepdim=True)), -1).flatten(1)
    tied = scores >= scores.amax(1, keepdim=True) - 1e-3
    pair = ((powers.sum(1) if break_ties else torch.zeros_like(scores)).masked_fill(~tied, -1)).argmax(1)
    found = {"predicted": predicted, "observed": observed, "mask": mask, "theta": theta, "psi": psi}
    return {
        "pair": pair,
        "pairs_sounded": mask.sum((1, 2)),
        "threshold": torch.full_like(link.noise_var, threshold),
        **found,
    }


def nnm(
    link: Link,
    previous: State | None = None,
    *,
    dim: int = 8,
    sampling: float = 0.25,
    repeats: int = 8,
    threshold_db: float = 12.0,
    rounds: int = 10,
    break_ties: bool = True,
    alpha: float = 0.75,
) -> State:
    """``km`` with psi anywhere in [0, 1]."""
    shared = {"dim": dim, "sampling": sampling, "repeats": repeats, "threshold_db": threshold_db, "rounds": rounds}
    return km(link, previous, True, break_ties=break_ties, alpha=alpha, **shared)  # type: ignore[arg-type]


def next_pattern(link: Link, previous: State, alpha: float) -> Tensor:
    """The pairs that were good, those that they imply, and the last choice with its neighbours: (B, pairs).

    A good receive beam implies those whose events include its own. A beam with no event is never good.
    """
    psi, good = previous["psi"], previous["mask"] & (previous["observed"] >= alpha)
    implies = (psi[:, :, None] <= psi[:, None]).all(3) & psi.any(2, keepdim=True)
    return (good | (good.to(psi) @ implies.to(psi) > 0)).flatten(1) | link.around(previous["pair"])
