"""Choosing one beam of a fixed codebook from a few soundings, given full sweeps recorded at the same site.

A method takes those sweeps in dB, the ``history`` (sweeps, beams), and the ``budget``. It returns a ``Policy``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.methods import MethodTable, shares_options
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import as_tensor
from kmtorch.kolmogorov.learning.blocks import SolverSettings
from kmtorch.kolmogorov.learning.small_models import fit_many, fit_rows
from kmtorch.wireless.alignment.site import NOISE_SHARE, STATES, closeness, log_likelihoods, site_of
from kmtorch.wireless.files.sweep_files import read_sweeps as read_sweeps
from kmtorch.wireless.inputs import non_negative

_KM_ROUNDS = 10  # The alignment paper's I_BCD.

# Heuristics: neither from a paper nor derived, and with no record of the sweeps that they were chosen on.
_REFINEMENTS = 4  # The most soundings that hierarchical keeps back from its coarse sweep.
_ROOM_WEIGHT = 1.9  # Of a beam's distance from those sounded, against its distance from the best.
_KM_SWEEPS = 600  # A longer history is thinned to this many sweeps or fewer.
_KM_RIDGE = 0.01  # On the theta of a new sweep.
_AUTO_SWEEPS = 2000  # As for km.
_AUTO_OPENING = 3  # The most evenly spaced beams that auto starts with.
_POWER_FLOOR = 1e-3  # No reading counts as less than this share of the weakest in the history.

# From the levels in dB (B, beams) and the mask of those sounded: how promising each beam is (B, beams).
Promise = Callable[[Tensor, Tensor], Tensor]


class Policy(NamedTuple):
    """Sound ``opening`` evenly spaced beams, and from then on the beam with the highest ``promise``."""

    opening: int
    promise: Promise


def uniform(history: Tensor, budget: int) -> Policy:
    """Evenly spaced beams."""
    return Policy(budget, lambda levels, mask: levels)


def random(history: Tensor, budget: int, *, seed: int = 0) -> Policy:
    """Beams in a random order, which all members share."""
    stream = Streams.shared(seed, history[0].float())
    priorities = stream.uniform(history.shape[1]).to(history)
    return Policy(0, lambda levels, mask: priorities.expand_as(levels))


def hierarchical(history: Tensor, budget: int) -> Policy:
    """A coarse sweep, then the middle of the wider gap beside the best beam so far."""
    beams = torch.arange(history.shape[1], dtype=history.dtype, device=history.device)
    distances = (beams[:, None] - beams).abs()

    def promise(levels: Tensor, mask: Tensor) -> Tensor:
        best = levels.masked_fill(~mask, -torch.inf).argmax(1, keepdim=True)
        room = distances.masked_fill(~mask[:, None], torch.inf).amin(2)
        return _ROOM_WEIGHT * room - (beams - best).abs()

    return Policy(max(budget - _REFINEMENTS, (budget + 1) // 2), promise)


def km(history: Tensor, budget: int, relaxed: bool = False, *, dim: int = 16) -> Policy:
    """A sweep plays the user and a beam the item. Theta is refitted, and the best prediction is sounded next."""
    low = history.min()
    span = (history.max() - low).clamp_min(1e-9)
    targets = ((_thinned(history, _KM_SWEEPS) - low) / span)[None]
    everywhere = torch.ones_like(targets, dtype=torch.bool)
    _, psi = fit_many(targets, everywhere, dim, _KM_ROUNDS, SolverSettings(), seed=0, relaxed=relaxed)
    psi = psi[0]

    def promise(levels: Tensor, mask: Tensor) -> Tensor:
        theta = fit_rows((levels - low) / span, mask, psi, _KM_RIDGE)
        return theta @ psi.T

    return Policy((budget + 1) // 2, promise)


@shares_options(km)
def nnm(history: Tensor, budget: int, **options: Any) -> Policy:
    """``km`` with psi anywhere in [0, 1]."""
    return km(history, budget, relaxed=True, **options)


def auto(history: Tensor, budget: int) -> Policy:
    """Weigh the recorded sweeps by how well they match the soundings, and sound where they promise the most gain."""
    history = _thinned(history, _AUTO_SWEEPS)
    noise = NOISE_SHARE * history.var(0).mean() + 1e-6
    worth = closeness(history)

    def promise(levels: Tensor, mask: Tensor) -> Tensor:
        return log_likelihoods(levels, mask, history, noise).softmax(1) @ worth

    return Policy(min(budget // 2, _AUTO_OPENING), promise)


def km_posterior(history: Tensor, budget: int, *, states: int = STATES) -> Policy:
    """Sound the beam with the highest theta . psi in the site's Kolmogorov model, where theta is the posterior."""
    site = site_of(history, states)
    return Policy(min(budget // 2, _AUTO_OPENING), lambda levels, mask: site.states_given(levels, mask) @ site.goodness)


def _thinned(history: Tensor, most: int) -> Tensor:
    """Evenly spaced sweeps, ``most`` of them or fewer."""
    return history[:: 1 + len(history) // most]


METHODS: MethodTable[Callable[..., Policy]] = MethodTable(
    "replay",
    {
        "auto": auto,
        "km_posterior": km_posterior,
        "km": km,
        "nnm": nnm,
        "hierarchical": hierarchical,
        "uniform": uniform,
        "random": random,
    },
)


def select_beam(
    measure: Callable[[Tensor], Tensor],
    *,
    batch: int,
    history: Tensor,
    budget: int,
    method: str = "auto",
    **options: Any,
) -> Tensor:
    """Find a strong beam of a fixed codebook from a few soundings, helped by full sweeps recorded at the same site.

    Args:
        measure: Takes the numbers of beams (B, K), and returns their linear powers (B, K).
        batch: The number of links, B.
        history: Earlier sweeps (sweeps, beams), in positive linear powers.
        budget: How many beams to sound on each link.
        method: One of these, with its options in brackets.

            - ``auto``: sounds where the recorded sweeps that match best are strong.
            - ``km_posterior`` (``states``): the same with the states of ``learn_site``, a Kolmogorov model.
            - ``km`` (``dim``): sounds what a Kolmogorov model of the history predicts to be strong.
            - ``nnm`` (``dim``): ``km`` with psi anywhere in [0, 1].
            - ``hierarchical``: a coarse sweep, and then the gaps beside the best beam.
            - ``uniform``: evenly spaced beams.
            - ``random`` (``seed``): random beams.
        options: The method's own options.

    Returns:
        The number of the strongest beam that was sounded on each link (B,).

    Example:
        >>> import torch
        >>> from kmtorch.wireless import select_beam
        >>> beams = torch.arange(32.0)
        >>> history = 1 / (1 + (beams[:, None] - beams).square())  # Sweep k peaks at beam k.
        >>> today = history[[3, 20]]
        >>> select_beam(lambda chosen: today.gather(1, chosen), batch=2, history=history, budget=4).tolist()
        [3, 20]
    """
    check_integer("batch", batch)
    history = as_tensor("history", history)
    n_beams = non_negative("history", history, history.shape, history, positive=True).shape[1]
    check_integer("budget", budget, 1, n_beams)
    opening, promise = METHODS.find(method, options)(10 * history.log10(), budget, **options)
    least_power = _POWER_FLOOR * history.min()
    levels = history.new_zeros(batch, n_beams)
    sounded = history.new_zeros(batch, n_beams, dtype=torch.bool)
    for step in range(budget):
        if step < opening:
            middle = (2 * step + 1) * n_beams // (2 * opening)
            beams = torch.full((batch, 1), middle, device=history.device)
        else:
            beams = promise(levels, sounded).masked_fill(sounded, -torch.inf).argmax(1, keepdim=True)
        powers = non_negative("the measured power", measure(beams), beams.shape, history)
        levels = levels.scatter(1, beams, 10 * powers.clamp_min(least_power).log10())
        sounded = sounded.scatter(1, beams, True)
    return levels.masked_fill(~sounded, -torch.inf).argmax(1)
