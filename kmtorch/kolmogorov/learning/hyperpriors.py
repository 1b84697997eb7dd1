"""Sampling the prior of one side's rows: a Gaussian around a linear function of their features."""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.solvers.decompositions import eigh

# Weak hyperpriors, for ratings standardised to unit variance.
PRIOR_RIDGE = 5.0
_PRIOR_VARIANCE = 0.2


class Prior(NamedTuple):
    """The rows' ``precision`` (D, D), and the ``ridge`` of the regression for their means.

    ``pulls`` (rows, D) is each row's mean times the precision.
    """

    pulls: Tensor
    precision: Tensor
    ridge: Tensor


class PriorSampler:
    """Draws the prior of rows of ``width`` numbers, whose ``features`` are (rows, F)."""

    def __init__(self, features: Tensor, width: int) -> None:
        count, inputs = features.shape
        # In the basis of their own eigenvectors, the features' Gram matrix is diagonal whatever the ridge.
        energies, basis = eigh((features.T @ features).double())
        self._energies = energies.clamp_min(0).to(features.dtype)[:, None]
        self._basis = basis.to(features.dtype)
        self._features = features @ self._basis
        self._least_scatter = _PRIOR_VARIANCE * width * torch.eye(width, dtype=torch.float64, device=features.device)
        self.noise_shapes = [(inputs, width), (width, width)]

        # By Wilson and Hilferty, a chi-squared variable is very nearly (offset + slope z)^3 for a standard normal z.
        freedom = count + inputs + width - torch.arange(width, dtype=features.dtype, device=features.device)
        variance = 2 / (9 * freedom)
        self._offsets = freedom ** (1 / 3) * (1 - variance)
        self._slopes = freedom ** (1 / 3) * variance.sqrt()

    def draw(
        self, rows: Tensor, precision: Tensor, ridge: Tensor, weight_noise: Tensor, wishart_noise: Tensor
    ) -> Prior:
        """The next prior of ``rows``, from the last one's ``precision`` and ``ridge``. The noise is standard normal."""
        # The weights, from their matrix-normal posterior. The noise is turned too, since a basis is not unique.
        certainty = self._energies + ridge
        root = torch.linalg.cholesky_ex(precision).L
        spread = torch.linalg.solve_triangular(root, self._basis.T @ weight_noise, upper=False, left=False)
        overlaps = self._features.T @ rows
        weights = torch.addcmul(overlaps, spread, certainty.sqrt()).div_(certainty)

        # The precision, from its Wishart posterior. The scatter about the means is expanded, to spare forming them.
        weight_scatter = weights.T @ weights
        half = weights.T @ torch.addcmul(overlaps, certainty, weights, value=-0.5)
        scatter = rows.T @ rows - half - half.T + self._least_scatter
        root = torch.linalg.cholesky_ex(scatter).L.to(rows.dtype)
        half = torch.linalg.solve_triangular(root.T, self._bartlett_factor(wishart_noise), upper=True)
        precision = half @ half.T

        ridge = (weights.numel() + 1) / (weight_scatter.flatten() @ precision.flatten() + 1 / PRIOR_RIDGE)
        return Prior(self._features @ (weights @ precision), precision, ridge)

    def _bartlett_factor(self, noise: Tensor) -> Tensor:
        """A triangle A for which A A' is Wishart. It takes D^2 random numbers, and not D for each row."""
        factor = noise.tril()
        torch.addcmul(self._offsets, self._slopes, noise.diagonal(), out=factor.diagonal()).clamp_min_(0.1).pow_(1.5)
        return factor
