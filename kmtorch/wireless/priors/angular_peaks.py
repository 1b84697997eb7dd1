"""The peaks of angular spectra: how well each pair of two arrays' responses matches a matrix."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.tensors import energy
from kmtorch.kernels import cpu


class ColumnPeaks(NamedTuple):
    """Of each column of a spectrum: the ``highest`` power, its place among the ``rows``, and the sum of ``squares``."""

    highest: Tensor
    rows: Tensor
    squares: Tensor

    @classmethod
    def of(cls, powers: Tensor) -> "ColumnPeaks":
        return cls(*powers.max(-2), powers.square().sum(-2))


class Spectra:
    """The powers of the entries of ``left`` (G, m) @ a matrix @ ``right`` (n, H)."""

    def __init__(self, left: Tensor, right: Tensor) -> None:
        self._left = left.resolve_conj()
        self._right = right.resolve_conj()

    def powers(self, matrices: Tensor) -> Tensor:
        """Of ``matrices`` (B, C, m, n): (B, C, G, H)."""
        return energy((matrices @ self._right).mT @ self._left.T).mT

    @cached_property
    def _right_planes(self) -> Tensor:
        return cpu.matrices.planes(self._right)

    def peaks(self, matrices: Tensor, weights: Tensor) -> ColumnPeaks:
        """Of the ``powers`` times the ``weights`` (P, G or 1, H): (B, C, H) each."""
        if not use_kernels(matrices):
            return ColumnPeaks.of(self.powers(matrices).mul_(weights[:, None]))
        columns = self._right.shape[1]
        shared = weights[:1] if weights.stride(0) == 0 else weights
        padded = cpu.matrices.in_whole_vectors(shared)
        out = padded.new_empty(*matrices.shape[:2], 3, padded.shape[2])
        left = torch.view_as_real(self._left[None])
        flat = torch.view_as_real(matrices.resolve_conj().flatten(0, 1))
        memory = cpu.peaks.memory_for(left, out)
        run_kernel(cpu.peaks.column_peaks, flat, left, self._right_planes, padded, out.flatten(0, 1), memory)
        highest, rows, squares = out[..., :columns].unbind(2)
        return ColumnPeaks(highest, rows.long(), squares)
