"""The regressions on implicit feedback behind the ranking model. Training and folding in both solve them.

x_ui is the strength of user u's interaction with item i, and 0 for a pair not seen. An item's score is

    sum_j x_uj W_ji + TASTE_SHARE * p_u . q_i,

with W, p and q non-negative. The links W and the shared tastes are each fitted to x on their own, over all pairs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.solvers.box import descend_in_box
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import normal_product, strongest_products
from kmtorch.solvers.sparse_regression import SparseRegression
from kmtorch.solvers.statistics import row_statistics

# All of these were chosen for NDCG@10 on validation parts of the training sets of seven public data sets at once:
# ML-100K, ML-1M, ml-latest-small, MovieTweetings, Last.fm, and Steam's purchases and hours.
TASTE_SHARE = 0.1
CONFIDENCE = 6.0  # For the tastes, a pair that was seen weighs this much more than the others.
_ACTIVITY_POWER = -0.42  # Each pair of a busy user, or of a popular item, counts for less.
_TASTE_RIDGE = 25.0  # For a row with 30 interactions. It grows with the root of their number.
_CANDIDATE_POWER = -0.45  # Of a target's popularity, in choosing an item's links. -0.5 would be the cosine.
_LINK_RIDGE = 60.0  # For a target of average popularity.
_TARGET_POWER = 0.3
_DROPOUT = 2.0  # A ridge in proportion to the source's popularity, as dropping inputs at random would give.
_TWIN_POWER = 2.5  # Items with nearly the same audience, such as the parts of a bundle, are hardly shrunk.
_TWIN_SHRINKAGE = 3.0  # Users added to each item, so that two rare ones do not look like twins.

POPULARITY_MASS = 1e-4  # Every user has a little of the last taste, so that none is left without any.
_CEILING = 1024.0  # Far above any factor. Scaled by it, the unit box is the non-negative orthant.
_SOURCES = 64  # The most items that lead to one that is folded in.
_LINK_STEPS = 8
_REFITTING_STEPS = 2  # More steps were worse on the nightly updates of Online Retail in October 2011.
_FOLDING_SWEEPS = 30

# row_statistics with its rows given: from factors, prior, strength and affine to chunks of matrices and vectors.
Statistics = Callable[[Tensor, Tensor, None, Tensor], Iterator[tuple[slice, Tensor, Tensor]]]


def activity_weights(counts: Tensor) -> Tensor:
    """The weight of each row, from its number of interactions. The mean over all interactions is 1."""
    weights = counts.clamp_min(1) ** _ACTIVITY_POWER
    return weights * (counts.sum() / (weights @ counts).clamp_min(1e-9))


def taste_ridge(counts: Tensor) -> Tensor:
    return _TASTE_RIDGE * ((counts + 1) / 30).sqrt()


@dataclass(frozen=True)
class PairProblems:
    """Each row's least squares p'Mp - 2b'p over all its pairs, seen and unseen, as in iALS.

    The unseen pairs need no visit: all rows share their Gram matrix.
    """

    table: Tensor
    prior: Tensor
    affine: Tensor

    @classmethod
    def of(cls, fixed: Tensor, weights: Tensor, confidence: float) -> "PairProblems":
        """Column i has the factors ``fixed[i]`` and the weight ``weights[i]``, times 1 + ``confidence`` if seen."""
        shared = fixed.T @ (weights[:, None] * fixed)
        roots = (confidence * weights).sqrt()
        affine = pad(((1 + confidence) * weights / roots)[:, None], (0, 1))
        return cls(roots[:, None] * fixed, pad(shared, (0, 0, 0, 1)), affine)

    @classmethod
    def for_tastes(cls, fixed: Tensor, counts: Tensor) -> "PairProblems":
        """The problems of the shared tastes, given the other side's factors and its ``counts`` of interactions."""
        return cls.of(fixed, activity_weights(counts.to(fixed)), CONFIDENCE)

    def chunks(self, statistics: Statistics, ridge: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Chunks of rows, with their M (B, K, K) and b (B, K)."""
        for chunk, M, b in statistics(self.table, self.prior, None, self.affine):
            M.diagonal(dim1=1, dim2=2).add_(ridge[chunk, None])
            yield chunk, M, b

    def tastes_for(self, histories: SparseRows, start: Tensor | None = None, sweeps: int = _FOLDING_SWEEPS) -> Tensor:
        """The non-negative factors (B, K) of rows with these ``histories``, from zero or from a ``start``."""
        factors = self.table.new_zeros(len(histories), self.table.shape[1]) if start is None else start.clone()
        if factors.numel() == 0:
            return factors
        for chunk, M, b in self.chunks(partial(row_statistics, histories), taste_ridge(histories.counts)):
            factors[chunk] = solve_non_negative(M, b, factors[chunk], sweeps)
        return factors


def solve_non_negative(M: Tensor, b: Tensor, start: Tensor, sweeps: int) -> Tensor:
    """Coordinate descent on p'Mp - 2b'p over p >= 0."""
    return _CEILING * descend_in_box(M, b / _CEILING, start / _CEILING, sweeps=sweeps)


def energies(by_item: SparseRows, user_weights: Tensor) -> Tensor:
    """The diagonal of the items' Gram matrix X' diag(``user_weights``) X: (items,)."""
    parts = [part.sums(user_weights[:, None], part.values.square()) for _, part in by_item.pieces(user_weights.device)]
    return torch.cat(parts)[:, 0]


def weighed(by_user: SparseRows, user_weights: Tensor) -> SparseRows:
    """diag(``user_weights``) X."""
    return replace(by_user, values=user_weights.index_select(0, by_user.owners()).mul_(by_user.values))


def candidate_scales(energy: Tensor) -> Tensor:
    """What an entry of the Gram matrix is multiplied by, in each column, when the strongest are chosen as links."""
    return (energy + 1) ** _CANDIDATE_POWER


def as_pattern(best: Tensor, scores: Tensor, scales: Tensor) -> SparseRows:
    """The result of ``strongest_products`` as rows, with the Gram matrix's own entries."""
    found = SparseRows.of_best(best, scores)
    return replace(found, values=found.values / scales[found.columns])


def gram_entries(pattern: SparseRows, product: Callable[[SparseRows], Tensor]) -> SparseRows:
    """The Gram matrix at the entries of ``pattern``, which has no diagonal: its ``product`` with the identity."""
    diagonal = torch.arange(len(pattern), dtype=torch.int32, device=pattern.columns.device)
    rows, columns = torch.cat([pattern.owners(), diagonal]), torch.cat([pattern.columns, diagonal])
    identity = SparseRows.from_entries(rows, columns, (rows == columns).to(pattern.values), len(pattern))
    return replace(identity, values=product(identity)).kept(identity.values == 0)


def link_regression(moments: SparseRows, energy: Tensor, product: Callable[[SparseRows], Tensor]) -> SparseRegression:
    """Predicting each item from those linked to it. ``moments`` holds the Gram matrix's entries at the links."""
    sources = energy.index_select(0, moments.owners())
    targets = energy.index_select(0, moments.columns)
    cosines = moments.values / ((sources + _TWIN_SHRINKAGE) * (targets + _TWIN_SHRINKAGE)).sqrt()
    ridge = _LINK_RIDGE * (targets / energy.mean()) ** _TARGET_POWER + _DROPOUT * sources
    ridge = ridge * (1 - cosines).clamp_min(0) ** _TWIN_POWER
    return SparseRegression(moments, len(energy), ridge, sources + ridge, product)


def links_to(new: Tensor, by_user: SparseRows, by_item: SparseRows, sources: Tensor) -> SparseRows:
    """Weights (items x items) that regress each ``new`` item on the flagged ``sources`` that its users have most."""
    n_items = len(by_item)
    user_weights = activity_weights(by_user.counts)
    energy = energies(by_item, user_weights)
    scales = candidate_scales(energy) * sources
    best, scores = strongest_products(by_item, new, weighed(by_user, user_weights), scales, _SOURCES)
    chosen = as_pattern(best, scores, scales)
    moments = SparseRows.from_entries(chosen.columns, new[chosen.owners()].int(), chosen.values, n_items)
    regression = link_regression(moments, energy, partial(normal_product, by_user, user_weights, width=n_items))
    estimate = regression.start()
    for _ in range(_LINK_STEPS):
        estimate = regression.step(estimate)
    return regression.matrix(estimate.weights)


def refitted_links(
    links: SparseRows, sources: Tensor, by_user: SparseRows, by_item: SparseRows, count: int
) -> SparseRows:
    """The ``links``, with ``count`` chosen and fitted anew for each of these ``sources``. The others are held."""
    n_items = len(links)
    user_weights = activity_weights(by_user.counts)
    product = partial(normal_product, by_user, user_weights, width=n_items)
    energy = energies(by_item, user_weights)
    scales = candidate_scales(energy)
    chosen = as_pattern(*strongest_products(by_item, sources, weighed(by_user, user_weights), scales, count), scales)
    moments = SparseRows.from_entries(sources[chosen.owners()].int(), chosen.columns, chosen.values, n_items)

    is_source = torch.zeros(n_items, dtype=torch.bool, device=sources.device).index_fill_(0, sources, True)
    held = links.kept(~is_source.index_select(0, links.owners()) & (links.values > 0))
    rows, columns = torch.cat([held.owners(), moments.owners()]), torch.cat([held.columns, moments.columns])
    joined = SparseRows.from_entries(rows, columns, pad(held.values, (0, len(moments.values))), n_items)
    places = is_source.index_select(0, joined.owners()).nonzero()[:, 0]

    # The new links explain what the held ones leave.
    remainder = replace(moments, values=moments.values - product(joined)[places])
    regression = replace(link_regression(moments, energy, product), moments=remainder)
    estimate = regression.start()
    for _ in range(_REFITTING_STEPS):
        estimate = regression.step(estimate)
    return replace(joined, values=joined.values.index_copy(0, places, estimate.weights))


def on_grid(values: Tensor, levels: int) -> Tensor:
    """The nearest multiples of 1 / ``levels`` from 0 to 1."""
    return (values * levels).round().clamp(0, levels) / levels


def rounded_links(weights: SparseRows, levels: int) -> tuple[SparseRows, Tensor]:
    """Each item's links as shares of its strongest, and the weight of that one (items,)."""
    owners = weights.owners().long()
    scales = weights.values.new_zeros(len(weights)).scatter_reduce_(0, owners, weights.values, "amax")
    shares = on_grid(weights.values / scales[owners].clamp_min(1e-30), levels)
    return replace(weights, values=shares).kept(shares > 0), scales


@dataclass(frozen=True)
class Mixtures:
    """Users' ``masses`` (users, K) on the shared tastes, and the ``totals`` (users,) of all their weights."""

    masses: Tensor
    totals: Tensor

    @classmethod
    def of(cls, factors: Tensor, interactions: SparseRows, taste_scales: Tensor, link_scales: Tensor) -> "Mixtures":
        """From the users' p (users, K - 1) and their interactions. The last taste is popularity."""
        weights = pad(TASTE_SHARE * factors * taste_scales[:-1], (0, 1), value=POPULARITY_MASS)
        linked = [part.sums(link_scales[:, None], part.values) for _, part in interactions.pieces(factors.device)]
        totals = weights.sum(1) + torch.cat(linked)[:, 0]
        return cls(weights / totals[:, None], totals)

    def with_totals(self, totals: Tensor) -> "Mixtures":
        """The same weights, divided by other totals."""
        return Mixtures(self.masses * (self.totals / totals)[:, None], totals)

    def factors(self, taste_scales: Tensor) -> Tensor:
        """The p that ``of`` was given."""
        return self.masses[:, :-1] * self.totals[:, None] / (TASTE_SHARE * taste_scales[:-1])
