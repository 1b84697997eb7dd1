"""Writing a low-rank matrix of probabilities as a Kolmogorov model.

Each user becomes a mixture of a few extreme users, the tastes, whose probabilities of liking an item lie in [0, 1].
Rounded to L levels, a taste is L nested events. All users share one Gram matrix, and so do all items, so no step here
depends on the number of ratings.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from kmtorch.core.batching import chunks
from kmtorch.kolmogorov.learning.settings import FEWEST_TASTES
from kmtorch.solvers.box import descend_in_shared_box
from kmtorch.solvers.decompositions import eigh
from kmtorch.solvers.rounding import round_to_levels
from kmtorch.solvers.simplex.splitting import approach_on_simplex

# Chosen on validation parts of ML-100K, ML-1M and Jester.
_ROUNDS = 6
_STEPS = 10  # For the users, and then for the items, in each round.
_MOMENTUM = 0.7
_RIDGE = 0.01  # Times the variance of the matrix.
_MOST_TASTES = 128
_RATINGS_PER_SQUARED_TASTE = 49

_SHAPING_USERS = 20_000  # Of more users, about so many shape the tastes. A limit on the time, and not tuned.


def tastes_for(ratings: int) -> int:
    """More ratings tell users further apart, and it takes more tastes to surround them all."""
    count = 16 * round(math.sqrt(ratings / _RATINGS_PER_SQUARED_TASTE) / 16)
    return min(max(count, FEWEST_TASTES), _MOST_TASTES)


def fit_tastes(
    left: Tensor,
    right: Tensor,
    user_counts: Tensor,
    item_counts: Tensor,
    tastes: int,
    levels: int,
    generator: torch.Generator,
    start: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Mixtures (users, T) on the simplex and tastes (items, T) on a grid, whose product is near ``left @ right.T``.

    Rows and columns weigh as much as their rating counts. Identical tastes are merged and unused ones dropped, so T
    is at most ``tastes``. The heaviest come first.
    """
    everyone = left
    stride = -(-len(left) // _SHAPING_USERS)
    left, user_counts = left[::stride], user_counts[::stride]
    user_weights, item_weights = ((counts / counts.sum())[:, None] for counts in (user_counts, item_counts))
    item_roots = item_weights.sqrt()
    metric = right.T @ (item_weights * right)
    centred = left - (user_weights * left).sum(0)
    likes = _extreme_users(left, right, user_weights, metric, tastes, generator) if start is None else start
    identity = torch.eye(likes.shape[1], dtype=left.dtype, device=left.device)
    ridge = _RIDGE * (user_weights * (centred @ metric) * centred).sum().clamp_min(1e-4)

    def user_problems(likes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Q, and the map from a row of ``left`` to its w: a matrix and an offset."""
        # Mixtures sum to 1, so each item's mean over the tastes can be taken out of both sides. That is better scaled.
        base = likes.mean(1, keepdim=True)
        weighted = (likes - base).mul_(item_roots)
        Q = weighted.T @ weighted + ridge * identity
        return Q + Q.trace() / len(Q), (item_roots * right).T @ weighted, -(item_roots * base).T @ weighted

    def item_problems(mixtures: Tensor) -> tuple[Tensor, Tensor]:
        weighted = user_weights * mixtures
        return weighted.T @ mixtures + 1e-7 * identity, right @ (left.T @ weighted)

    mixtures, previous = left.new_full((len(left), likes.shape[1]), 1 / likes.shape[1]), None
    for _ in range(_ROUNDS):
        mixtures = _mixtures(left, *user_problems(likes), mixtures, _STEPS)
        S, v = item_problems(mixtures)
        fitted = descend_in_shared_box(S, v, likes, _STEPS)
        likes = fitted if previous is None else previous.lerp_(fitted, 1 + _MOMENTUM).clamp_(0, 1)
        previous = fitted
    likes = round_to_levels(S, fitted, levels)
    if stride > 1:
        mixtures = mixtures.mean(0).expand(len(everyone), -1)
    mixtures = _mixtures(everyone, *user_problems(likes), mixtures, 3 * _STEPS)
    return _tidied(mixtures, likes)


def _mixtures(left: Tensor, Q: Tensor, matrix: Tensor, offset: Tensor, start: Tensor, steps: int) -> Tensor:
    mixtures = start.new_empty(start.shape)
    for chunk in chunks(len(left), 8 * Q[0].nbytes, Q.device):
        mixtures[chunk] = approach_on_simplex(Q, torch.addmm(offset, left[chunk], matrix), start[chunk], steps)
    return mixtures


def _extreme_users(
    left: Tensor, right: Tensor, weights: Tensor, metric: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Cluster the directions in which users leave the mean, and go well beyond each cluster's centre."""
    mean = (weights * left).sum(0)
    values, vectors = eigh(metric)
    points = (left - mean) @ (vectors * values.clamp_min(0).sqrt())
    values, vectors = eigh(points.T @ (weights * points))
    points = points @ vectors * values.clamp_min(1e-12) ** -0.25  # Half whitened, so that weak directions get a taste.
    centres = points[torch.randperm(len(points), generator=generator, device="cpu")[:count].to(left.device)]
    members = left.new_empty(len(left), len(centres))
    for _ in range(10):
        nearest = torch.mm(points, normalize(centres).T, out=members).max(1, keepdim=True).indices
        members.zero_().scatter_(1, nearest, weights)
        centres = members.T @ points
    offsets = members.T @ (left - mean) / members.sum(0).clamp_min(1e-12)[:, None]
    return (right @ (mean + 4 * offsets).T).clamp(0, 1)


def _tidied(mixtures: Tensor, likes: Tensor) -> tuple[Tensor, Tensor]:
    likes, groups = likes.unique(dim=1, return_inverse=True)
    masses = likes.new_zeros(likes.shape[1]).index_add_(0, groups, mixtures.mean(0))
    masses, order = masses.sort(descending=True, stable=True)
    order = order[masses > 0]
    merging = (groups[:, None] == order).to(mixtures)
    # The merged rows are no longer than the old ones, so they can take their memory, which on a large set is much.
    merged = mixtures.view(-1)[: len(mixtures) * len(order)].view(len(mixtures), -1)
    for chunk in chunks(len(mixtures), 2 * mixtures[0].nbytes, mixtures.device):
        merged[chunk] = mixtures[chunk] @ merging
    return merged, likes[:, order].contiguous()
