"""A posterior over where the strongest path is and how strong: (B, levels, transmit cells, receive cells).

What the grid and the single path leave out is counted as noise: a share of the power that the beams have near the
cell, for the grid's coarseness, and a share of the path's power from all directions, for the other paths.
"""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from kmtorch.core.backend import launch, use_kernels
from kmtorch.core.batching import chunks
from kmtorch.core.tensors import energy
from kmtorch.kernels import cpu
from kmtorch.wireless.alignment.link import Link
from kmtorch.wireless.arrays import Array, sector_beams

CELLS_PER_BEAM = 2
LEVELS = 8
MISFIT = 0.04
SCATTER = 0.25
_LEVEL_STEP = 2.2
_SURPRISE = 14.0  # No one sounding can lower a hypothesis by more than e to this power.


@dataclass(frozen=True)
class SectorCodebook:
    """One array's candidate sounding ``beams`` (C, N), and what they mean for each of its cells (C, cells).

    ``gains`` is the power gain, ``nearby`` its largest value around the cell, and ``cover`` marks the sector.
    ``final`` (N, cells) holds the gains of the DFT beams, and ``steps`` (cells, cells) a move by up to one beam.
    """

    beams: Tensor
    gains: Tensor
    nearby: Tensor
    cover: Tensor
    final: Tensor
    steps: Tensor

    def halves(self) -> Tensor:
        """Two candidates that split the cells between them, as nearly as any do."""
        distance = (self.cover.mean(1) - 0.5).abs()
        first = distance.argmin(0, keepdim=True)
        return torch.cat([first, (distance + (self.cover * self.cover[first]).mean(1)).argmin(0, keepdim=True)])

    @classmethod
    def of(cls, array: Array, link: Link, codebook: Tensor) -> "SectorCodebook":
        like, beams, covers, steps = link.noise_var, [], [], []
        for n in array.shape:
            cells = (torch.arange(n * CELLS_PER_BEAM, dtype=like.dtype, device=like.device) + 0.5) / CELLS_PER_BEAM
            widths = sorted({min(2**k, n) for k in range(n.bit_length() + 1)})
            firsts = [
                torch.arange(0, n if w < n else 1, max(w // 2, 1), dtype=like.dtype, device=like.device) for w in widths
            ]
            sectors = list(zip(firsts, widths, strict=True))
            beams.append(torch.cat([sector_beams(n, first, w, link.phase_bits is not None) for first, w in sectors]))
            covers.append(torch.cat([(cells - first[:, None]) % n < w for first, w in sectors]).to(like.dtype))
            steps.append(((cells[:, None] - cells + 1.01) % n <= 2.02).to(like.dtype))
        joined, cover, step = (reduce(torch.kron, parts) for parts in (beams, covers, steps))
        joined, grid = link.realised(joined), array.grid(CELLS_PER_BEAM, like)
        spacing = 1 - grid.amax(0)
        centres = grid - (CELLS_PER_BEAM - 1) / 2 * spacing

        def gains(beams: Tensor, shift: float) -> Tensor:
            return energy(beams.conj() @ array.response(centres + shift * spacing).T)

        nearby = torch.stack([gains(joined, shift) for shift in (-1, -0.5, 0, 0.5, 1)]).amax(0)
        return cls(joined, gains(joined, 0), nearby, cover, gains(codebook, 0), step / step.sum(1, keepdim=True))


def path_powers(like: Tensor) -> tuple[Tensor, Tensor]:
    """The levels of the path's power, and their probabilities under Rayleigh fading."""
    powers = 4 * _LEVEL_STEP ** torch.arange(1 - LEVELS, 1, dtype=like.dtype, device=like.device)
    above = (-powers[:-1] * math.sqrt(_LEVEL_STEP)).exp()
    return powers, -torch.cat([like.new_ones(1), above, like.new_zeros(1)]).diff()


def update(belief: Tensor, rows: Tensor, snr: Tensor, reading: Tensor, tx: Tensor, rx: Tensor) -> tuple[Tensor, Tensor]:
    """Multiply the ``rows`` (R,) of ``belief`` by the Rician likelihood of ``reading`` (R,), a power over the noise.

    ``snr`` (R, levels) is the path's power over the noise. ``tx`` and ``rx`` (R, 2, cells) are the sounded beams'
    gains and nearby gains. Returns the new probabilities of the cells (R, cells, cells) and the levels (R, levels).
    """
    cells, levels = belief.new_zeros(len(rows), *belief.shape[2:]), torch.empty_like(snr)
    if use_kernels(belief):
        launch(cpu.rician.update, belief, rows, snr, reading, tx, rx, (MISFIT, SCATTER, _SURPRISE), cells, levels)
        return cells, levels
    for chunk in chunks(len(rows), 8 * belief[:1].numel() * belief.element_size(), belief.device):
        scale, power = snr[chunk, :, None, None], reading[chunk, None, None, None]
        gain, near = (tx[chunk, :, :, None] * rx[chunk, :, None]).split(1, 1)
        precision = 1 / (1 + scale * (MISFIT * near + SCATTER))
        signal, seen = scale * gain * precision, power * precision
        # log I0(x) is close to sqrt(x^2 + 4) - 2.
        exponent = (2 * (signal * seen + 1).sqrt() - 2 - signal - seen).clamp_min(-_SURPRISE - power.clamp_max(40))
        part = belief[rows[chunk]] * precision * exponent.exp()
        part = (part / part.sum((1, 2, 3), keepdim=True)).clamp_min(1e-12)
        belief[rows[chunk]], cells[chunk], levels[chunk] = part, part.sum(1), part.sum((2, 3))
    return cells, levels
