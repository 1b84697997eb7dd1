"""Ratings drawn from a known Kolmogorov model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.checks import check_integer, check_number
from kmtorch.ratings.table import Ratings

_FIRST_DAY = 1_704_067_200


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


def planted_orders(customers: int = 1000, items: int = 200, days: int = 90, seed: int = 0) -> dict[str, NDArray[Any]]:
    """A generated shop's order lines, as columns: customer, item, quantity, and time in seconds since 1970.

    Each customer mostly buys from one of eight departments and comes back for some items. Each item has a season.

    Args:
        customers: How many there are. Each orders about once in ten days.
        items: How many there are.
        days: The length of the log, which starts on 1 January 2024.
        seed: Decides every random number.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_orders
        >>> kmtorch.read_ratings(planted_orders(50, 20, 30)).feedback
        'implicit'
    """
    for name, count in (("customers", customers), ("items", items), ("days", days)):
        check_integer(name, count, 1, 10_000)
    check_integer("seed", seed)
    rng = np.random.default_rng(seed)
    own_department = np.arange(customers)[:, None] % 8 == np.arange(items) % 8
    appetites = rng.lognormal(0, 0.7, items) * np.where(own_department, 1, 0.04)
    peaks = rng.uniform(0, days, items)
    lines = []
    for day in range(days):
        season = 0.2 + np.exp(-(((day - peaks) / (0.2 * days)) ** 2))
        for customer in rng.permutation(customers)[: 1 + customers // 10]:
            chances = appetites[customer] * season
            basket = rng.choice(items, min(int(rng.integers(1, 5)), items), replace=False, p=chances / chances.sum())
            appetites[customer, basket] *= 1.5
            time = _FIRST_DAY + 86_400 * day + rng.integers(8 * 3600, 20 * 3600)
            lines += [(time, customer + 1, item + 1, rng.geometric(0.7)) for item in basket]
    times, buyers, bought, quantities = np.array(sorted(lines)).T
    names = {"customer": np.char.add("customer", buyers.astype(str)), "item": np.char.add("item", bought.astype(str))}
    return names | {"quantity": quantities, "time": times}
