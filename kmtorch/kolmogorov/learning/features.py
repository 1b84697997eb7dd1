"""What the choice of items to rate says about a user, and the choice of raters about an item."""

import torch
from torch import Tensor

from kmtorch.core.randomness import normal
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.solvers.decompositions import eigh, qr

_FEATURES = 48
_POWER_STEPS = 3


def pattern_features(data: Observations, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """For users and for items: a constant, the log of the rating count, and leading singular vectors.

    The matrix decomposed has a one for each rating, whatever its value, and is scaled to mute the heaviest rows.
    """
    users, items = data.by_user, data.by_item
    count = min(_FEATURES, data.n_users, data.n_items)
    user_scale, item_scale = users.counts[:, None] ** -0.5, (items.counts[:, None] + 5) ** -0.25
    basis = normal(generator, data.n_items, min(count + 8, data.n_items), like=data.like)
    for _ in range(_POWER_STEPS):
        basis = qr(item_scale * items.sums(users.sums(item_scale * basis).mul_(user_scale**2))).Q
    left = users.sums(item_scale * basis).mul_(user_scale)
    energies, rotation = eigh(left.T @ left)
    left = left @ rotation[:, -count:]
    right = item_scale**2 * items.sums(user_scale * left / energies[-count:].clamp_min(1e-4 * energies[-1]).sqrt())
    return _standardised(left, users.counts), _standardised(right, items.counts)


def _standardised(vectors: Tensor, counts: Tensor) -> Tensor:
    def unit(columns: Tensor) -> Tensor:
        centred = columns - columns.mean(0)
        return centred / centred.square().sum(1).mean().sqrt().clamp_min(1e-2)

    return torch.cat([torch.ones_like(counts)[:, None], 0.5 * unit(counts.log1p()[:, None]), unit(vectors)], 1)
