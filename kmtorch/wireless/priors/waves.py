"""A path off the grid, as a function of a few real parameters: its directions, its curvatures and its delay.

A parameter's unit is what the samples can just resolve: a beamwidth, a turn of phase at the array's edge or a turn
over the band.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from kmtorch.core.tensors import phasor, scaled
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.arrays.geometry import spherical_cycles
from kmtorch.wireless.priors.observed import Band, Observed
from kmtorch.wireless.priors.sensing import Sensing

LARGE_AXIS = 32  # An array needs so many elements in a row to be searched for curvature, or for a squint unasked.
MOST_SQUINT = 0.3  # The widest band that is tried, as a share of the carrier.
_NEAREST = 1.5  # The nearest source that is tried, in apertures.
_PIECE = 2**16  # Entries.
_STEP = 0.5  # Of every grid.


@dataclass(frozen=True)
class Front:
    """The wavefront at one uniform array. Its parameters are a direction for each axis, a curvature and a squint.

    Attributes:
        positions: (N, axes), in elements from the centre. An axis of one element is left out.
        lengths: The elements along each of those axes.
        curved: Whether the wave is spherical, and not plane.
        drifts: Whether its squint is a parameter.
    """

    positions: Tensor
    lengths: tuple[int, ...]
    curved: bool
    drifts: bool

    @classmethod
    def of(cls, array: Array, like: Tensor, curved: bool, drifts: bool) -> Self:
        axes = [axis for axis, length in enumerate(array.shape) if length > 1]
        positions = array.positions(like)[:, axes]
        lengths = tuple(array.shape[axis] for axis in axes)
        return cls(positions - positions.mean(0), lengths, curved and is_large(array), drifts and bool(axes))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.lengths) + self.curved + self.drifts

    @property
    def _radius(self) -> float:
        """In wavelengths."""
        return math.hypot(*self.lengths) / 4

    @property
    def squint_unit(self) -> float:
        """The band, as a share of the carrier, for which the squint parameter is 1."""
        return 4 / max(self.lengths, default=1)

    def grid(self, rings: bool) -> Tensor:
        """Parameters (G, size) for all directions, and with ``rings`` for all curvatures of either sign."""
        like = self.positions
        axes = [torch.arange(-n / 2, n / 2, _STEP, dtype=like.dtype, device=like.device) for n in self.lengths]
        if self.curved:
            most = math.ceil(self._radius / (4 * _NEAREST * _STEP)) if rings else 0
            axes.append(_STEP * torch.arange(-most, most + 1, dtype=like.dtype, device=like.device))
        if self.drifts:
            axes.append(like.new_zeros(1))
        return torch.cartesian_prod(*axes).view(-1, len(axes)) if axes else like.new_zeros(1, 0)

    @cached_property
    def _per_beamwidth(self) -> Tensor:
        return (self.positions / self.positions.new_tensor(self.lengths)).T

    @property
    def nearness_unit(self) -> float:
        """1 over the source's distance in wavelengths, when the curvature parameter is 1. A plane wave has 0."""
        return 2 / self._radius**2 if self.curved else 0.0

    @cached_property
    def _squares(self) -> Tensor:
        """Each element's squared distance from the centre, in wavelengths."""
        return self.positions.square().sum(1) / 4

    @cached_property
    def table(self) -> Tensor:
        """For the CPU kernel: each element's cycles for each unit of a direction, and then ``_squares``."""
        return torch.cat([self._per_beamwidth.T, self._squares[:, None]], 1)

    def _cycles(self, parameters: Tensor) -> Tensor:
        """Each element's phase (..., N) at the carrier."""
        axes = len(self.lengths)
        plane = parameters[..., :axes] @ self._per_beamwidth
        if not self.curved:
            return plane
        return spherical_cycles(plane, self._squares, self.nearness_unit * parameters[..., axes, None])

    def _slopes(self, parameters: Tensor, cycles: Tensor) -> list[Tensor]:
        """The derivatives of the ``cycles`` by the directions and the curvature."""
        if not self.curved:
            return [slope.expand_as(cycles) for slope in self._per_beamwidth]
        distances = 1 - self.nearness_unit * parameters[..., len(self.lengths), None] * cycles
        slopes = [*self._per_beamwidth, self.nearness_unit / 2 * (cycles.square() - self._squares)]
        return [slope / distances for slope in slopes]

    def atoms(self, grid: Tensor) -> Tensor:
        """The responses (G, N) at the carrier to a ``grid`` (G, size), in pieces that a CPU's cache holds."""
        atoms = grid.new_empty(len(grid), len(self.positions), dtype=grid.dtype.to_complex())
        rows = max(_PIECE // len(self.positions), 1) if grid.is_cpu else len(grid)
        for piece, out in zip(grid.split(rows), atoms.split(rows), strict=True):
            out.copy_(phasor(2 * math.pi * self._cycles(piece)))
        return atoms

    def terms(self, parameters: Tensor, band: Band, derivatives: bool) -> Tensor:
        """The responses to ``parameters`` (B, L, size), then their derivatives over i: (B, terms, L, K or 1, N)."""
        cycles = self._cycles(parameters)
        slopes = self._slopes(parameters, cycles) if derivatives else []
        cycles, slopes = cycles[:, :, None], [slope[:, :, None] for slope in slopes]
        if self.drifts:
            drift = self.squint_unit * band.places.to(cycles)[:, None]
            stretch = 1 + parameters[..., -1, None, None] * drift
            cycles, slopes = cycles * stretch, [*(slope * stretch for slope in slopes), cycles * drift]
        elif band.stretch is not None:
            stretch = band.stretch.to(cycles)[:, None]
            cycles, slopes = cycles * stretch, [slope * stretch for slope in slopes]
        responses = phasor(2 * math.pi * cycles)[:, None]
        if not (derivatives and slopes):
            return responses
        return torch.cat([responses, scaled(responses, 2 * math.pi * torch.stack(slopes, 1))], 1)


def is_large(array: Array) -> bool:
    return max(array.shape) >= LARGE_AXIS


@dataclass(frozen=True)
class Terms:
    """T terms, whose samples are the product of three factors.

    Attributes:
        received: (B, T, K or 1, .), and ``sent`` likewise. They differ between subcarriers only with a squint.
        tones: (B, T, K).
    """

    sensing: Sensing
    received: Tensor
    sent: Tensor
    tones: Tensor

    @cached_property
    def _squinting(self) -> Tensor | None:
        """With a squint, the samples (B, T, K, M) without the tones."""
        if self.received.shape[2] == self.sent.shape[2] == 1:
            return None
        return self.sensing.paired(self.received, self.sent)

    @property
    def _factors(self) -> tuple[Tensor, Tensor]:
        return self.received[:, :, 0], self.sent[:, :, 0]

    def gram(self) -> Tensor:
        """The terms' inner products: (B, T, T)."""
        if self._squinting is not None:
            whole = (self._squinting * self.tones[..., None]).flatten(2)
            return whole.conj() @ whole.mT
        spatial = self.sensing.gram(*self._factors)
        return spatial if self.tones.shape[2] == 1 else spatial.mul_(self.tones.conj() @ self.tones.mT)

    def by_subcarrier(self, samples: Tensor) -> Tensor:
        """The inner products (B, T, K) with ``samples`` (B, M, K), without the tones."""
        if self._squinting is not None:
            return (self._squinting.conj() * samples.mT[:, None]).sum(3)
        return self.sensing.overlaps(*self._factors, samples)

    def overlaps(self, samples: Tensor) -> Tensor:
        """The terms' inner products (B, T) with ``samples`` (B, M, K)."""
        return (self.by_subcarrier(samples) * self.tones.conj()).sum(2)

    def summed(self, gains: Tensor) -> Tensor:
        """The samples (B, M, K) of the terms with these ``gains`` (B, T)."""
        weights = gains[..., None] * self.tones
        if self._squinting is not None:
            return (self._squinting * weights[..., None]).sum(1).mT
        return self.sensing.summed(*self._factors, weights)


@dataclass(frozen=True)
class Waves:
    """One kind of path. Its parameters are the ``rx`` front's, the ``tx`` front's, and in a wide ``band`` a delay."""

    rx: Front
    tx: Front
    band: Band

    @classmethod
    def of(cls, observed: Observed, curved: bool = False, drifts: bool = False) -> Self:
        rx, tx = (Front.of(array, observed.samples, curved, drifts) for array in (observed.rx, observed.tx))
        return cls(rx, tx, observed.band)

    @property
    def wide(self) -> bool:
        return len(self.band.places) > 1

    @property
    def drifts(self) -> bool:
        return self.rx.drifts or self.tx.drifts

    @property
    def squints(self) -> bool:
        return self.drifts or self.band.stretch is not None

    @property
    def size(self) -> int:
        """The number of a path's parameters."""
        return self.rx.size + self.tx.size + self.wide

    def directions(self, parameters: Tensor) -> Tensor:
        """Those of the ``parameters`` (..., size) that are directions, in beamwidths."""
        rx, tx = parameters[..., : len(self.rx.lengths)], parameters[..., self.rx.size :][..., : len(self.tx.lengths)]
        return torch.cat([rx, tx], -1)

    def _factors(self, parameters: Tensor, derivatives: bool) -> tuple[Tensor, Tensor, Tensor]:
        rx, tx, delay = parameters.tensor_split([self.rx.size, self.rx.size + self.tx.size], 2)
        tones = self.band.tones(delay.sum(2))
        return self.rx.terms(rx, self.band, derivatives), self.tx.terms(tx, self.band, derivatives), tones

    def terms(self, sensing: Sensing, parameters: Tensor, derivatives: bool = False) -> Terms:
        """The samples of the paths with these ``parameters`` (B, L, size), and then their derivatives over i."""
        rx, tx, tones = self._factors(parameters, derivatives)
        received = sensing.received(rx.flatten(1, 3)).unflatten(1, rx.shape[1:4])
        sent = sensing.sent(tx.flatten(1, 3)).unflatten(1, tx.shape[1:4])
        # A derivative along one factor leaves the other two as they are.
        rx_blocks = [*range(rx.shape[1]), *[0] * (tx.shape[1] - 1)]
        tx_blocks = [*[0] * rx.shape[1], *range(1, tx.shape[1])]
        all_tones = [tones] * len(rx_blocks)
        if derivatives and self.wide:
            rx_blocks, tx_blocks = [*rx_blocks, 0], [*tx_blocks, 0]
            all_tones.append(scaled(tones, -2 * math.pi * self.band.places))
        received = torch.cat([received[:, block] for block in rx_blocks], 1)
        sent = torch.cat([sent[:, block] for block in tx_blocks], 1)
        return Terms(sensing, received, sent, torch.cat(all_tones, 1))

    def channel(self, parameters: Tensor, gains: Tensor) -> Tensor:
        """The sum (B, Nr, Nt, K) of the paths with these ``gains`` (B, L)."""
        rx, tx, tones = self._factors(parameters, derivatives=False)
        weighted = rx[:, 0] * (gains[..., None] * tones)[..., None]
        if tx.shape[3] == 1:
            return (weighted.flatten(2).mT @ tx[:, 0, :, 0]).unflatten(1, weighted.shape[2:]).permute(0, 2, 3, 1)
        return (weighted.permute(0, 2, 3, 1) @ tx[:, 0].transpose(1, 2)).permute(0, 2, 3, 1)
