"""Bayesian alignment and tracking: each sounding is the sector pair expected to tell the most."""

from dataclasses import replace

import torch
from torch import Tensor

from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.wireless.alignment.belief import Marginals, aged, path_powers, prior, update
from kmtorch.wireless.alignment.link import Link
from kmtorch.wireless.alignment.planner import Plan, Planner
from kmtorch.wireless.alignment.sectors import SectorCodebook

MAX_PAIRS = 16_384  # A limit on memory and time, since the belief grows with the pairs.

_CLEAR_NOISE = 0.5  # A link is clear if its noise is below this share of the mean power. Chosen on simulated channels.

# Guards that keep the likelihood finite in float32.
_LEAST_NOISE = 1e-6  # Over the mean power.
_LARGEST_READING = 1e12  # Over the noise.


def auto(link: Link, previous: State | None = None, *, mobility: float = 0.1, mean_power: float = 1.0) -> State:
    """Keep a posterior over the strongest path, and sound until a slot costs more rate than it may gain.

    ``mobility`` is the assumed chance that the path has moved by up to a beam since the ``previous`` block.
    ``mean_power`` is that of the channel's entries, in the units of the readings. It must be right within about 6 dB.
    """
    check_number("mean_power", mean_power, positive=True)
    check_number("mobility", mobility, 0, 1)
    if link.pairs > MAX_PAIRS:
        raise InputError(f"auto takes up to {MAX_PAIRS:,} beam pairs, not {link.pairs:,}. Use hierarchical.")
    tx = SectorCodebook.of(link.tx, link, link.codebooks[0])
    rx = SectorCodebook.of(link.rx, link, link.codebooks[1])
    powers, chances = path_powers(link.noise_var)
    fresh = prior(chances, tx, rx)
    if previous is None:
        belief = fresh.repeat(link.batch, 1, 1, 1)
    else:
        belief = aged(previous["belief"], fresh, tx, rx, mobility)
    search = _Search(link, tx, rx, belief, powers, mean_power, from_scratch=previous is None)
    return {"pair": search.run(), "belief": belief}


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
        mean_power: float,
        from_scratch: bool,
    ) -> None:
        self._link = link
        self._tx = tx
        self._rx = rx
        self._belief = belief
        self._from_scratch = from_scratch
        relative_noise = (link.noise_var / mean_power).clamp_min(_LEAST_NOISE)
        self._noise = relative_noise * mean_power
        self._clear = relative_noise < _CLEAR_NOISE
        self._snr = powers / relative_noise[:, None]
        self._planner = Planner(tx, rx, self._snr, link.block_length)
        self._tx_patterns = torch.stack([tx.gains, tx.nearby], 1)
        self._rx_patterns = torch.stack([rx.gains, rx.nearby], 1)
        self._quadrants = (tx.halves()[:, None] * len(rx.beams) + rx.halves()).flatten()

    def run(self) -> Tensor:
        """Sound until every member has stopped. Returns the chosen DFT pairs (B,)."""
        everyone = torch.arange(self._link.batch, device=self._belief.device)
        first = self._plan(Marginals.of(self._belief), everyone, used=0)
        slots = self._link.block_length
        # A sounding cannot be taken back, so a member must leave as soon as it stops.
        pair, _ = converge(self._step, first, slots, outcome=lambda plan: plan.pair, done=first.stop, check_every=1)
        return pair

    def _step(self, plan: Plan, slot: int) -> tuple[Plan, Tensor]:
        rows = plan.rows
        reading = self._sound(plan)
        tx_pattern = self._tx_patterns[plan.sectors // len(self._rx.beams)]
        rx_pattern = self._rx_patterns[plan.sectors % len(self._rx.beams)]
        marginals = update(self._belief, rows, self._snr[rows], reading, tx_pattern, rx_pattern)
        following = self._plan(marginals, rows, used=slot + 1)
        return following, following.stop

    def _plan(self, marginals: Marginals, rows: Tensor, used: int) -> Plan:
        plan = self._planner.plan(marginals, rows, used)
        if self._from_scratch and used < len(self._quadrants):
            # One sounding cannot tell the strongest path from a weaker one, so a clear link compares all four first.
            return replace(plan, sectors=torch.where(self._clear[rows], self._quadrants[used], plan.sectors))
        return plan

    def _sound(self, plan: Plan) -> Tensor:
        """The planned soundings' powers over the noise (R,). The members that have left skip the slot."""
        link = self._link
        sectors = torch.zeros_like(link.soundings).index_copy_(0, plan.rows, plan.sectors)[:, None]
        live = torch.zeros_like(link.failed).index_fill_(0, plan.rows, True)[:, None]
        precoders = self._tx.beams[sectors // len(self._rx.beams)]
        combiners = self._rx.beams[sectors % len(self._rx.beams)]
        readings = link.sound(precoders, combiners, live)[:, 0] / self._noise
        return readings[plan.rows].clamp_max(_LARGEST_READING)
