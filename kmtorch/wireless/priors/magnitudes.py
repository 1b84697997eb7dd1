"""A channel under a learned mixture, from the magnitudes of its samples alone.

Each component is fitted by EM over the missing phases, and the fits are weighed by Laplace's approximation.
"""

import torch
from torch import Tensor

from kmtorch.core.tensors import energy, scaled
from kmtorch.wireless.learned.mixture import Mixture
from kmtorch.wireless.priors.mixtures import Projection, times

# Chosen on DeepMIMO's rays.
_ROUNDS = 16
_FIRST_NOISE = 0.3
_LEAST_NOISE = 1e-3


def from_magnitudes(mixture: Mixture, operator: Tensor, magnitudes: Tensor, weights: Tensor) -> Tensor:
    """Flat channels (B, n), from the ``magnitudes`` (B, M) of an ``operator`` (P, M, n), where ``weights`` are 1."""
    seen = Projection.of(mixture.factors()[None] @ operator.mT[:, None, None])
    count = weights.sum(1).clamp_min(1)[:, None, None, None]
    counted = weights[:, None, None]
    size = ((magnitudes * weights).square().sum(1).clamp_min(1e-30) / count.flatten()).sqrt()
    readings = (magnitudes / size[:, None])[:, None, None]
    floors = mixture.floors[:, None, None] + _LEAST_NOISE

    along = torch.zeros_like(seen.right[..., 0]).expand(len(magnitudes), -1, -1, -1).clone()
    along[..., -1] = seen.values[..., -1].sqrt()  # Each starts along its strongest direction.
    noise = floors + _FIRST_NOISE
    for _ in range(_ROUNDS):
        fitted = times(along, seen.left)
        sizes = energy(fitted).clamp_min(1e-20).sqrt()
        sureness = 2 * readings * sizes / noise
        expected = readings * sureness / (0.5 + (sureness.square() + 2.25).sqrt())  # Times about I1 / I0.
        misfit = (counted * (readings.square() - 2 * expected * sizes + sizes.square())).sum(3, keepdim=True)
        kept = seen.values / (seen.values + noise)
        noise = ((misfit + noise * kept.sum(3, keepdim=True)) / count).maximum(floors)
        projected = times(scaled(fitted, 1 + counted * (expected / sizes - 1)), seen.left.mH)
        along = scaled(projected, seen.values / (seen.values + noise))

    sizes = times(along, seen.left).abs()
    sureness = 2 * readings * sizes / noise
    rician = torch.special.i0e(sureness).log() - (readings - sizes).square() / noise - noise.log()
    costs = energy(along) / seen.values.clamp_min(1e-12) + (seen.values / noise).log1p() / 2
    chances = ((counted * rician).sum((2, 3)) - costs.sum((2, 3)) + mixture.shares.log()).softmax(1)
    coefficients = times(scaled(projected, 1 / (seen.values + noise)), seen.right)
    channels = times(coefficients, mixture.factors()[None])[:, :, 0]
    likeliest = channels.take_along_dim(chances.argmax(1)[:, None, None], 1)
    turns = (channels.conj() * likeliest).sum(2).sgn()
    return scaled((scaled(turns, chances)[:, None] @ channels)[:, 0], size[:, None])
