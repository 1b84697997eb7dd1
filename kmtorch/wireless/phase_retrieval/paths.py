"""Sums of paths, as the probes see them."""

import math

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.tensors import energy, phasor, scaled
from kmtorch.solvers.dense import solve_hermitian
from kmtorch.wireless.phase_retrieval.probes import Problem, apply, with_magnitudes

_MAX_GRID = 1 << 22


class PathModel:
    """H = sum g a(p) a(q)', for ``gains`` (B, L) and ``directions`` (B, L, axes), receive axes first."""

    def __init__(self, problem: Problem, oversampling: int | None = None) -> None:
        self.problem, self.sides, like = problem, (problem.rx, problem.tx), problem.magnitudes
        self.sizes = like.new_tensor([*problem.rx.shape, *problem.tx.shape])
        oversampling = (4 if len(self.sizes) == 2 else 2) if oversampling is None else oversampling
        check_integer("oversampling", oversampling, 1, 16)
        if problem.rx.size * problem.tx.size * oversampling ** len(self.sizes) > _MAX_GRID:
            raise InputError(f"the angular grid is past the limit of {_MAX_GRID:,} points. Lower oversampling.")
        self.beams = problem.probes.combiners.conj().mT, problem.probes.precoders.mT
        self.places = [2 * math.pi * (p - p.mean(0)) for p in (side.positions(like) for side in self.sides)]
        self.grids = [side.grid(oversampling, like) for side in self.sides]
        # What each side's beams make of each grid direction: (P, G, M).
        self.seen = [
            phasor(grid @ p.T) @ beams for grid, p, beams in zip(self.grids, self.places, self.beams, strict=True)
        ]
        self.norms = self._over_grid([energy(side) for side in self.seen], problem.weights).clamp_min(1e-12)

    @staticmethod
    def _over_grid(sides: list[Tensor], values: Tensor) -> Tensor:
        return apply(sides[0] * values[:, None], sides[1].mT).flatten(1)

    def _directions(self, place: Tensor) -> Tensor:
        return torch.cat([self.grids[0][place // len(self.grids[1])], self.grids[1][place % len(self.grids[1])]], -1)

    def brightest(self, count: int) -> tuple[Tensor, Tensor]:
        """The ``count`` single paths (B, count) whose magnitudes alone match the readings best."""
        b = self.problem.magnitudes * self.problem.weights
        sides = [energy(side).sqrt() for side in self.seen]
        overlap = self._over_grid(sides, b)
        scores = (overlap.square() / self.norms).view(len(b), len(self.grids[0]), -1)
        ridge, rows = scores.max(1)
        columns = (
            (ridge * (ridge >= ridge.roll(1, 1).maximum(ridge.roll(-1, 1)))).topk(min(count, ridge.shape[1])).indices
        )
        place = rows.gather(1, columns) * ridge.shape[1] + columns
        return (overlap / self.norms).gather(1, place).to(self.seen[0].dtype), self._directions(place)

    def best_match(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The gain (B, 1) and direction of the grid path that explains most of a complex ``residual`` (B, M)."""
        overlap = self._over_grid(self.seen, scaled(residual, self.problem.weights).conj()).conj()
        place = (energy(overlap) / self.norms).argmax(1, keepdim=True)
        return overlap.gather(1, place) / self.norms.gather(1, place), self._directions(place)

    def _responses(self, directions: Tensor) -> list[Tensor]:
        parts = directions.tensor_split([len(self.problem.rx.shape)], 2)
        return [phasor(part @ p.T) for part, p in zip(parts, self.places, strict=True)]

    def atoms(self, directions: Tensor) -> Tensor:
        """Each path's samples at unit gain: (B, L, M)."""
        left, right = (apply(r, beams) for r, beams in zip(self._responses(directions), self.beams, strict=True))
        return left * right

    def samples(self, gains: Tensor, directions: Tensor) -> Tensor:
        return (gains[:, None] @ self.atoms(directions))[:, 0]

    def channel(self, gains: Tensor, directions: Tensor) -> Tensor:
        """Flat: (B, Nr * Nt)."""
        left, right = self._responses(directions)
        return ((left * gains[..., None]).mT @ right).flatten(1)

    def error(self, gains: Tensor, directions: Tensor) -> Tensor:
        return (
            ((energy(self.samples(gains, directions)).sqrt() - self.problem.magnitudes) * self.problem.weights)
            .square()
            .sum(1)
        )

    def refined(self, gains: Tensor, directions: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """Levenberg-Marquardt on the magnitudes, and the squared error that is left. A gain of 0 stays 0."""
        b, weights, live = self.problem.magnitudes, self.problem.weights, (gains != 0)[..., None]
        error, damping = self.error(gains, directions), torch.full_like(b[:, :1], 3e-3)
        for _ in range(steps):
            responses = self._responses(directions)
            seen = [apply(r, beams) for r, beams in zip(responses, self.beams, strict=True)]
            atoms = seen[0] * seen[1]
            samples = (gains[:, None] @ atoms)[:, 0]
            turn = with_magnitudes(samples, weights).conj()[:, None]
            atoms, others = atoms * turn * live, [side * turn * gains[..., None] for side in seen[::-1]]
            slopes = [
                -(apply(scaled(r, axis), beams) * other).imag
                for r, p, beams, other in zip(responses, self.places, self.beams, others, strict=True)
                for axis in p.T
            ]
            jacobian = torch.cat([atoms.real, -atoms.imag, *slopes], 1)
            matrix = jacobian @ jacobian.mT
            diagonal = matrix.diagonal(dim1=1, dim2=2)
            diagonal += damping * diagonal + 1e-9 * diagonal.amax(1, keepdim=True)
            step = solve_hermitian(matrix, (jacobian @ (b - energy(samples).sqrt())[..., None])[..., 0]).view(
                len(b), -1, gains.shape[1]
            )
            trial = (
                gains + torch.complex(step[:, 0], step[:, 1]),
                directions + step[:, 2:].mT.clamp(-0.3 / self.sizes, 0.3 / self.sizes),
            )
            better = ((new := self.error(*trial)) < error)[:, None]
            gains, directions = (
                torch.where(better, trial[0], gains),
                torch.where(better[..., None], trial[1], directions),
            )
            error, damping = (
                torch.where(better[:, 0], new, error),
                torch.where(better, damping / 5, damping * 20).clamp_min(1e-5),
            )
        return gains, directions, error
