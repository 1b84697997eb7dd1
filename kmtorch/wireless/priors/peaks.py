"""Finding the path that best matches a residual, on a grid. Newton's steps take it from there."""

import math

import torch
from torch import Tensor

from kmtorch.core.tensors import energy, eye_like
from kmtorch.wireless.priors.angular_peaks import ColumnPeaks, MirroredSpectra, Spectra
from kmtorch.wireless.priors.observed import Observed
from kmtorch.wireless.priors.sensing import Sensing
from kmtorch.wireless.priors.waves import MOST_SQUINT, Front, Waves

# Chosen on simulated channels.
_DELAYS_SEARCHED = 12  # Directions are searched at so many of the strongest delays.
_DEPARTURES = 6
_DIRECTIONS_SEARCHED = 4  # Curvatures are searched for so many of the other array's best directions,
_DIRECTIONS_IF_EVEN = 2  # or so many if the samples hear all directions evenly, as entries do.
_UNSOUNDED = 0.05  # Times the mean, it is added to each direction's energy, so that none wins by being unsounded.


class PeakFinder:
    """For one kind of ``waves``. It holds the grids, which all members share."""

    def __init__(self, waves: Waves) -> None:
        self.waves = waves
        self._grids = [front.grid(rings=False) for front in (waves.rx, waves.tx)]
        self._atoms = [waves.rx.atoms(self._grids[0]), waves.tx.atoms(self._grids[1])]
        self._curved_side = int(len(waves.tx.positions) >= len(waves.rx.positions) if waves.rx.curved else 1)
        curved = (waves.rx, waves.tx)[self._curved_side]
        self._rings = curved.grid(rings=True) if curved.curved else None
        self._ring_atoms = None if self._rings is None else curved.atoms(self._rings)
        # The spectra's columns are the departures, unless the search for curvature goes on from some arrivals.
        self._by_arrival = self._rings is not None and self._curved_side == 1
        row_atoms, column_atoms = self._atoms[::-1] if self._by_arrival else self._atoms
        self._spectra = MirroredSpectra(row_atoms.conj(), column_atoms.mH)
        self._delays = waves.band.delays().to(waves.rx.positions)
        self._tones = waves.band.tones(self._delays)

    @property
    def log_cells(self) -> float:
        """The logarithm of the number of paths that can be told apart."""
        rings = 1 if self._rings is None else len(self._rings) // len(self._grids[self._curved_side])
        cells = len(self.waves.rx.positions) * len(self.waves.tx.positions) * self.waves.band.cells
        return math.log(cells * rings * len(self._squints()))

    def weights(self, observed: Observed) -> Tensor:
        """What ``strongest`` multiplies the power of each pair of directions by. The first axis is the batch."""
        weights = _weights(observed.sensing, self._atoms[0][None], self._atoms[1][None])
        weights = weights.mT if self._by_arrival else weights
        return weights.expand(len(observed.samples), -1, len(self._grids[not self._by_arrival]))

    def strongest(self, observed: Observed, residual: Tensor, weights: Tensor) -> Tensor:
        """The parameters (B, C, size) of the best matches to ``residual`` (B, M, K).

        Plane waves have one for each of the strongest delays, or on one subcarrier for each of the strongest
        departures. For other waves C is 1.
        """
        columns, delays = self._columns(residual)
        matrices = observed.sensing.adjoint(columns)
        matrices = matrices.mT if self._by_arrival else matrices
        if self.waves.squints:
            peaks = ColumnPeaks.of(self._spectra.powers(matrices).sum(1, keepdim=True).mul_(weights[:, None]))
        else:
            peaks = self._spectra.peaks(matrices, weights)
        if self._rings is not None:
            fronts = self._with_curvature(observed, matrices, peaks)
        elif delays is not None:
            return torch.cat([*self._best_pairs(peaks), delays[..., None]], 2)
        elif not self.waves.wide:
            return self._best_departures(peaks)
        else:
            fronts = [each[:, 0] for each in self._best_pairs(peaks)]
        return self._with_delay(observed, residual, fronts) if self.waves.wide else torch.cat(fronts, 1)[:, None]

    def _best_departures(self, peaks: ColumnPeaks) -> Tensor:
        profile = peaks.highest[:, 0]
        is_peak = (profile >= profile.roll(1, 1)) & (profile >= profile.roll(-1, 1))
        columns = (profile * is_peak).topk(min(_DEPARTURES, profile.shape[1])).indices
        return torch.cat([self._grids[0][peaks.rows[:, 0].gather(1, columns)], self._grids[1][columns]], 2)

    def _best_pairs(self, peaks: ColumnPeaks) -> list[Tensor]:
        """Each side's parameters (B, C, size) at the highest of the ``peaks``."""
        columns = peaks.highest.argmax(2, keepdim=True)
        return [self._grids[0][peaks.rows.gather(2, columns)[..., 0]], self._grids[1][columns[..., 0]]]

    def _columns(self, residual: Tensor) -> tuple[Tensor, Tensor | None]:
        """Where to look for directions (B, C, M): at the strongest delays (B, C), or with a squint in mid-band."""
        waves = self.waves
        if not waves.wide:
            return residual.mT, None
        if waves.squints:
            stretch = waves.band.stretch
            squint = MOST_SQUINT / 2 if stretch is None else float(stretch.max() - stretch.min())
            share = 2 / (squint * max((*waves.rx.lengths, *waves.tx.lengths), default=1))
            distances = waves.band.places.abs() if stretch is None else (stretch - 1).abs()
            return residual.mT[:, distances.argsort()[: math.ceil(share * len(distances))]], None
        by_delay = self._tones.conj() @ residual.mT
        strongest = energy(by_delay, 2).topk(min(_DELAYS_SEARCHED, len(self._tones))).indices
        return by_delay.take_along_dim(strongest[..., None], 1), self._delays[strongest]

    def _with_curvature(self, observed: Observed, matrices: Tensor, peaks: ColumnPeaks) -> list[Tensor]:
        """The ``matrices`` (B, C, ., .) have a row for each element of the curved side."""
        assert self._rings is not None and self._ring_atoms is not None
        side, other = self._curved_side, 1 - self._curved_side
        # A spherical wave spreads over many plane ones, so their squared powers are summed.
        promise = peaks.squares.amax(1)
        count = _DIRECTIONS_IF_EVEN if observed.sensing.hears_evenly else _DIRECTIONS_SEARCHED
        directions = promise.topk(min(count, promise.shape[1])).indices
        atoms = [self._atoms[other][directions], self._ring_atoms[None]]
        weights = _weights(observed.sensing, *atoms) if side else _weights(observed.sensing, *atoms[::-1]).mT
        direction, ring = self._best_ring(atoms[0][:, None] @ matrices.mH, weights)
        direction = directions.gather(1, direction[:, None])[:, 0]
        fronts = [self._grids[other][direction], self._rings[ring]]
        return fronts if side else fronts[::-1]

    def _best_ring(self, beamformed: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The direction (B,) of ``beamformed`` (B, C, D, N) and the ring (B,) that match best under the weights."""
        assert self._ring_atoms is not None
        batch, columns, directions, _ = beamformed.shape
        rings = len(self._ring_atoms)
        if self.waves.squints:  # A path is on all subcarriers, but at one delay.
            powers = energy(beamformed @ self._ring_atoms.T).sum(1)
            best = powers.mul_(weights).flatten(1).argmax(1)
            return best // rings, best % rings
        # All members are the columns of one spectrum, so that the many rings are read only once for several.
        spectra = Spectra(self._ring_atoms, beamformed.flatten(0, 2).T)
        weights = weights[:, None].expand(batch, columns, directions, -1).flatten(0, 2).T
        peaks = spectra.peaks(eye_like(beamformed)[None, None], weights[None])
        best = peaks.highest.view(batch, -1).argmax(1, keepdim=True)
        return best[:, 0] % directions, peaks.rows.view(batch, -1).gather(1, best)[:, 0]

    def _squints(self) -> Tensor:
        """The bands to try, as shares of the carrier."""
        like = self._delays
        if not self.waves.drifts:
            return like.new_zeros(1)
        step = min(self.waves.rx.squint_unit, self.waves.tx.squint_unit) / 2
        return torch.arange(0, MOST_SQUINT + step, step, dtype=like.dtype, device=like.device)

    def _with_delay(self, observed: Observed, residual: Tensor, fronts: list[Tensor]) -> Tensor:
        squints = self._squints()
        rx, tx = _squinting(self.waves.rx, fronts[0], squints), _squinting(self.waves.tx, fronts[1], squints)
        parameters = torch.cat([rx, tx, rx.new_zeros(*rx.shape[:2], 1)], 2)
        matches = self.waves.terms(observed.sensing, parameters).by_subcarrier(residual) @ self._tones.mH
        best = energy(matches).flatten(1).argmax(1)[:, None, None]
        chosen = parameters.take_along_dim(best // len(self._delays), 1)
        return torch.cat([chosen[..., :-1], self._delays[best % len(self._delays)]], 2)


def _weights(sensing: Sensing, rx_atoms: Tensor, tx_atoms: Tensor) -> Tensor:
    """One over the energy (P, Gr, Gt) of the samples of each pair of atoms (P, G, N), or (1, 1, 1) if all are equal."""
    if sensing.hears_evenly:
        return torch.ones_like(rx_atoms.real[:1, :1, :1])
    norms = sensing.norms(rx_atoms, tx_atoms)
    return (norms + _UNSOUNDED * norms.mean((1, 2), keepdim=True) + 1e-30).reciprocal()


def _squinting(front: Front, parameters: Tensor, squints: Tensor) -> Tensor:
    """A front's ``parameters`` (B, size) with each of the ``squints``: (B, squints, size)."""
    copies = parameters[:, None].repeat(1, len(squints), 1)
    if front.drifts:
        copies[..., -1] = squints / front.squint_unit
    return copies
