"""A posterior over where the strongest path is and how strong: (B, levels, transmit cells, receive cells).

What the grid and the single path leave out is counted as noise: a share of the power that the beams have near the
cell, for the grid's coarseness, and a share of the path's power from all directions, for the other paths.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.wireless.alignment.adaptive.sectors import SectorCodebook
from kmtorch.wireless.learned.prior import Prior

# The model of a reading. Chosen on simulated channels.
LEVELS = 8  # How many powers the path may have.
_TOP_LEVEL = 4  # The highest of them, over the channel's mean power.
LEVEL_STEP = 2.2  # The ratio of one to the next.
MISFIT = 0.04  # The share that stands for the grid's coarseness.
SCATTER = 0.25  # The share that stands for the other paths.

# No hypothesis is ever ruled out. Chosen on simulated channels.
_SURPRISE = 14.0  # A likelihood's exponent is at most this far below that of noise alone, which is -reading.
_READING_CAP = 40.0  # In that floor, no reading counts as more than this.
LEAST_PROBABILITY = 1e-24  # Any higher, and a few silent slots at a high SNR revive a weak path that was ruled out.

LIKELIHOOD = (MISFIT, SCATTER, _SURPRISE, _READING_CAP, LEAST_PROBABILITY)  # For the kernel.

# The model of the change between blocks. Chosen on simulated channels.
_DRIFT_DECAY = 1.5  # The log of the chance of a change in power falls by this much a level.
_RENEWAL_PER_MOVE = 0.1  # The chance of a new path, as a share of the chance of a move.
_LEAST_RENEWAL = 1e-4

# From a site's prior. Chosen on DeepMIMO's rays.
_SHARPNESS = 3  # The strongest path is in a cell with a chance that goes as the cell's mean power to this power.
_ELSEWHERE = 0.1  # The chance of a path that the site has not shown.

_LITTLE = 8192  # Cells. Measured on an AMD EPYC.
_WORKING_COPIES = 8  # Derived: about how many arrays of the belief's size the torch update holds at once.


class Marginals(NamedTuple):
    """The probabilities of the ``cells`` (R, transmit cells, receive cells) and of the ``levels`` (R, levels)."""

    cells: Tensor
    levels: Tensor

    @classmethod
    def of(cls, belief: Tensor) -> "Marginals":
        return cls(belief.sum(1), belief.sum((2, 3)))


def is_little(cells: int) -> bool:
    """Whether a kernel is done with so many ``cells`` on one thread before it could wake others."""
    return cells <= _LITTLE


def path_powers(like: Tensor) -> tuple[Tensor, Tensor]:
    """The levels of the path's power, and their probabilities under Rayleigh fading: (levels,) each."""
    exponents = torch.arange(1 - LEVELS, 1, dtype=like.dtype, device=like.device)
    powers = _TOP_LEVEL * LEVEL_STEP**exponents
    boundaries = powers[:-1] * math.sqrt(LEVEL_STEP)
    chance_above = torch.cat([like.new_ones(1), (-boundaries).exp(), like.new_zeros(1)])
    return powers, -chance_above.diff()


def prior(chances: Tensor, tx: SectorCodebook, rx: SectorCodebook, site: Prior | None = None) -> Tensor:
    """One member's belief before any sounding: the levels have these ``chances``, and the cells the ``site``'s."""
    cells = chances.new_ones(len(tx.steps), len(rx.steps))
    if site is not None:
        powers = site.beam_powers(rx.responses, tx.responses)
        peaks = (powers / powers.amax((1, 2), keepdim=True)) ** _SHARPNESS
        usual = torch.einsum("c,ctr->tr", site.states.shares.to(peaks) / peaks.sum((1, 2)), peaks)
        cells = usual.lerp(cells / cells.numel(), _ELSEWHERE)
    weights = chances[:, None, None] * cells
    return weights / weights.sum()


def aged(belief: Tensor, fresh: Tensor, tx: SectorCodebook, rx: SectorCodebook, mobility: float) -> Tensor:
    """One block later: the path may have moved, its power has drifted, and it may have given way to a ``fresh`` one."""
    moved = belief.lerp(tx.steps.T @ belief @ rx.steps, mobility)

    levels = torch.arange(LEVELS, dtype=belief.dtype, device=belief.device)
    distances = (levels[:, None] - levels).abs()
    log_chances = fresh.sum((1, 2)).log()
    drift = (log_chances / 2 - _DRIFT_DECAY * distances).softmax(1)
    drifted = torch.einsum("kl,bkij->blij", drift, moved)

    renewal = _RENEWAL_PER_MOVE * mobility + _LEAST_RENEWAL
    return drifted.lerp(fresh, renewal).contiguous()  # The kernel writes to it.


def update(belief: Tensor, rows: Tensor, snr: Tensor, reading: Tensor, tx: Tensor, rx: Tensor) -> Marginals:
    """Apply Bayes' rule to some members of ``belief``, in place, and return their new marginals.

    Args:
        belief: The beliefs of all members.
        rows: The members that were sounded (R,).
        snr: The path's power over the noise at each level (R, levels).
        reading: The received power over the noise (R,).
        tx: The sounded transmit beam's gains and nearby gains (R, 2, cells).
        rx: The same for the receive beam.
    """
    cells = belief.new_empty(len(rows), *belief.shape[2:])
    levels = torch.empty_like(snr)
    bytes_each = _WORKING_COPIES * belief[:1].numel() * belief.element_size()
    for chunk in chunks(len(rows), bytes_each, belief.device):
        posterior = _posterior(belief[rows[chunk]], snr[chunk], reading[chunk], tx[chunk], rx[chunk])
        belief[rows[chunk]] = posterior
        cells[chunk], levels[chunk] = Marginals.of(posterior)
    return Marginals(cells, levels)


def _posterior(belief: Tensor, snr: Tensor, reading: Tensor, tx: Tensor, rx: Tensor) -> Tensor:
    """``belief`` times the Rician likelihood, precision exp(-signal - seen) I0(2 sqrt(signal seen)), normalised."""
    snr = snr[:, :, None, None]
    reading = reading[:, None, None, None]
    gain, nearby = (tx[:, :, :, None] * rx[:, :, None]).split(1, 1)
    precision = 1 / (1 + snr * (MISFIT * nearby + SCATTER))
    signal = snr * gain * precision
    seen = reading * precision
    log_bessel = 2 * (signal * seen + 1).sqrt() - 2  # log I0(x) is close to sqrt(x^2 + 4) - 2.
    floor = -_SURPRISE - reading.clamp_max(_READING_CAP)
    exponent = (log_bessel - signal - seen).clamp_min(floor)
    weights = belief * precision * exponent.exp()
    return (weights / weights.sum((1, 2, 3), keepdim=True)).clamp_min(LEAST_PROBABILITY)
