"""The responses of elements at given positions, and beams that are fitted to a list of responses."""

import math

import torch
from torch import Tensor

from kmtorch.core.tensors import energy, eye_like, phasor

_DIRECTIONS_PER_ELEMENT = 64
_DIRECTION_RANGE = (1024, 4096)

# Chosen on the Talon's responses and on a circle.
_FITS = 20
_RIDGE = 0.01  # Times the mean eigenvalue. It keeps a beam from using what the array hardly radiates.


def responses_at(positions: Tensor) -> tuple[Tensor, Tensor]:
    """Directions (G, 3) all over the sphere, and the responses (G, N) of isotropic elements at ``positions`` (N, 3).

    They are ordered so that every run of them is a compact sector, as the array sees it.
    """
    count = min(max(_DIRECTIONS_PER_ELEMENT * len(positions), _DIRECTION_RANGE[0]), _DIRECTION_RANGE[1])
    steps = torch.arange(count, dtype=positions.dtype, device=positions.device)
    height = 1 - (2 * steps + 1) / count
    turn = math.pi * (3 - math.sqrt(5)) * steps  # Fibonacci's spiral.
    radius = (1 - height.square()).sqrt()
    directions = torch.stack([radius * turn.cos(), radius * turn.sin(), height], 1)
    delays = directions @ (positions - positions.mean(0)).T
    order = _by_halves(delays, steps.long(), max(count // (4 * len(positions)), 2))
    return directions[order], phasor(2 * math.pi * delays[order])


def _by_halves(points: Tensor, rows: Tensor, smallest: int) -> Tensor:
    """The ``rows`` in the order of a tree that halves the ``points`` across their longest extent."""
    centred = points[rows] - points[rows].mean(0)
    along = centred @ centred[centred.norm(dim=1).argmax()]
    rows = rows[along.argsort(stable=True)]
    if len(rows) <= smallest:
        return rows
    return torch.cat([_by_halves(points, half, smallest) for half in rows.tensor_split(2)])


def fitted_beams(responses: Tensor, width: int) -> Tensor:
    """Unit-norm beams (N, N). Beam k serves the ``responses`` (G, N) in the k-th of N runs and the next ``width`` - 1.

    A narrow beam gathers the most power from its run. A wide one is fitted to be flat inside and silent outside.
    """
    count, size = responses.shape
    units = responses * energy(responses, 1).clamp_min(1e-30).rsqrt()[:, None]
    runs = (torch.arange(count, device=units.device) + 0.5) * size / count
    firsts = torch.arange(size, device=units.device)[:, None]
    inside = ((runs - firsts) % size < width).to(units.dtype)
    middles = ((firsts[:, 0] + width / 2) % size * count / size).long()
    gram = units.T @ units.conj()
    whitening = torch.linalg.inv(gram + _RIDGE * count / size * eye_like(gram))
    beams = units[middles]
    for _ in range(_FITS):
        patterns = (beams @ units.mH) * inside
        beams = patterns @ units if width == 1 else patterns.sgn() @ units @ whitening.T
        beams = beams * energy(beams, 1).clamp_min(1e-30).rsqrt()[:, None]
    return torch.where(energy(beams, 1)[:, None] > 0.5, beams, units[middles])


def spherical_cycles(plane: Tensor, squares: Tensor, nearness: Tensor) -> Tensor:
    """By how many wavelengths each element is nearer to a source than the array's centre is.

    ``plane`` is that figure for a plane wave from the same direction. ``squares`` are the elements' squared distances
    from the centre, and ``nearness`` is 1 over the source's distance, both in wavelengths. It may be 0.
    """
    distances = (1 + nearness * (nearness * squares - 2 * plane)).clamp_min(1e-2).sqrt()
    return (2 * plane - nearness * squares) / (1 + distances)
