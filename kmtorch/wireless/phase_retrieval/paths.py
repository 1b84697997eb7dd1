"""Sums of paths, as the probes see them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core import records
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.tensors import energy, phasor, scaled, times
from kmtorch.solvers.dense import solve_hermitian
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.phase_retrieval.probes import Problem, apply, with_magnitudes

# Not tuned: a limit on memory, and a floor for directions that no probe sees.
_MAX_GRID = 1 << 22
_SMALLEST_NORM = 1e-12

# Chosen on simulated channels.
_LINEAR_OVERSAMPLING = 4
_PLANAR_OVERSAMPLING = 2
_FIRST_DAMPING = 3e-3
_LEAST_DAMPING = 1e-5
_DAMPING_FALL = 5  # After a step that lowers the error.
_DAMPING_RISE = 20  # After one that does not.
_RIDGE = 1e-9  # Relative to the largest curvature. It keeps the system definite where a path has no gain.
_LONGEST_STEP = 0.3  # Of a direction, in spacings of the DFT beams.


class PathSet(NamedTuple):
    """L paths for each member: complex ``gains`` (B, L), and ``directions`` (B, L, axes), receive axes first."""

    gains: Tensor
    directions: Tensor


class PathFit(NamedTuple):
    """The fields of a ``PathSet``, and the squared ``error`` (B,) of the magnitudes that it predicts."""

    gains: Tensor
    directions: Tensor
    error: Tensor


@dataclass(frozen=True)
class _Side:
    """One end of the link, with N elements.

    Attributes:
        beams: From the elements' responses to each probe's factor on this side: (P, N, M).
        places: 2 pi times each element's position, from the array's centre: (N, axes).
        grid: The directions (G, axes) that are searched.
        seen: What the beams make of each direction of the grid: (P, G, M).
    """

    beams: Tensor
    places: Tensor
    grid: Tensor
    seen: Tensor

    @classmethod
    def of(cls, array: Array, beams: Tensor, oversampling: int, like: Tensor) -> "_Side":
        positions = array.positions(like)
        places = 2 * math.pi * (positions - positions.mean(0))
        grid = array.grid(oversampling, like)
        return cls(beams, places, grid, phasor(grid @ places.T) @ beams)

    def response(self, directions: Tensor) -> Tensor:
        """The elements' responses (B, L, N) to this side's ``directions`` (B, L, axes)."""
        return phasor(directions @ self.places.T)

    def probed(self, response: Tensor) -> Tensor:
        """What the beams make of a ``response`` (B, L, N): (B, L, M)."""
        return apply(response, self.beams)

    def slopes(self, response: Tensor, cofactor: Tensor) -> list[Tensor]:
        """For each axis, the derivative (B, L, M) of Re(``probed(response)`` ``cofactor``) by the direction."""
        return [-(self.probed(scaled(response, axis)) * cofactor).imag for axis in self.places.T]


class PathModel:
    """H = sum g a(p) a(q)^T, for ``gains`` g (B, L) and ``directions`` (p, q) (B, L, axes), receive axes first.

    Attributes:
        problem: The probes and the readings.
        sizes: The number of elements along each axis: (axes,).
        norms: The energy of the samples of a unit path, at each pair of grid directions: (B, Gr * Gt).
    """

    def __init__(self, problem: Problem, oversampling: int | None = None) -> None:
        like = problem.magnitudes
        sizes = [*problem.rx.shape, *problem.tx.shape]
        if oversampling is None:
            oversampling = _LINEAR_OVERSAMPLING if len(sizes) == 2 else _PLANAR_OVERSAMPLING
        check_integer("oversampling", oversampling, 1, 16)
        if problem.unknowns * oversampling ** len(sizes) > _MAX_GRID:
            raise InputError(f"the angular grid is past the limit of {_MAX_GRID:,} points. Lower oversampling.")
        self.problem = problem
        self.sizes = like.new_tensor(sizes)
        self._rx = _Side.of(problem.rx, problem.probes.combiners.conj().mT, oversampling, like)
        self._tx = _Side.of(problem.tx, problem.probes.precoders.mT, oversampling, like)
        norms = _over_grid(energy(self._rx.seen), energy(self._tx.seen), problem.weights)
        self.norms = norms.clamp_min(_SMALLEST_NORM)

    def brightest(self, count: int) -> PathSet:
        """The ``count`` single paths whose magnitudes alone match the readings best, each at its own transmit peak."""
        readings = self.problem.magnitudes * self.problem.weights
        overlap = _over_grid(energy(self._rx.seen).sqrt(), energy(self._tx.seen).sqrt(), readings)
        scores = (overlap.square() / self.norms).view(len(readings), len(self._rx.grid), -1)
        tx_scores, best_rx = scores.max(1)
        neighbours = tx_scores.roll(1, 1).maximum(tx_scores.roll(-1, 1))
        peaks = tx_scores * (tx_scores >= neighbours)
        tx_points = peaks.topk(min(count, len(self._tx.grid))).indices
        points = best_rx.gather(1, tx_points) * len(self._tx.grid) + tx_points
        gains = (overlap / self.norms).gather(1, points)
        return PathSet(gains.to(self._rx.seen.dtype), self._directions(points))

    def best_match(self, residual: Tensor) -> PathSet:
        """The one path on the grid that explains most of a complex ``residual`` (B, M)."""
        weighted = scaled(residual, self.problem.weights)
        overlap = _over_grid(self._rx.seen, self._tx.seen, weighted.conj()).conj()
        point = (energy(overlap) / self.norms).argmax(1, keepdim=True)
        gain = overlap.gather(1, point) / self.norms.gather(1, point)
        return PathSet(gain, self._directions(point))

    def atoms(self, directions: Tensor) -> Tensor:
        """Each path's samples at unit gain: (B, L, M)."""
        rx_response, tx_response = self._responses(directions)
        return self._rx.probed(rx_response) * self._tx.probed(tx_response)

    def samples(self, gains: Tensor, directions: Tensor) -> Tensor:
        """The complex samples (B, M) of the paths' sum."""
        return (gains[:, None] @ self.atoms(directions))[:, 0]

    def channel(self, gains: Tensor, directions: Tensor) -> Tensor:
        """The flat channel (B, n) of the paths' sum."""
        rx_response, tx_response = self._responses(directions)
        return ((rx_response * gains[..., None]).mT @ tx_response).flatten(1)

    def error(self, gains: Tensor, directions: Tensor) -> Tensor:
        """The squared error (B,) of the magnitudes that the paths predict."""
        predicted = energy(self.samples(gains, directions)).sqrt()
        residual = (predicted - self.problem.magnitudes) * self.problem.weights
        return residual.square().sum(1)

    def refined(self, gains: Tensor, directions: Tensor, steps: int) -> PathFit:
        """The paths after ``steps`` of Levenberg-Marquardt on the magnitudes. A gain of 0 stays 0."""
        live = (gains != 0)[..., None]
        fit = PathFit(gains, directions, self.error(gains, directions))
        damping = torch.full_like(fit.error, _FIRST_DAMPING)
        for _ in range(steps):
            trial = self._stepped(fit, live, damping)
            better = trial.error < fit.error
            fit = records.where(better, trial, fit)
            damping = torch.where(better, damping / _DAMPING_FALL, damping * _DAMPING_RISE)
            damping = damping.clamp_min(_LEAST_DAMPING)
        return fit

    def _stepped(self, fit: PathFit, live: Tensor, damping: Tensor) -> PathFit:
        """Where one Gauss-Newton step with this ``damping`` (B,) leads, for better or worse."""
        jacobian, residual = self._linearised(fit, live)
        curvature = jacobian @ jacobian.mT
        diagonal = curvature.diagonal(dim1=1, dim2=2)
        diagonal += damping[:, None] * diagonal + _RIDGE * diagonal.amax(1, keepdim=True)
        step = solve_hermitian(curvature, times(jacobian, residual))
        step = step.view(len(step), -1, fit.gains.shape[1])  # (B, 2 + axes, L)
        longest = _LONGEST_STEP / self.sizes
        gains = fit.gains + torch.complex(step[:, 0], step[:, 1])
        directions = fit.directions + step[:, 2:].mT.clamp(-longest, longest)
        return PathFit(gains, directions, self.error(gains, directions))

    def _linearised(self, fit: PathFit, live: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives (B, (2 + axes) L, M) of the predicted magnitudes, and the readings' residual (B, M).

        The parameters are the gains' real parts, their imaginary parts, and then the directions, axis by axis.
        Only the gains of paths that are ``live`` (B, L, 1) may move.
        """
        rx_response, tx_response = self._responses(fit.directions)
        rx_probed = self._rx.probed(rx_response)
        tx_probed = self._tx.probed(tx_response)
        atoms = rx_probed * tx_probed
        samples = (fit.gains[:, None] @ atoms)[:, 0]

        # d|y| = Re(dy conj(y) / |y|). The weights ride on that phase.
        turn = with_magnitudes(samples, self.problem.weights).conj()[:, None]
        by_gain = atoms * turn * live
        by_rx_direction = self._rx.slopes(rx_response, tx_probed * turn * fit.gains[..., None])
        by_tx_direction = self._tx.slopes(tx_response, rx_probed * turn * fit.gains[..., None])
        jacobian = torch.cat([by_gain.real, -by_gain.imag, *by_rx_direction, *by_tx_direction], 1)
        return jacobian, self.problem.magnitudes - energy(samples).sqrt()

    def _directions(self, points: Tensor) -> Tensor:
        """The directions (B, L, axes) at ``points`` (B, L) of the flat grid of pairs."""
        tx_count = len(self._tx.grid)
        return torch.cat([self._rx.grid[points // tx_count], self._tx.grid[points % tx_count]], -1)

    def _responses(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The responses of the receive elements (B, L, Nr) and of the transmit elements (B, L, Nt)."""
        rx_directions, tx_directions = directions.tensor_split([len(self.problem.rx.shape)], 2)
        return self._rx.response(rx_directions), self._tx.response(tx_directions)


def _over_grid(rx_factors: Tensor, tx_factors: Tensor, values: Tensor) -> Tensor:
    """For each pair of directions, the sum over the probes of both factors (P, G, M) times ``values`` (B, M)."""
    return apply(rx_factors * values[:, None], tx_factors.mT).flatten(1)
