"""Ratings drawn from a known Kolmogorov model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.checks import check_integer, check_number
from kmtorch.ratings.table import Ratings


@dataclass(frozen=True)
class Planted:
    """Ratings, and the Kolmogorov model that they were drawn from.

    Attributes:
        ratings: The rating set.
        theta: Each user's probability of each event: (users, D).
        psi: Each item's events: (items, D).

    Example:
        >>> from kmtorch.ratings import planted_ratings
        >>> planted_ratings(users=10, items=5, dim=3).psi.shape
        (5, 3)
    """

    ratings: Ratings
    theta: NDArray[np.float64]
    psi: NDArray[np.float64]


def planted_ratings(
    *, users: int = 1000, items: int = 300, dim: int = 6, density: float = 0.2, noise: float = 0.3, seed: int = 0
) -> Planted:
    """Draw ratings from a random Kolmogorov model: 1 + 4 theta . psi plus noise, clipped to 1 to 5.

    Args:
        users: How many. Their ids are user1, user2 and so on.
        items: How many. Their ids are item1, item2 and so on.
        dim: The number of events.
        density: The share of all pairs that are rated. Every user and item gets a rating in any case.
        noise: The deviation of the Gaussian noise, in stars.
        seed: Decides the model and the ratings.

    Returns:
        A ``Planted``, with the ``ratings`` and the true ``theta`` and ``psi``.

    Example:
        >>> from kmtorch.ratings import planted_ratings
        >>> len(planted_ratings(users=10, items=5, density=1).ratings)
        50
    """
    check_integer("users", users, 1, 10**7)
    check_integer("items", items, 1, 10**7)
    check_integer("dim", dim, 1, 64)
    check_number("density", density, 0, min(1, 10**8 / (users * items)), positive=True)
    check_number("noise", noise)
    check_integer("seed", seed)
    rng = np.random.default_rng(seed)
    theta = rng.dirichlet(np.full(dim, 0.4), users)
    psi = (rng.random((items, dim)) < 0.55).astype(float)
    drawn = rng.choice(users * items, round(density * users * items), replace=False)
    cover = np.arange(max(users, items))  # Every user and every item gets a rating.
    user, item = np.divmod(np.union1d(drawn, cover % users * items + cover % items), items)
    likes = sum(theta[user, d] * psi[item, d] for d in range(dim))
    values = np.clip(1 + 4 * likes + noise * rng.normal(size=len(user)), 1, 5)
    user_ids, item_ids = [f"user{k + 1}" for k in range(users)], [f"item{k + 1}" for k in range(items)]
    origin = f"synthetic: {dim} planted events, noise {noise:g}"
    ratings = Ratings(
        user.astype(np.int32), item.astype(np.int32), values, user_ids, item_ids, (1.0, 5.0), origin=origin
    )
    return Planted(ratings, theta, psi)
