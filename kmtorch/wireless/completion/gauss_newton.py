"""One Gauss-Newton step on the gains and directions of L paths.

A path is g a(p) a(q)', and its directions p and q have A axes in all. It has 1 + A terms: a(p) a(q)' itself, and the
derivative of that along each axis, over i. Every term is an outer product of one vector from each side. The step takes
the mask as the product of its margins, so that the terms' Gram matrix is the product of one from each side too.

A path's 2 + A real unknowns are both parts of its gain, and then its direction.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.core.tensors import energy, phasor, scaled
from kmtorch.solvers.dense import solve_hermitian
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.completion.elements import Elements
from kmtorch.wireless.completion.problem import Problem
from kmtorch.wireless.priors.newton import normal_equations

# Chosen on simulated channels. A beamwidth is 1 / n along an axis of n elements.
_MISFIT_AS_NOISE = 0.3  # The noise is taken to be at least this share of the misfit.
_GAIN_DAMPING = 1e-4  # Times the number of samples.
_DIRECTION_DAMPING = 0.02  # Times the direction's own curvature.
_DIRECTION_PRECISION = 8  # Of the prior on a step, per squared beamwidth.
_LONGEST_STEP = 0.3  # In beamwidths.


@dataclass(frozen=True)
class PathSlots:
    """L slots for each member, of which those with a path come first.

    Attributes:
        gains: (B, L), zero in an empty slot and for a path that has only just been found.
        directions: (B, L, A), spatial frequencies along the receive and then the transmit axes.
        live: (B, L), whether the slot holds a path.
        powers: (B, L), the variance of the prior on each gain.
    """

    gains: Tensor
    directions: Tensor
    live: Tensor
    powers: Tensor


@dataclass(frozen=True)
class _Side:
    """One array's factor of every term.

    Attributes:
        vectors: (B, K L, N), in K blocks: the responses, then their derivatives along each of this array's axes.
        blocks: For each of the 1 + A terms, the block that it uses.
        slots: L.
    """

    vectors: Tensor
    blocks: list[int]
    slots: int

    def gram(self, weights: Tensor) -> Tensor:
        """The inner products (B, 1 + A, L, 1 + A, L) under the elements' ``weights`` (B, N)."""
        products = scaled(self.vectors, weights[:, None]).conj() @ self.vectors.mT
        by_block = products.unflatten(2, (-1, self.slots)).unflatten(1, (-1, self.slots))
        return by_block[:, self.blocks][:, :, :, self.blocks]

    def by_term(self, rows: Tensor) -> Tensor:
        """``rows`` (B, K L, M), one for each of the vectors, as (B, 1 + A, L, M)."""
        return rows.unflatten(1, (-1, self.slots))[:, self.blocks]


def move_paths(
    problem: Problem, paths: PathSlots, elements: Elements, residual: Tensor, error: Tensor
) -> tuple[PathSlots, Tensor]:
    """The paths after one step, and the ideal arrays' channel (B, Nr, Nt) that they make.

    ``residual`` (B, Nr, Nt) has been projected back through the ``elements``, and ``error`` (B,) was its energy before.
    """
    count = problem.count.clamp_min(1)
    rx_phases = _phase_slopes(problem.rx, count)
    tx_phases = _phase_slopes(problem.tx, count)
    lengths = count.new_tensor(problem.axes)[:, None]
    noise = problem.noise_var.maximum(_MISFIT_AS_NOISE * error / count)

    rx, tx = _sides(paths.directions, rx_phases, tx_phases)
    rx_margin = problem.mask.sum(2) * energy(elements.rx)
    tx_margin = problem.mask.sum(1) * energy(elements.tx) / count[:, None]
    gram = rx.gram(rx_margin) * tx.gram(tx_margin)
    half_projected = tx.by_term(tx.vectors.conj() @ residual.mT)
    overlaps = (rx.by_term(rx.vectors.conj()) * half_projected).sum(3)

    curvature, descent = normal_equations(paths.gains, paths.live, gram, overlaps)
    _regularise(curvature, descent, paths, noise[:, None], count[:, None], lengths)
    step = solve_hermitian(curvature, descent.flatten(1)).view(descent.shape)
    gains = paths.gains + torch.complex(step[:, 0], step[:, 1])
    turns = step[:, 2:].clamp(-_LONGEST_STEP / lengths, _LONGEST_STEP / lengths)
    directions = paths.directions + turns.mT

    rx_responses, tx_responses = _responses(directions, rx_phases, tx_phases)
    ideal = (rx_responses * gains[..., None]).mT @ tx_responses
    return replace(paths, gains=gains, directions=directions), ideal


def _phase_slopes(array: Array, like: Tensor) -> Tensor:
    """Each element's phase per unit of spatial frequency (N, axes), measured from the array's centre."""
    positions = array.positions(like)
    return 2 * math.pi * (positions - positions.mean(0))


def _responses(directions: Tensor, rx_phases: Tensor, tx_phases: Tensor) -> tuple[Tensor, Tensor]:
    """a(p) (B, L, Nr) and a(q) (B, L, Nt)."""
    arrivals, departures = directions.tensor_split([rx_phases.shape[1]], 2)
    return phasor(arrivals @ rx_phases.T), phasor(departures @ tx_phases.T)


def _sides(directions: Tensor, rx_phases: Tensor, tx_phases: Tensor) -> tuple[_Side, _Side]:
    rx_responses, tx_responses = _responses(directions, rx_phases, tx_phases)
    rx_derivatives = [scaled(rx_responses, along) for along in rx_phases.T]
    tx_derivatives = [scaled(tx_responses, along) for along in tx_phases.T]
    # A derivative along one array's axis leaves the other array's response as it is.
    rx_axes = range(1, len(rx_derivatives) + 1)
    tx_axes = range(1, len(tx_derivatives) + 1)
    rx_blocks = [0, *rx_axes, *(0 for _ in tx_axes)]
    tx_blocks = [0, *(0 for _ in rx_axes), *tx_axes]
    slots = directions.shape[1]
    rx = _Side(torch.cat([rx_responses, *rx_derivatives], 1), rx_blocks, slots)
    tx = _Side(torch.cat([tx_responses, *tx_derivatives], 1), tx_blocks, slots)
    return rx, tx


def _regularise(
    curvature: Tensor, descent: Tensor, paths: PathSlots, noise: Tensor, count: Tensor, lengths: Tensor
) -> None:
    """Add the priors and the damping in place. ``noise`` and ``count`` are (B, 1), and the axes' ``lengths`` (A, 1)."""
    diagonal = curvature.diagonal(dim1=1, dim2=2).view(descent.shape)
    ridge = noise / paths.powers.clamp_min(1e-12)
    diagonal[:, :2] += (ridge + _GAIN_DAMPING * count)[:, None]
    descent[:, :2] -= ridge[:, None] * torch.view_as_real(paths.gains).mT
    direction_prior = _DIRECTION_PRECISION * noise[:, None] * lengths.square()
    diagonal[:, 2:] += _DIRECTION_DAMPING * diagonal[:, 2:] + direction_prior
