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

    _vectors = 1  # The kernel takes so many vectors of columns at once.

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
        padded = cpu.matrices.in_whole_vectors(shared, self._vectors)
        out = padded.new_empty(*matrices.shape[:2], 3, padded.shape[2])
        self._run_kernel(torch.view_as_real(matrices.resolve_conj().flatten(0, 1)), padded, out.flatten(0, 1))
        highest, rows, squares = out[..., :columns].unbind(2)
        return ColumnPeaks(highest, rows.long(), squares)

    def _run_kernel(self, matrices: Tensor, weights: Tensor, out: Tensor) -> None:
        left = torch.view_as_real(self._left[None])
        memory = cpu.peaks.memory_for(left, out)
        run_kernel(cpu.peaks.column_peaks, matrices, left, self._right_planes, weights, out, memory)


class MirroredSpectra(Spectra):
    """For responses that become their own conjugates when reversed, as a plane wave's do about an array's centre.

    Sums and differences of mirrored elements then have real responses, which halves the work. The transform is that
    of Haardt and Nossek, "Unitary ESPRIT".
    """

    _vectors = 2

    @cached_property
    def _real_responses(self) -> tuple[Tensor, Tensor]:
        right = cpu.matrices.in_whole_vectors(_real_form(self._right.T).T, self._vectors)
        return _real_form(self._left), right.contiguous()

    def _run_kernel(self, matrices: Tensor, weights: Tensor, out: Tensor) -> None:
        left, right = self._real_responses
        memory = cpu.peaks.memory_for_mirrored(matrices, left)
        run_kernel(cpu.peaks.mirrored_peaks, matrices, left, right, weights, out, memory)


def _real_form(responses: Tensor) -> Tensor:
    """Of ``responses`` (G, N): the real parts up to the centre, and the imaginary parts after it."""
    centre = (responses.shape[1] + 1) // 2
    return torch.cat([responses.real[:, :centre], responses.imag[:, centre:]], 1)
