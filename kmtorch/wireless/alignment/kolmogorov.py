"""Alignment and tracking with a Kolmogorov model, after Duan, Kim and Ghauch.

A transmit beam plays the user and a receive beam the item. A pair is liked when its power reaches a threshold.
"""

from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.methods import shares_options
from kmtorch.kolmogorov.learning.blocks import SolverSettings
from kmtorch.kolmogorov.learning.small_models import fit_many
from kmtorch.wireless.alignment.link import Link
from kmtorch.wireless.alignment.sweeps import training_pattern

_TIE = 1e-3  # Predictions this close to the highest count as equal. Chosen on simulated channels.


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

    ``dim``, ``sampling``, ``repeats``, ``threshold_db`` and ``rounds`` are the paper's D, SR, T_FE, delta and I_BCD.
    Their defaults, and that of ``alpha``, are from its Section V. ``simplex`` solves (9), and ``solver`` solves (10).

    Many pairs often share the top prediction. With ``break_ties``, the one with the most measured power wins.
    """
    check_integer("repeats", repeats, 1, 10_000)
    check_number("threshold_db", threshold_db, -300, 300)
    check_number("alpha", alpha, 0, 1)
    solvers = SolverSettings(solver, simplex)
    threshold = 10 ** (threshold_db / 10)
    shape = (link.batch, link.tx.size, link.rx.size)

    pattern = training_pattern(link, sampling) if previous is None else next_pattern(link, previous, alpha)
    powers = link.survey(pattern, repeats)  # Algorithm 1, lines 2 to 6
    mask = pattern.expand(link.batch, -1).view(shape)
    observed = (powers >= threshold).to(powers).mean(1).view(shape)  # (7)
    theta, psi = fit_many(observed, mask, dim, rounds, solvers, link.seed, relaxed)  # (8)
    psi = psi * mask.any(1)[..., None]  # Nothing is known of a beam that was not sounded.
    predicted = theta @ psi.mT  # (11)
    return {
        "pair": _likeliest_pair(predicted, mask, powers, break_ties),  # (12)
        "pairs_sounded": mask.sum((1, 2)),
        "threshold": torch.full_like(link.noise_var, threshold),
        "predicted": predicted,
        "observed": observed,
        "mask": mask,
        "theta": theta,
        "psi": psi,
    }


@shares_options(km, without=("solver", "simplex"))
def nnm(link: Link, previous: State | None = None, **options: Any) -> State:
    """``km`` with psi anywhere in [0, 1]."""
    return km(link, previous, relaxed=True, **options)


def _likeliest_pair(predicted: Tensor, mask: Tensor, powers: Tensor, break_ties: bool) -> Tensor:
    """The pair (B,) with the highest prediction, among those whose two beams have both been sounded."""
    known = mask.any(2, keepdim=True) & mask.any(1, keepdim=True)
    scores = predicted.masked_fill(~known, -1).flatten(1)
    tied = scores >= scores.amax(1, keepdim=True) - _TIE
    preference = powers.sum(1) if break_ties else torch.zeros_like(scores)
    return preference.masked_fill(~tied, -1).argmax(1)


def next_pattern(link: Link, previous: State, alpha: float) -> Tensor:
    """The pairs that were good, those that they imply, and the last choice with its neighbours: (B, pairs).

    A good receive beam implies those whose events include its own, which is the reverse of (16) as printed. A beam
    with no event implies nothing.
    """
    psi = previous["psi"]
    good = previous["mask"] & (previous["observed"] >= alpha)  # (15)
    included = (psi[:, :, None] <= psi[:, None]).all(3)
    implies = included & psi.any(2, keepdim=True)
    implied = good.to(psi) @ implies.to(psi) > 0  # (16)
    return (good | implied).flatten(1) | link.around(previous["pair"])  # (17)
