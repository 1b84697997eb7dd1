"""The signs that a link is not one path on its arrays, so that ``auto`` should give up its model."""

import math

import torch
from torch import Tensor

from kmtorch.wireless.alignment.link import Link

# With the right model, the search ends soon after it hears the path. Chosen on simulated channels and the Talon's.
_SLOTS_PER_BIT = 2.25  # After so many slots for each bit of a pair's number,
_EVIDENCE_PER_BIT = 7.5  # and with so much evidence, the model does not fit.
_EVIDENCE_RANGE = (2.0, 12.0)  # A reading is evidence as far as it lies in this range, over the noise.

# Sectors that are sounded afresh show a power that is spread over all of them. Chosen on simulated channels.
_SPREAD_SNR = 0.3  # They are tested for this power against noise alone,
_SPREAD_CAP = 6.0  # with no reading counted as more than this.
_SPREAD_EVIDENCE = 3.0  # The search is given up at so many nats,
_VAGUE = 0.15  # unless some cell is more probable than this.

# Derived: the log odds of the spread power rise so much with a fresh reading, and fall so much for taking one.
_ODDS_PER_POWER = _SPREAD_SNR / (1 + _SPREAD_SNR)
_ODDS_PER_READING = math.log1p(_SPREAD_SNR)


class Misfit:
    """Keeps the signs for each member of a ``link`` with so many pairs of ``sectors``. Readings are over the noise."""

    def __init__(self, link: Link, sectors: int) -> None:
        bits = math.log2(max(link.pairs, 2))
        self._least_slots = _SLOTS_PER_BIT * bits
        self._enough_evidence = _EVIDENCE_PER_BIT * bits
        sectors_are_sharp = link.rx.uniform and link.tx.uniform  # Others hear one path in many sectors.
        self._enough_odds = _SPREAD_EVIDENCE if sectors_are_sharp else math.inf
        self._evidence = torch.zeros_like(link.noise_var)
        self._unsounded = link.noise_var.new_ones(link.batch, sectors)
        self._fresh_count = torch.zeros_like(link.noise_var)
        self._fresh_total = torch.zeros_like(link.noise_var)

    @property
    def spread(self) -> Tensor:
        """The mean power (B,) of the sectors that were sounded."""
        return self._fresh_total / self._fresh_count.clamp_min(1) - 1

    def record(self, rows: Tensor, sectors: Tensor, reading: Tensor) -> None:
        is_fresh = self._unsounded[rows, sectors]
        self._unsounded[rows, sectors] = 0
        self._fresh_count.index_add_(0, rows, is_fresh)
        self._fresh_total.index_add_(0, rows, is_fresh * reading.clamp_max(_SPREAD_CAP))
        self._evidence.index_add_(0, rows, reading.clamp(*_EVIDENCE_RANGE) - _EVIDENCE_RANGE[0])

    def is_shown(self, rows: Tensor, cells: Tensor, used: int) -> Tensor:
        """For which of the members ``rows`` (R,), whose ``cells`` have these probabilities after so many slots."""
        if used < self._least_slots:
            return torch.zeros_like(rows, dtype=torch.bool)
        is_heard = self._evidence.index_select(0, rows) > self._enough_evidence
        log_odds = (self._fresh_total * _ODDS_PER_POWER).sub_(self._fresh_count, alpha=_ODDS_PER_READING)
        is_spread = log_odds.index_select(0, rows) > self._enough_odds
        return is_heard | is_spread & (cells.amax((1, 2)) < _VAGUE)

    def for_kernel(self) -> tuple[tuple[Tensor, ...], tuple[float, ...], tuple[float, ...]]:
        """The tallies, which the kernel updates in place, and the constants of ``record`` and of ``is_shown``."""
        tallies = self._unsounded, self._fresh_count, self._fresh_total, self._evidence
        recording = _SPREAD_CAP, *_EVIDENCE_RANGE
        odds = _ODDS_PER_POWER, _ODDS_PER_READING, self._enough_odds
        return tallies, recording, (self._least_slots, self._enough_evidence, *odds, _VAGUE)
