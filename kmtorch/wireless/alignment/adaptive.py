"""Bayesian alignment and tracking: each sounding is the sector pair expected to tell the most."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.wireless.alignment.belief import Marginals, aged, path_powers, update
from kmtorch.wireless.alignment.belief import prior as first_belief
from kmtorch.wireless.alignment.climbing import climb
from kmtorch.wireless.alignment.link import Link
from kmtorch.wireless.alignment.opening import Opening, quarters
from kmtorch.wireless.alignment.planner import Plan, Planner
from kmtorch.wireless.alignment.scale import LEAST_NOISE, from_readings, recentred
from kmtorch.wireless.alignment.scouting import scout
from kmtorch.wireless.alignment.sectors import SectorCodebook
from kmtorch.wireless.learned.prior import checked_prior

MAX_PAIRS = 16_384  # A limit on memory and time, since the belief grows with the pairs.

_CLEAR_NOISE = 0.5  # A link is clear if its noise is below this share of the mean power. Chosen on simulated channels.

# With the right model, the search ends soon after it hears the path. Chosen on simulated channels and the Talon's.
_SLOTS_PER_BIT = 2.25  # After so many slots for each bit of a pair's number,
_EVIDENCE_PER_BIT = 7.5  # and with so much evidence, the model does not fit.
_EVIDENCE_RANGE = (2, 12)  # A reading is evidence as far as it lies in this range, over the noise.
_MEASURABLE = 2  # The first soundings tell a channel's power if it is so many times the noise.

# Sectors that are sounded afresh show a power that is spread over all of them. Chosen on simulated channels.
_SPREAD_SNR = 0.3  # They are tested for this power against noise alone,
_SPREAD_CAP = 6.0  # with no reading counted as more than this.
_SPREAD_EVIDENCE = 3.0  # The search is given up at so many nats,
_VAGUE = 0.15  # unless some cell is more probable than this.
_CLIMBS_FROM = 2.0  # Below this spread power, one reading says too little about a pair to climb by.

_SHORTEST_BLOCK = 8  # A shorter block cannot spare four slots to find the scale.
_LARGEST_READING = 1e12  # Over the noise. It keeps the likelihood finite in float32.


def auto(
    link: Link,
    previous: State | None = None,
    *,
    mobility: float = 0.1,
    mean_power: float | None = None,
    prior: Any = None,
) -> State:
    """Keep a posterior over the strongest path, and sound until a slot costs more rate than it may gain.

    Where the readings do not fit one path on this array, a search that needs no model takes over.

    ``mobility`` is the assumed chance that the path has moved by up to a beam since the ``previous`` block.
    ``mean_power`` is that of the channel's entries, in the units of the readings, within about 6 dB. Without it, each
    link's is found from its first four soundings. A site's ``prior`` says where to look first.
    """
    if mean_power is not None:
        check_number("mean_power", mean_power, positive=True)
    check_number("mobility", mobility, 0, 1)
    if link.pairs > MAX_PAIRS:
        raise InputError(f"auto takes up to {MAX_PAIRS:,} beam pairs, not {link.pairs:,}. Use hierarchical.")
    tx = SectorCodebook.of(link.tx, link, link.codebooks[0])
    rx = SectorCodebook.of(link.rx, link, link.codebooks[1])
    powers, chances = path_powers(link.noise_var)
    fresh = first_belief(chances, tx, rx, checked_prior(prior, link.rx.size, link.tx.size, None))
    belief = fresh.repeat(link.batch, 1, 1, 1) if previous is None else previous["belief"]
    first = link.noise_var.new_zeros(link.batch, 0)
    if mean_power is not None:
        scale = torch.full_like(link.noise_var, mean_power)
    elif previous is not None:
        belief, scale = recentred(belief, previous["mean_power"], link.noise_var)
    else:
        if link.pairs > 1 and link.block_length >= _SHORTEST_BLOCK:
            first = link.sound(*_beams(tx, rx, quarters(tx, rx)))
        scale = from_readings(first, link.noise_var)
    if previous is not None:
        belief = aged(belief, fresh, tx, rx, mobility)
    from_scratch = previous is None and prior is None
    pair, misfit = _Search(link, tx, rx, belief, powers, scale, first, from_scratch).run()
    belief[misfit] = fresh  # It has nothing to pass on.
    return {"pair": pair, "belief": belief, "misfit": misfit, "mean_power": scale}


def _beams(tx: SectorCodebook, rx: SectorCodebook, sectors: Tensor) -> tuple[Tensor, Tensor]:
    return tx.beams[sectors // len(rx.beams)], rx.beams[sectors % len(rx.beams)]


class _Misfit:
    """The signs that a link is not one path on these arrays. Readings are over the noise."""

    def __init__(self, link: Link, sectors: int) -> None:
        self._bits = math.log2(max(link.pairs, 2))
        self._sectors_are_sharp = link.rx.uniform and link.tx.uniform  # Others hear one path in many sectors.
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

    def is_shown(self, rows: Tensor, marginals: Marginals, used: int) -> Tensor:
        """For which of the members ``rows`` (R,), after so many slots."""
        if used < _SLOTS_PER_BIT * self._bits:
            return torch.zeros_like(rows, dtype=torch.bool)
        is_heard = self._evidence.index_select(0, rows) > _EVIDENCE_PER_BIT * self._bits
        if not self._sectors_are_sharp:
            return is_heard
        explained = self._fresh_total * (_SPREAD_SNR / (1 + _SPREAD_SNR))
        log_odds = explained.sub_(self._fresh_count, alpha=math.log1p(_SPREAD_SNR)).index_select(0, rows)
        return is_heard | (log_odds > _SPREAD_EVIDENCE) & (marginals.cells.amax((1, 2)) < _VAGUE)


class _Search:
    """The soundings of one block.

    The ``belief`` is large, so it is no part of the loop's state, which is copied whenever members leave. It is
    updated in place, in the rows that the ``Plan`` names.
    """

    def __init__(
        self,
        link: Link,
        tx: SectorCodebook,
        rx: SectorCodebook,
        belief: Tensor,
        powers: Tensor,
        scale: Tensor,
        first_readings: Tensor,
        from_scratch: bool,
    ) -> None:
        self._link = link
        self._tx = tx
        self._rx = rx
        self._belief = belief
        self._first_readings = first_readings
        relative_noise = (link.noise_var / scale).clamp_min(LEAST_NOISE)
        self._noise = relative_noise * scale
        self._scale = scale
        self._snr = powers / relative_noise[:, None]
        self._planner = Planner(tx, rx, self._snr, link.block_length)
        self._tx_patterns = torch.stack([tx.gains, tx.nearby], 1)
        self._rx_patterns = torch.stack([rx.gains, rx.nearby], 1)
        self._opening = Opening(tx, rx, (relative_noise < _CLEAR_NOISE) & from_scratch, first_readings.numel() > 0)
        self._misfit = _Misfit(link, len(tx.beams) * len(rx.beams))
        self._given_up = torch.zeros_like(link.failed)

    def run(self) -> tuple[Tensor, Tensor]:
        """Sound until every member has stopped. Returns the chosen pairs (B,), and whom (B,) the model did not fit."""
        everyone = torch.arange(self._link.batch, device=self._belief.device)
        first = self._plan(Marginals.of(self._belief), everyone, used=0)
        slots = self._link.block_length
        # A sounding cannot be taken back, so a member must leave as soon as it stops.
        pair, _ = converge(self._step, first, slots, outcome=lambda plan: plan.pair, done=first.stop, check_every=1)
        measured = self._opening.power > _MEASURABLE
        faint = self._given_up & (self._misfit.spread < _CLIMBS_FROM)
        power = torch.where(measured, self._opening.power * self._noise, self._scale)
        pair, lost = climb(self._link, pair, power, (measured | self._given_up) & ~faint)
        return scout(self._link, pair, self._misfit.spread, faint), lost | faint

    def _step(self, plan: Plan, slot: int) -> tuple[Plan, Tensor]:
        rows = plan.rows
        reading = self._sound(plan, slot)
        self._misfit.record(rows, plan.sectors, reading)
        if not self._opening.is_over(slot):
            self._opening.record(rows, slot, reading)
        tx_pattern = self._tx_patterns[plan.sectors // len(self._rx.beams)]
        rx_pattern = self._rx_patterns[plan.sectors % len(self._rx.beams)]
        marginals = update(self._belief, rows, self._snr[rows], reading, tx_pattern, rx_pattern)
        following = self._plan(marginals, rows, used=slot + 1)
        hopeless = ~following.stop & self._misfit.is_shown(rows, marginals, slot + 1)
        self._given_up.index_copy_(0, rows, hopeless)
        return following, following.stop | hopeless

    def _plan(self, marginals: Marginals, rows: Tensor, used: int) -> Plan:
        plan = self._planner.plan(marginals, rows, used)
        if self._opening.is_over(used):
            return plan
        comparing = self._opening.active[rows]
        sectors = torch.where(comparing, self._opening.sectors(rows, used), plan.sectors)
        return replace(plan, sectors=sectors, stop=plan.stop & ~(comparing & (used > 0)))

    def _sound(self, plan: Plan, slot: int) -> Tensor:
        """The planned soundings' powers over the noise (R,). The first few may have been taken already."""
        if slot < self._first_readings.shape[1]:
            powers = self._first_readings[plan.rows, slot]
        else:
            powers = self._link.sound_some(plan.rows, *_beams(self._tx, self._rx, plan.sectors))
        return (powers / self._noise[plan.rows]).clamp_max(_LARGEST_READING)
