"""The wide and narrow beams that ``auto`` may sound, and their gains on a grid of directions, the cells."""

from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.tensors import energy
from kmtorch.wireless.alignment.link import Link
from kmtorch.wireless.arrays import Array

# Chosen on simulated channels.
CELLS_PER_BEAM = 2  # Along each axis of the array.
_NEARBY_SHIFTS = (-1, -0.5, 0, 0.5, 1)  # Where a beam's gain is read around a cell's centre, in cells.

_REACH = 1.01  # Derived: a move of one DFT beam, with room for rounding.


@dataclass(frozen=True)
class SectorCodebook:
    """One array's C candidate sounding beams, and what they mean for each of its cells.

    Attributes:
        beams: The candidates (C, N).
        gains: Their power gains at the centre of each cell (C, cells).
        nearby: Their largest gains around each cell (C, cells).
        cover: 1 for the cells in a candidate's sector, and otherwise 0 (C, cells).
        final: The gains of the DFT beams, from which the answer is chosen (N, cells).
        steps: The chances of going from one cell to another in a move of up to one beam (cells, cells).
        responses: The array's response at the centre of each cell (cells, N).
    """

    beams: Tensor
    gains: Tensor
    nearby: Tensor
    cover: Tensor
    final: Tensor
    steps: Tensor
    responses: Tensor = field(default_factory=Tensor)

    def halves(self) -> Tensor:
        """Two candidates (2,) that cover all cells between them, and overlap as little as any do."""
        shares = self.cover.mean(1)
        first = shares.masked_fill(shares < 0.5, 1).argmin(0, keepdim=True)
        leaves_out = (self.cover + self.cover[first]).amin(1) == 0
        second = ((shares - 0.5).abs() + leaves_out).argmin(0, keepdim=True)
        return torch.cat([first, second])

    def parts(self) -> Tensor:
        """For each candidate, two (C, 2) that split its cells between them, as nearly as any do."""
        sizes = self.cover.sum(1)
        shared = self.cover @ self.cover.T
        misfit = ((sizes - sizes[:, None] / 2).abs() + 2 * (sizes - shared)) / sizes[:, None]
        first = misfit.argmin(1)
        second = (misfit + shared[first] / sizes[:, None]).argmin(1)
        return torch.stack([first, second], 1)

    @classmethod
    def of(cls, array: Array, link: Link, codebook: Tensor) -> "SectorCodebook":
        """The sectors of ``array``, which is one side of the ``link`` and has the DFT ``codebook`` (N, N)."""
        like = link.noise_var
        axes = [_axis_sectors(array, axis, link.phase_bits is not None, like) for axis in range(len(array.shape))]
        beams = link.realised(reduce(torch.kron, [axis.beams for axis in axes]))
        cover = reduce(torch.kron, [axis.cover for axis in axes])
        reachable = reduce(torch.kron, [axis.reachable for axis in axes])

        grid = array.grid(CELLS_PER_BEAM, like)
        spacing = 1 - grid.amax(0)
        # The cells of a DFT beam lie evenly about its peak.
        centres = grid - (CELLS_PER_BEAM - 1) / 2 * spacing

        def gains(candidates: Tensor, shift: float) -> Tensor:
            responses = array.response(centres + shift * spacing)
            return energy(candidates.conj() @ responses.T)

        return cls(
            beams=beams,
            gains=gains(beams, 0),
            nearby=torch.stack([gains(beams, shift) for shift in _NEARBY_SHIFTS]).amax(0),
            cover=cover,
            final=gains(codebook, 0),
            responses=array.response(centres),
            steps=reachable / reachable.sum(1, keepdim=True),
        )


class _AxisSectors(NamedTuple):
    """The sectors along one axis. Those of a planar array are the Kronecker product of two such sets."""

    beams: Tensor  # (C, elements)
    cover: Tensor  # (C, cells): 1 inside the sector.
    reachable: Tensor  # (cells, cells): 1 within one beam of each other.


def _axis_sectors(array: Array, axis: int, constant_modulus: bool, like: Tensor) -> _AxisSectors:
    """Sectors 1, 2, 4, ... DFT beams wide. Wide ones overlap by half, and all wrap around."""
    elements = array.shape[axis]
    cells = torch.arange(elements * CELLS_PER_BEAM, dtype=like.dtype, device=like.device)
    centres = (cells + 0.5) / CELLS_PER_BEAM
    widths = sorted({min(2**power, elements) for power in range(elements.bit_length() + 1)})
    beams = []
    covers = []
    for width in widths:
        end = elements if width < elements else 1  # One sector of the full width is enough.
        firsts = torch.arange(0, end, max(width // 2, 1), dtype=like.dtype, device=like.device)
        beams.append(array.sectors(axis, firsts, width, constant_modulus))
        covers.append((centres - firsts[:, None]) % elements < width)
    reachable = (centres[:, None] - centres + _REACH) % elements <= 2 * _REACH
    return _AxisSectors(torch.cat(beams), torch.cat(covers).to(like.dtype), reachable.to(like.dtype))
