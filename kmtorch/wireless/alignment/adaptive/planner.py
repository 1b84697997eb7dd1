"""From a posterior: the best DFT pair, whether to stop, and else which pair of sectors to sound."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import State, in_chunks
from kmtorch.kernels import cpu
from kmtorch.wireless.alignment.adaptive.belief import LEVELS, MISFIT, SCATTER, Marginals, is_little
from kmtorch.wireless.alignment.adaptive.sectors import SectorCodebook

# Sounding stops once the rate still to be gained is worth fewer slots than the first of these, plus the second's share
# of the slots spent. Chosen on simulated channels.
_STOP_SLOTS = 1.0
_STOP_SHARE = 0.1

# The table of what a sounding is worth. Chosen on simulated channels.
_BINS = 64  # Of the square root of the probability that a pair of sectors holds the path.
_EFFICIENCY = 0.8  # The gain that a pair of sectors is taken to have, as a share of a flat beam's.
_TIE_BREAK = 0.1 / math.sqrt(_BINS)  # Within a bin, the likelier pair is worth a little more.

# Derived.
_BIN_SCALE = _BINS - 0.01  # A probability of 1 falls in the last bin.
_BYTES_PER_CANDIDATE = 24  # About what ranking holds for a pair of sectors: an index and a few floats.


@dataclass(frozen=True)
class Plan:
    """What to do next for the R members that are still being sounded.

    Attributes:
        rows: Their places in the batch (R,).
        pair: The best DFT pair so far (R,).
        sectors: The pair of sectors to sound next, numbered tx * (receive candidates) + rx (R,).
        stop: Whether another sounding would cost more rate than it may gain (R,).
        misfit: Whether the readings have shown that the model does not fit (R,).
    """

    rows: Tensor
    pair: Tensor
    sectors: Tensor
    stop: Tensor
    misfit: Tensor


class Planner:
    """Plans for links whose path has the power ``snr`` (B, levels) over the noise."""

    def __init__(self, tx: SectorCodebook, rx: SectorCodebook, snr: Tensor, block_length: int) -> None:
        self._tx = tx
        self._rx = rx
        self._snr = snr
        self._block_length = block_length
        self._best_gains = tx.final.amax(0).outer(rx.final.amax(0))
        # Members with the same noise share a table, and pairs of sectors with the same gain share a stretch of it.
        gains, stretches = _flat_gains(tx).outer(_flat_gains(rx)).unique(return_inverse=True)
        self._offsets = stretches.flatten() * _BINS
        distinct_snr, self._table_of_member = snr.unique(dim=0, return_inverse=True)
        self._tables = _information(distinct_snr, gains).flatten(0, 1)

    def plan(self, marginals: Marginals, rows: Tensor, used: int) -> Plan:
        """The plan for the members ``rows`` (R,), which have these ``marginals`` after ``used`` slots."""
        if use_kernels(marginals.cells):
            return self._plan_by_kernel(marginals, rows, used)

        def plan_chunk(cells: Tensor, levels: Tensor, rows: Tensor) -> State:
            pair = self._best_pair(cells)
            stop = self._should_stop(cells, levels, rows, pair, used)
            return {"pair": pair, "stop": stop, "sectors": self._most_telling(cells, levels, rows)}

        inputs = {"cells": marginals.cells, "levels": marginals.levels, "rows": rows}
        found = in_chunks(plan_chunk, inputs, _BYTES_PER_CANDIDATE * len(self._offsets))
        return Plan(rows, **found, misfit=torch.zeros_like(found["stop"]))

    def _plan_by_kernel(self, marginals: Marginals, rows: Tensor, used: int) -> Plan:
        choices = rows.new_empty(2, len(rows))
        flags = torch.zeros_like(choices, dtype=torch.bool)
        alone = is_little(marginals.cells.numel())
        run_kernel(
            cpu.planning.plan, *marginals, rows, self.numbers(used), choices, flags, self.for_kernel, alone=alone
        )
        return Plan(rows, *choices, *flags)

    def numbers(self, used: int) -> tuple[float, float, float, float]:
        """The kernel's numbers after so many slots."""
        return float(self._block_length - used), _STOP_SLOTS + _STOP_SHARE * used, _BIN_SCALE, _TIE_BREAK

    @cached_property
    def for_kernel(self) -> tuple[Any, ...]:
        """The kernel's arguments that stay the same, as NumPy arrays."""
        tx, rx, padded = self._tx, self._rx, partial(cpu.matrices.in_whole_vectors, count=2)
        tx_rows = torch.cat([tx.final, tx.final.amax(0, keepdim=True), tx.cover])
        rx_gains = padded(torch.cat([rx.final, rx.final.amax(0, keepdim=True)]))
        offsets = self._offsets.view(len(tx.cover), -1)
        tables = padded(self._tables.unflatten(0, (-1, LEVELS)))
        memory = cpu.planning.memory_for(tx_rows, rx.final.shape[1], offsets, tables)
        geometry = tx_rows, padded(rx.final.T), padded(rx.cover.T), rx_gains, offsets
        tensors = self._snr.log(), *geometry, tables, self._table_of_member, memory
        return tuple(tensor.contiguous().numpy() for tensor in tensors)

    def _best_pair(self, cells: Tensor) -> Tensor:
        """The DFT pair (R,) with the highest expected gain."""
        expected_gains = self._tx.final @ cells @ self._rx.final.T
        return expected_gains.flatten(1).argmax(1)

    def _should_stop(self, cells: Tensor, levels: Tensor, rows: Tensor, pair: Tensor, used: int) -> Tensor:
        """Compare the expected rate of ``pair`` with the ceiling, which knowing the path's cell would give: (R,)."""
        typical_snr = (levels * self._snr[rows].log()).sum(1).exp()[:, None, None]
        n_rx = len(self._rx.final)
        tx_gains = self._tx.final[pair // n_rx]
        rx_gains = self._rx.final[pair % n_rx]
        rate = _expected_rate(typical_snr * tx_gains[:, :, None] * rx_gains[:, None], cells)
        ceiling = _expected_rate(typical_snr * self._best_gains, cells)
        to_gain = (ceiling - rate) * (self._block_length - used)
        cost = (_STOP_SLOTS + _STOP_SHARE * used) * ceiling
        return to_gain <= cost

    def _most_telling(self, cells: Tensor, levels: Tensor, rows: Tensor) -> Tensor:
        """The pair of sectors (R,) whose sounding is expected to give the most information."""
        table_rows = self._table_of_member[rows, None] * LEVELS + torch.arange(LEVELS, device=rows.device)
        expected = embedding_bag(table_rows, self._tables, mode="sum", per_sample_weights=levels)
        masses = (self._tx.cover @ cells @ self._rx.cover.T).flatten(1)
        roots = masses.clamp_(0, 1).sqrt_()
        entries = (roots * _BIN_SCALE).long().add_(self._offsets)
        information = expected.gather(1, entries)
        preference = roots.mul_(_TIE_BREAK).add_(1)
        return information.mul_(preference).argmax(1)


def _flat_gains(sectors: SectorCodebook) -> Tensor:
    """The gains (C,) of ideal beams, which spread their power evenly over their sectors."""
    return sectors.cover.shape[1] / sectors.cover.sum(1)


def _expected_rate(snr: Tensor, cells: Tensor) -> Tensor:
    """The mean (R,) of log(1 + ``snr``) under the probabilities ``cells``. It overwrites ``snr``."""
    return snr.add_(1).log_().mul_(cells).sum((1, 2))


def _information(snr: Tensor, gains: Tensor) -> Tensor:
    """What a sounding tells (tables, levels, G * bins), for each ``snr`` (tables, levels) and the ``gains`` (G,).

    A sounding asks if the path is in a pair of sectors. The answer is worth its entropy, or less when it is faint.
    """
    snr = snr[:, :, None]
    signal = _EFFICIENCY * snr * gains
    signal = signal / (1 + SCATTER * snr + MISFIT * signal)
    divergence = signal - signal.log1p()  # Of an exponential power with that signal from one without it.

    bins = torch.arange(_BINS, dtype=snr.dtype, device=snr.device)
    mass = ((bins + 0.5) / _BINS).square()
    entropy = -(mass * mass.log() + (1 - mass) * (1 - mass).log())
    # The information is divergence * mass * (1 - mass) while that is small, and levels off at the entropy.
    share = (divergence[..., None] * (mass * (1 - mass) / entropy)).tanh()
    return (share * entropy).flatten(2)
