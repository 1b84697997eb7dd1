"""Bayesian alignment and tracking: each sounding is the sector pair expected to tell the most."""

import math

import torch
from torch import Tensor

from kmtorch.core.batching import State, in_chunks
from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.wireless.alignment.belief import LEVELS, MISFIT, SCATTER, SectorCodebook, path_powers, update
from kmtorch.wireless.alignment.link import Link

MAX_PAIRS = 16_384

# Sounding stops once the rate still to be gained is worth fewer slots than this, plus a share of those spent.
_SLOTS, _SHARE = 1.0, 0.1
_CLEAR = 0.5
_BINS = 64


def auto(link: Link, previous: State | None = None, *, mobility: float = 0.1, mean_power: float = 1.0) -> State:
    """``mobility`` is the assumed chance that the path has moved by up to a beam since the ``previous`` block.

    ``mean_power`` is that of the channel's entries, in the units of the readings. It must be right within about 6 dB.
    """
    check_number("mean_power", mean_power, positive=True)
    check_number("mobility", mobility, 0, 1)
    if link.pairs > MAX_PAIRS:
        raise InputError(f"auto takes up to {MAX_PAIRS:,} beam pairs, not {link.pairs:,}. Use hierarchical.")
    tx, rx = (
        SectorCodebook.of(array, link, book) for array, book in zip((link.tx, link.rx), link.codebooks, strict=True)
    )
    powers, chances = path_powers(link.noise_var)
    noise = (link.noise_var / mean_power).clamp_min(1e-6)
    snr, fresh = powers / noise[:, None], chances[:, None, None].expand(-1, len(tx.steps), len(rx.steps))
    fresh = fresh / fresh.sum()
    belief = (
        fresh.repeat(link.batch, 1, 1, 1) if previous is None else _aged(previous["belief"], fresh, tx, rx, mobility)
    )
    planner, pair = _Planner(tx, rx, snr, link.block_length), torch.zeros_like(link.soundings)
    patterns = [torch.stack([side.gains, side.nearby], 1) for side in (tx, rx)]
    rows, cells, levels = torch.arange(link.batch, device=pair.device), belief.sum(1), belief.sum((2, 3))
    quadrants = (tx.halves()[:, None] * len(rx.beams) + rx.halves()).flatten()
    for used in range(link.block_length + 1):
        plan = planner.plan(cells, levels, rows, used)
        if previous is None and used < len(quadrants):
            # One sounding cannot tell the strongest path from a weaker one, so a clear link compares all four first.
            plan["choice"] = torch.where(noise[rows] < _CLEAR, quadrants[used], plan["choice"])
        pair[rows] = plan["pair"]
        going = (~plan["stop"]).nonzero()[:, 0]
        if len(going) == 0:
            break
        rows, choice = rows[going], plan["choice"][going]
        chosen = torch.zeros_like(pair).index_copy_(0, rows, choice)[:, None]
        live = torch.zeros_like(link.failed).index_fill_(0, rows, True)[:, None]
        reading = link.sound(tx.beams[chosen // len(rx.beams)], rx.beams[chosen % len(rx.beams)], live)[:, 0] / (
            noise * mean_power
        )
        seen = patterns[0][choice // len(rx.beams)], patterns[1][choice % len(rx.beams)]
        cells, levels = update(belief, rows, snr[rows], reading[rows].clamp_max(1e12), *seen)
    return {"pair": pair, "belief": belief}


def _aged(belief: Tensor, fresh: Tensor, tx: SectorCodebook, rx: SectorCodebook, mobility: float) -> Tensor:
    """One block later: the path may have moved, its power has drifted, and it may have given way to another."""
    moved = belief.lerp(tx.steps.T @ belief @ rx.steps, mobility)
    places = torch.arange(LEVELS, dtype=belief.dtype, device=belief.device)
    drift = (fresh.sum((1, 2)).log() / 2 - 1.5 * (places[:, None] - places).abs()).softmax(1)
    return torch.einsum("kl,bkij->blij", drift, moved).lerp(fresh, 0.1 * mobility + 1e-4).contiguous()


class _Planner:
    """From the posterior: the best DFT pair, whether to stop, and else which pair of sectors to sound."""

    def __init__(self, tx: SectorCodebook, rx: SectorCodebook, snr: Tensor, block_length: int) -> None:
        self.tx, self.rx, self.snr, self.block_length = tx, rx, snr, block_length
        self.best = tx.final.amax(0).outer(rx.final.amax(0))
        inside = [(side.cover.shape[1] / side.cover.sum(1)) for side in (tx, rx)]
        gains, kinds = inside[0].outer(inside[1]).unique(return_inverse=True)
        self.offsets = kinds.flatten() * _BINS
        # A sounding asks if the path is in a sector. The answer is worth its entropy, or less when it is faint.
        distinct, self.tables = snr.unique(dim=0, return_inverse=True)
        signal = 0.8 * distinct[:, :, None] * gains
        signal = signal / (1 + SCATTER * distinct[:, :, None] + MISFIT * signal)
        mass = ((torch.arange(_BINS, dtype=snr.dtype, device=snr.device) + 0.5) / _BINS).square()
        entropy = -(mass * mass.log() + (1 - mass) * (1 - mass).log())
        self.worth = (((signal - signal.log1p())[..., None] * (mass * (1 - mass) / entropy)).tanh() * entropy).flatten(
            2
        )

    def plan(self, cells: Tensor, levels: Tensor, rows: Tensor, used: int) -> State:
        def part(cells: Tensor, levels: Tensor, rows: Tensor) -> State:
            return self._verdict(cells, levels, self.snr[rows], used) | {
                "choice": self._most_telling(cells, levels, rows)
            }

        return in_chunks(part, {"cells": cells, "levels": levels, "rows": rows}, 24 * len(self.offsets))

    def _verdict(self, cells: Tensor, levels: Tensor, snr: Tensor, used: int) -> State:
        tx, rx = self.tx.final, self.rx.final
        pair = (tx @ cells @ rx.T).flatten(1).argmax(1)
        typical = (levels * snr.log()).sum(1).exp()[:, None, None]
        chosen = (typical * tx[pair // len(rx)][:, :, None]) * rx[pair % len(rx)][:, None]
        rate, ceiling = ((x.add_(1).log_().mul_(cells)).sum((1, 2)) for x in (chosen, typical * self.best))
        return {
            "pair": pair,
            "stop": (ceiling - rate) * (self.block_length - used) <= (_SLOTS + _SHARE * used) * ceiling,
        }

    def _most_telling(self, cells: Tensor, levels: Tensor, rows: Tensor) -> Tensor:
        worth = levels[:, None] @ (self.worth[0] if len(self.worth) == 1 else self.worth[self.tables[rows]])
        roots = (self.tx.cover @ cells @ self.rx.cover.T).flatten(1).clamp_(0, 1).sqrt_()
        bins = (roots * (_BINS - 0.01)).long().add_(self.offsets)
        return worth.flatten(1).gather(1, bins).mul_(roots.mul_(0.1 / math.sqrt(_BINS)).add_(1)).argmax(1)
