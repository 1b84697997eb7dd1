"""One slot of ``auto``: from the readings to the new beliefs, and from those to the next plans."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.kernels import cpu
from kmtorch.wireless.alignment.adaptive.belief import LIKELIHOOD, is_little, update
from kmtorch.wireless.alignment.adaptive.misfit import Misfit
from kmtorch.wireless.alignment.adaptive.planner import Plan, Planner
from kmtorch.wireless.alignment.adaptive.sectors import SectorCodebook


class Inference:
    """Learns from readings. It updates ``belief`` and ``misfit`` in place.

    A few faint links sound for hundreds of slots after the others have stopped, and then the cost of calling an
    operation exceeds its work. So on a CPU the whole slot is one kernel.
    """

    def __init__(
        self, tx: SectorCodebook, rx: SectorCodebook, belief: Tensor, snr: Tensor, planner: Planner, misfit: Misfit
    ) -> None:
        self._belief = belief
        self._snr = snr
        self._planner = planner
        self._misfit = misfit
        self._tx_patterns = torch.stack([tx.gains, tx.nearby], 1)
        self._rx_patterns = torch.stack([rx.gains, rx.nearby], 1)
        self._cells_each = belief.shape[2] * belief.shape[3]
        self._uses_kernel = use_kernels(belief)

    def after(self, plan: Plan, reading: Tensor, used: int) -> Plan:
        """The next plan, where ``plan`` gave this ``reading`` (R,) over the noise, in the last of ``used`` slots."""
        if self._uses_kernel:
            return self._by_kernel(plan, reading, used)
        rows = plan.rows
        self._misfit.record(rows, plan.sectors, reading)
        tx_pattern = self._tx_patterns[plan.sectors // len(self._rx_patterns)]
        rx_pattern = self._rx_patterns[plan.sectors % len(self._rx_patterns)]
        marginals = update(self._belief, rows, self._snr[rows], reading, tx_pattern, rx_pattern)
        following = self._planner.plan(marginals, rows, used)
        return replace(following, misfit=self._misfit.is_shown(rows, marginals.cells, used))

    def _by_kernel(self, plan: Plan, reading: Tensor, used: int) -> Plan:
        count = plan.rows.shape[0]
        choices = plan.rows.new_empty(2, count)
        flags = plan.stop.new_empty(2, count)
        slot = plan.rows, plan.sectors, reading, used, self._planner.numbers(used)
        alone = is_little(count * self._cells_each)
        run_kernel(cpu.searching.step, *slot, choices, flags, *self._for_kernel, alone=alone)
        return Plan(plan.rows, *choices.unbind(), *flags.unbind())

    @cached_property
    def _for_kernel(self) -> tuple[Any, ...]:
        """The arguments that stay the same, with NumPy arrays for tensors."""
        batch, levels, *grid = self._belief.shape
        marginals = self._belief.new_empty(batch, *grid), self._belief.new_empty(batch, levels)
        model = self._snr.contiguous(), self._tx_patterns, self._rx_patterns
        tallies, *signs = self._misfit.for_kernel()
        arrays = [tuple(each.detach().numpy() for each in group) for group in (marginals, model, tallies)]
        return self._belief.detach().numpy(), *arrays, LIKELIHOOD, *signs, self._planner.for_kernel
