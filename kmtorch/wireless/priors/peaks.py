"""Finding the path that best matches a residual, on a grid. Newton's steps take it from there."""

import math

import torch
from torch import Tensor

from kmtorch.core.tensors import energy
from kmtorch.wireless.priors.observed import Observed
from kmtorch.wireless.priors.sensing import through
from kmtorch.wireless.priors.waves import MOST_SQUINT, Front, Waves

# Chosen on simulated channels.
_DELAYS_SEARCHED = 12  # Directions are searched at so many of the strongest delays.
_DEPARTURES = 6
_ROWS_SEARCHED = 4  # Curvatures are searched for so many of the other array's best directions.
_UNSOUNDED = 0.05  # Times the mean, it is added to each direction's energy, so that none wins by being unsounded.


class PeakFinder:
    """For one kind of ``waves``. It holds the grids, which all members share."""

    def __init__(self, waves: Waves) -> None:
        self.waves = waves
        self._grids = [front.grid(rings=False) for front in (waves.rx, waves.tx)]
        self._atoms = [waves.rx.atoms(self._grids[0])[None], waves.tx.atoms(self._grids[1])[None]]
        self._curved_side = int(len(waves.tx.positions) >= len(waves.rx.positions) if waves.rx.curved else 1)
        curved = (waves.rx, waves.tx)[self._curved_side]
        self._rings = curved.grid(rings=True) if curved.curved else None
        self._ring_atoms = None if self._rings is None else curved.atoms(self._rings)[None]
        self._delays = waves.band.delays().to(waves.rx.positions)
        self._tones = waves.band.tones(self._delays)

    @property
    def log_cells(self) -> float:
        """The logarithm of the number of paths that can be told apart."""
        rings = 1 if self._rings is None else len(self._rings) // len(self._grids[self._curved_side])
        cells = len(self.waves.rx.positions) * len(self.waves.tx.positions) * self.waves.band.cells
        return math.log(cells * rings * len(self._squints()))

    def norms(self, observed: Observed) -> Tensor:
        """What ``strongest`` divides the power of each pair of directions by: (B, Gr, Gt)."""
        return _floored(observed.sensing.norms(*self._atoms)).expand(len(observed.samples), -1, -1)

    def strongest(self, observed: Observed, residual: Tensor, norms: Tensor) -> Tensor:
        """The parameters (B, C, size) of the best matches to ``residual`` (B, M, K).

        Plane waves have one for each of the strongest delays, or on one subcarrier for each of the strongest
        departures. For other waves C is 1.
        """
        columns, delays = self._columns(residual)
        matrices = observed.sensing.adjoint(columns)
        powers = self._powers(matrices, *self._atoms).div_(norms[:, None])
        if delays is not None and self._rings is None:
            return torch.cat([*self._best_pairs(powers), delays[..., None]], 2)
        powers = self._joined(powers)
        if not self.waves.wide and self._rings is None:
            return self._best_departures(powers)
        if self._rings is None:
            fronts = [each[:, 0] for each in self._best_pairs(powers[:, None])]
        else:
            fronts = self._with_curvature(observed, matrices, powers)
        return self._with_delay(observed, residual, fronts) if self.waves.wide else torch.cat(fronts, 1)[:, None]

    def _best_departures(self, powers: Tensor) -> Tensor:
        profile = powers.amax(1)
        is_peak = (profile >= profile.roll(1, 1)) & (profile >= profile.roll(-1, 1))
        columns = (profile * is_peak).topk(min(_DEPARTURES, profile.shape[1])).indices
        rows = powers.take_along_dim(columns[:, None], 2).argmax(1)
        return torch.cat([self._grids[0][rows], self._grids[1][columns]], 2)

    def _best_pairs(self, powers: Tensor) -> list[Tensor]:
        """Each side's parameters (B, C, size) at the highest of the ``powers`` (B, C, Gr, Gt)."""
        rows = powers.amax(3).argmax(2)
        columns = powers.take_along_dim(rows[..., None, None], 2)[:, :, 0].argmax(2)
        return [self._grids[0][rows], self._grids[1][columns]]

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

    def _powers(self, matrices: Tensor, rx_atoms: Tensor, tx_atoms: Tensor) -> Tensor:
        """Of each pair of atoms (P, G, N) in ``matrices`` (B, C, Nr, Nt): (B, C, Gr, Gt)."""
        half = through(matrices.mT.flatten(1, 2), rx_atoms.conj()).unflatten(1, (matrices.shape[1], -1)).mT
        return energy(through(half.flatten(1, 2), tx_atoms.conj())).unflatten(1, half.shape[1:3])

    def _joined(self, powers: Tensor) -> Tensor:
        """Over the columns. A path is on all subcarriers, but at one delay."""
        return powers.sum(1) if self.waves.squints else powers.amax(1)

    def _with_curvature(self, observed: Observed, matrices: Tensor, plane_powers: Tensor) -> list[Tensor]:
        assert self._rings is not None and self._ring_atoms is not None
        side, other = self._curved_side, 1 - self._curved_side
        # A spherical wave spreads over many plane ones, so their squared powers are summed.
        promise = plane_powers.square().sum(1 + side)
        rows = promise.topk(min(_ROWS_SEARCHED, promise.shape[1])).indices
        atoms = [self._atoms[other][0][rows], self._ring_atoms]
        norms = _floored(observed.sensing.norms(*(atoms if side else atoms[::-1])))
        powers = self._joined(self._powers(matrices if side else matrices.mT, *atoms)) / (norms if side else norms.mT)
        best = powers.flatten(1).argmax(1)
        row = rows.gather(1, best[:, None] // len(self._rings))[:, 0]
        fronts = [self._grids[other][row], self._rings[best % len(self._rings)]]
        return fronts if side else fronts[::-1]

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


def _floored(norms: Tensor) -> Tensor:
    return norms + _UNSOUNDED * norms.mean((1, 2), keepdim=True) + 1e-30


def _squinting(front: Front, parameters: Tensor, squints: Tensor) -> Tensor:
    """A front's ``parameters`` (B, size) with each of the ``squints``: (B, squints, size)."""
    copies = parameters[:, None].repeat(1, len(squints), 1)
    if front.drifts:
        copies[..., -1] = squints / front.squint_unit
    return copies
