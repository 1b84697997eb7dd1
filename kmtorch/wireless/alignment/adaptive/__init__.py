"""Bayesian alignment and tracking: each sounding is the sector pair expected to tell the most."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.wireless.alignment.adaptive.belief import Marginals, aged, path_powers
from kmtorch.wireless.alignment.adaptive.belief import prior as first_belief
from kmtorch.wireless.alignment.adaptive.climbing import climb
from kmtorch.wireless.alignment.adaptive.inference import Inference
from kmtorch.wireless.alignment.adaptive.misfit import Misfit
from kmtorch.wireless.alignment.adaptive.opening import Opening, quarters
from kmtorch.wireless.alignment.adaptive.planner import Plan, Planner
from kmtorch.wireless.alignment.adaptive.scale import LEAST_NOISE, from_readings, recentred
from kmtorch.wireless.alignment.adaptive.scouting import scout
from kmtorch.wireless.alignment.adaptive.sectors import SectorCodebook
from kmtorch.wireless.alignment.link import Link
from kmtorch.wireless.learned.prior import checked_prior

MAX_PAIRS = 16_384  # A limit on memory and time, since the belief grows with the pairs.

# Chosen on simulated channels and the Talon's.
_CLEAR_NOISE = 0.5  # A link is clear if its noise is below this share of the mean power.
_MEASURABLE = 2  # The first soundings tell a channel's power if it is so many times the noise.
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
    belief = fresh.repeat(link.batch, 1, 1, 1) if previous is None else previous["belief"].to(fresh)
    if belief.shape[1:] != fresh.shape:
        raise InputError("previous must be a result of the method auto for the same arrays.")
    first = link.noise_var.new_zeros(link.batch, 0)
    if mean_power is not None:
        scale = torch.full_like(link.noise_var, mean_power)
    elif previous is not None:
        belief, scale = recentred(belief, previous["mean_power"].to(fresh), link.noise_var)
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
    count = rx.beams.shape[0]
    return tx.beams.index_select(0, sectors // count), rx.beams.index_select(0, sectors % count)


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
        snr = powers / relative_noise[:, None]
        self._planner = Planner(tx, rx, snr, link.block_length)
        self._opening = Opening(tx, rx, (relative_noise < _CLEAR_NOISE) & from_scratch, first_readings.numel() > 0)
        self._misfit = Misfit(link, len(tx.beams) * len(rx.beams))
        self._inference = Inference(tx, rx, belief, snr, self._planner, self._misfit)

    def run(self) -> tuple[Tensor, Tensor]:
        """Sound until every member has stopped. Returns the chosen pairs (B,), and whom (B,) the model did not fit."""
        everyone = torch.arange(self._link.batch, device=self._belief.device)
        first = self._with_opening(self._planner.plan(Marginals.of(self._belief), everyone, 0), used=0)
        slots = self._link.block_length
        # A sounding cannot be taken back, so a member must leave as soon as it stops.
        last, _ = converge(self._step, first, slots, outcome=lambda plan: plan, done=first.stop, check_every=1)
        given_up = last.misfit & ~last.stop
        measured = self._opening.power > _MEASURABLE
        faint = given_up & (self._misfit.spread < _CLIMBS_FROM)
        power = torch.where(measured, self._opening.power * self._noise, self._scale)
        pair, lost = climb(self._link, last.pair, power, (measured | given_up) & ~faint)
        return scout(self._link, pair, self._misfit.spread, faint), lost | faint

    def _step(self, plan: Plan, slot: int) -> tuple[Plan, Tensor]:
        reading = self._sound(plan, slot)
        if not self._opening.is_over(slot):
            self._opening.record(plan.rows, slot, reading)
        following = self._with_opening(self._inference.after(plan, reading, slot + 1), used=slot + 1)
        return following, following.stop | following.misfit

    def _with_opening(self, plan: Plan, used: int) -> Plan:
        """The members that are still comparing quarters go on with them, whatever the ``plan`` says."""
        if self._opening.is_over(used):
            return plan
        comparing = self._opening.active[plan.rows]
        sectors = torch.where(comparing, self._opening.sectors(plan.rows, used), plan.sectors)
        return replace(plan, sectors=sectors, stop=plan.stop & ~(comparing & (used > 0)))

    def _sound(self, plan: Plan, slot: int) -> Tensor:
        """The planned soundings' powers over the noise (R,). The first few may have been taken already."""
        if slot < self._first_readings.shape[1]:
            powers = self._first_readings[plan.rows, slot]
        else:
            powers = self._link.sound_some(plan.rows, *_beams(self._tx, self._rx, plan.sectors))
        return (powers / self._noise.index_select(0, plan.rows)).clamp_max_(_LARGEST_READING)
