"""One non-negative ridge regression for each column of a sparse matrix W, all at once.

Column i minimises w'(G + diag(ridge))w - 2 m'w over the entries that it has. G is met only through products.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.solvers.sparse import SparseRows


class Estimate(NamedTuple):
    """The ``weights`` (entries,), half the ``gradient`` there, and each column's next step ``lengths``."""

    weights: Tensor
    gradient: Tensor
    lengths: Tensor


@dataclass(frozen=True)
class SparseRegression:
    """The regressions of ``width`` columns.

    Attributes:
        moments: The pattern of W, with m as its values.
        ridge: For each entry: (entries,).
        curvature: The diagonal of G plus the ridge, for each entry.
        product: From a matrix of this pattern to G times it, at those entries.
    """

    moments: SparseRows
    width: int
    ridge: Tensor
    curvature: Tensor
    product: Callable[[SparseRows], Tensor]

    def matrix(self, weights: Tensor) -> SparseRows:
        return replace(self.moments, values=weights)

    def start(self, weights: Tensor | None = None) -> Estimate:
        """At these non-negative ``weights``, or at zero."""
        lengths = self.ridge.new_ones(self.width)
        if weights is None:
            return Estimate(torch.zeros_like(self.ridge), -self.moments.values, lengths)
        return Estimate(weights, self._times(weights) - self.moments.values, lengths)

    def step(self, estimate: Estimate) -> Estimate:
        """A projected gradient step of Barzilai and Borwein's length, cut short where the objective would rise."""
        columns = self.moments.columns
        target = estimate.weights - estimate.lengths.index_select(0, columns) * estimate.gradient / self.curvature
        move = target.clamp_min(0) - estimate.weights
        image = self._times(move)
        bend = self._column_sums(move * image).clamp_min(1e-30)
        share = (-self._column_sums(move * estimate.gradient) / bend).clamp(0, 1).index_select(0, columns)
        lengths = self._column_sums(move.square() * self.curvature) / bend
        return Estimate(estimate.weights + share * move, estimate.gradient + share * image, lengths.clamp(1e-4, 1e2))

    def objective(self, estimate: Estimate) -> Tensor:
        """The total over the columns."""
        return estimate.weights @ (estimate.gradient - self.moments.values)

    def _times(self, weights: Tensor) -> Tensor:
        return self.product(self.matrix(weights)) + self.ridge * weights

    def _column_sums(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.width).index_add_(0, self.moments.columns, values)
