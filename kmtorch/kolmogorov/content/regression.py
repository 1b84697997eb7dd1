"""Placing users or items that have features alone: a ridge regression from the features to the known ones' factors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.ratings.catalogue.features import Features
from kmtorch.solvers.decompositions import eigh
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.statistics import row_statistics

# Chosen on cold films within a training part of ML-1M.
_RIDGES = (10.0, 40.0, 160.0)  # In rows of average weight. The best on a fifth of the known rows is taken.
_STEPS, _PAIR_STEPS = 15, 15
_TEXT_VALUE = 0.25  # A word says less than a tag, so it is shrunk more.
_DIRECTIONS = 64
_CROSS_VALUE = 0.3
_MOST_CROSSED, _MOST_CROSSED_EACH = 64, 16

_MOST_ROWS = 10_000  # Evenly spaced known ones. A limit on time and memory.


def predicted_factors(
    features: Features, factors: Tensor, counts: Tensor, others: Tensor, partners: SparseRows | None = None
) -> Tensor:
    """What the features say of every row's ``factors`` (rows, K), as learned from the rows whose count is not 0.

    Errors are judged by their products with the ``others`` (N, K).
    Those who rate an item are not average users, and like it more than its features say. With each row's ``partners``
    among the others, the regression goes on to fit the predictions of the pairs that occur.
    """
    known = counts.nonzero()[:, 0]
    known = known[:: 1 + len(known) // _MOST_ROWS]
    table, width = _design(features, known, factors)
    inputs = table.picked(known)
    weights = counts[known, None].to(factors)
    weights = weights / weights.mean()
    mean = weights.T @ factors[known] / len(known)
    whole = _Regression(inputs, factors[known] - mean, weights, width, _RIDGES[0])
    metric = others.T @ others / len(others)

    is_held = (torch.arange(len(known), device=known.device) % 5 == 4)[:, None]
    errors = []
    for ridge in _RIDGES:
        misses = _times(inputs, replace(whole, weights=weights * ~is_held, ridge=ridge).slopes()) - whole.targets
        errors.append((weights * is_held * (misses @ metric) * misses).sum())
    whole = replace(whole, ridge=_RIDGES[int(torch.stack(errors).argmin())])
    slopes = whole.slopes()
    if partners is not None:
        slopes = whole.slopes_for_pairs(slopes, partners.picked(known), others)
    return _times(table, slopes) + mean


def _design(features: Features, known: Tensor, like: Tensor) -> tuple[SparseRows, int]:
    """The inputs of all rows, and their number of columns."""
    rows = features.rows
    is_text = known.new_tensor([column.kind == "text" for column in features.columns])[features.column_of] > 0
    table = replace(rows, values=(rows.values * torch.where(is_text, _TEXT_VALUE, 1.0)[rows.columns]).to(like))
    table, width = _with_crosses(table, features)
    # In all but a tiny set, a feature of one known row tells nothing. Such features take no memory.
    is_used = table.picked(known).columns.bincount(minlength=width) > (len(known) > 20)
    table = table.kept(is_used[table.columns])
    table = replace(table, columns=(is_used.cumsum(0).int() - 1)[table.columns])
    return table, int(is_used.sum())


def _with_crosses(table: SparseRows, features: Features) -> tuple[SparseRows, int]:
    """With a column for each pair of the commonest features, since an old horror film is no sum of its parts."""
    n_features = len(features.names)
    holders = table.columns[table.values > _TEXT_VALUE].bincount(minlength=n_features)
    common = holders.topk(min(_MOST_CROSSED, n_features)).indices
    places = common.new_full((n_features,), -1).index_copy_(0, common, torch.arange(len(common), device=common.device))
    is_crossed = (places >= 0) & (holders > 0) & (holders < len(table))
    crossed = table.kept(is_crossed[table.columns])
    crossed = crossed.kept((crossed.counts <= _MOST_CROSSED_EACH)[crossed.owners()])
    owners, codes = crossed.owners().long(), places[crossed.columns]
    first, second = crossed.places(owners)
    is_pair = codes[first] < codes[second]
    first, second = first[is_pair], second[is_pair]
    columns = n_features + codes[first] * len(common) + codes[second]
    values = _CROSS_VALUE * crossed.values[first] * crossed.values[second]
    return table.merged(owners[first].int(), columns.int(), values, len(table)), n_features + len(common) ** 2


def _times(inputs: SparseRows, slopes: Tensor) -> Tensor:
    """The last row of the ``slopes`` is the intercept."""
    return inputs.sums(slopes, inputs.values) + slopes[-1]


@dataclass(frozen=True)
class _Regression:
    """From the ``inputs`` (rows, ``width``) to the ``targets`` (rows, K), with ``weights`` (rows, 1)."""

    inputs: SparseRows
    targets: Tensor
    weights: Tensor
    width: int
    ridge: float

    @cached_property
    def _by_feature(self) -> SparseRows:
        return self.inputs.transposed(self.width)

    @cached_property
    def _ridges(self) -> Tensor:
        return pad(self.weights.new_full((self.width, 1), self.ridge), (0, 0, 0, 1))

    @cached_property
    def _diagonal(self) -> Tensor:
        squares = self._by_feature.sums(self.weights, self._by_feature.values.square())
        return torch.cat([squares, self.weights.sum(0, keepdim=True)]) + self._ridges

    def _projected(self, rows: Tensor) -> Tensor:
        """X' diag(weights) ``rows``, where X ends with a column of ones."""
        weighted = self.weights * rows
        return torch.cat([self._by_feature.sums(weighted, self._by_feature.values), weighted.sum(0, keepdim=True)])

    def slopes(self) -> Tensor:
        """Those that fit the targets: (width + 1, K)."""

        def product(slopes: Tensor) -> Tensor:
            return self._projected(_times(self.inputs, slopes)) + self._ridges * slopes

        return _conjugate_gradients(product, self._projected(self.targets), lambda rows: rows / self._diagonal, _STEPS)

    def slopes_for_pairs(self, start: Tensor, partners: SparseRows, others: Tensor) -> Tensor:
        """From ``start`` on, those that fit the targets' products with each row's ``partners`` among the ``others``.

        Only the directions in which the others vary most are changed, so that each row's Gram matrix is small.
        """
        values, vectors = eigh((others.T @ others).double() / len(others))
        values, vectors = values[-_DIRECTIONS:].clamp_min(1e-6 * values[-1]), vectors[:, -_DIRECTIONS:]
        whitening, colouring = ((vectors * values**power).to(others) for power in (-0.5, 0.5))
        ones = replace(partners, values=others.new_ones(len(partners.columns)))
        grams = others.new_empty(len(partners), len(values), len(values))
        for chunk, M, _ in row_statistics(ones, others @ whitening):
            grams[chunk] = M / ones.counts[chunk, None, None]

        def gradient(rows: Tensor, slopes: Tensor) -> Tensor:
            return self._projected((rows[:, None] @ grams)[:, 0]) + self._ridges * slopes

        change = _conjugate_gradients(
            lambda slopes: gradient(_times(self.inputs, slopes), slopes),
            -gradient((_times(self.inputs, start) - self.targets) @ colouring, start @ colouring),
            lambda rows: rows / self._diagonal,
            _PAIR_STEPS,
        )
        return start + change @ whitening.T


def _conjugate_gradients(
    product: Callable[[Tensor], Tensor], right: Tensor, precondition: Callable[[Tensor], Tensor], steps: int
) -> Tensor:
    """So many ``steps`` from zero towards the solution of ``product(x) = right``."""
    solution, residual, direction = torch.zeros_like(right), right.clone(), precondition(right)
    size = (residual * direction).sum()
    for _ in range(steps):
        image = product(direction)
        length = size / (direction * image).sum().clamp_min(1e-30)
        solution += length * direction
        residual -= length * image
        scaled = precondition(residual)
        size, earlier = (residual * scaled).sum(), size
        direction = scaled + size / earlier.clamp_min(1e-30) * direction
    return solution
