"""Dividing ratings into a training part and a held-out part."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.checks import check_integer, check_number, choose
from kmtorch.core.errors import InputError
from kmtorch.ratings.dates import in_words
from kmtorch.ratings.reading import read_ratings
from kmtorch.ratings.table import Ratings

Mask = NDArray[np.bool_]


def _as_set(source: Any) -> Ratings:
    return source if isinstance(source, Ratings) else read_ratings(source)


def _shuffled_ranks(ratings: Ratings, seed: int) -> NDArray[np.int64]:
    """A random rank for each rating, which does not depend on the order of the rows."""
    check_integer("seed", seed)
    ranks = np.empty(len(ratings), np.int64)
    order = np.argsort(ratings.users.astype(np.int64) * ratings.n_items + ratings.items)
    ranks[order] = np.random.default_rng(seed).permutation(len(ratings))
    return ranks


def _count(ratings: Ratings, fraction: float) -> int:
    return min(round(fraction * len(ratings)), len(ratings) - 1)


def _random(ratings: Ratings, fraction: float, seed: int) -> Mask:
    return _shuffled_ranks(ratings, seed) < _count(ratings, fraction)


def _per_user(ratings: Ratings, fraction: float, seed: int) -> Mask:
    order = np.lexsort((_shuffled_ranks(ratings, seed), ratings.users))
    counts = np.bincount(ratings.users)
    within = np.empty(len(ratings), np.int64)
    within[order] = np.arange(len(ratings)) - np.repeat(counts.cumsum() - counts, counts)
    return within < np.minimum(np.floor(fraction * counts + 0.5), counts - 1)[ratings.users]


def _times(ratings: Ratings, split: str) -> NDArray[np.float64]:
    if ratings.timestamps is None:
        raise InputError(f"a {split} split needs a timestamp column of numbers or dates; these ratings have none.")
    return ratings.timestamps


def _leave_last_out(ratings: Ratings, fraction: float, seed: int) -> Mask:
    order = np.lexsort((_shuffled_ranks(ratings, seed), _times(ratings, "leave_last_out"), ratings.users))
    counts = np.bincount(ratings.users)
    held = np.zeros(len(ratings), bool)
    held[order[counts.cumsum() - 1][counts > 1]] = True
    return held


def _temporal(ratings: Ratings, fraction: float, seed: int) -> Mask:
    held = np.zeros(len(ratings), bool)
    held[np.lexsort((_shuffled_ranks(ratings, seed), -_times(ratings, "temporal")))[: _count(ratings, fraction)]] = True
    return held


METHODS: dict[str, Callable[[Ratings, float, int], Mask]] = {
    "random": _random,
    "per_user": _per_user,
    "temporal": _temporal,
    "leave_last_out": _leave_last_out,
}


def split(
    ratings: Ratings | Any, method: str = "random", fraction: float = 0.1, seed: int = 0
) -> tuple[Ratings, Ratings]:
    """Divide ratings into a training part, which is never empty, and a held-out part.

    Args:
        ratings: A rating set, or anything that ``read_ratings`` takes.
        method: ``"random"`` draws from all ratings. ``"per_user"`` draws from each user's, and leaves at least one.
            ``"temporal"`` takes the latest, and gives the cut-off in the held-out part's ``summary``.
            ``"leave_last_out"`` takes the latest of each user who has two or more, whatever the fraction.
        fraction: The share to hold out.
        seed: Decides the draw, which does not depend on the order of the rows.

    Example:
        >>> from kmtorch.ratings import planted_ratings, split
        >>> ratings = planted_ratings(users=10, items=10, density=1).ratings
        >>> train, test = split(ratings, "per_user", 0.2)
        >>> len(train), len(test)
        (80, 20)
    """
    rule = choose("split", method, METHODS)
    check_number("the held-out fraction", fraction, 0, 0.99)
    ratings = _as_set(ratings)
    held = rule(ratings, fraction, seed)
    held_out = ratings.select(held)
    if method == "temporal" and len(held_out):
        held_out = replace(held_out, origin=f"from {in_words(_times(held_out, method).min())} on")
    return ratings.select(~held), held_out


def fold(ratings: Ratings | Any, folds: int, index: int, seed: int = 0) -> tuple[Ratings, Ratings]:
    """The training part and the held-out part of one fold of a cross-validation.

    Args:
        ratings: A rating set, or anything that ``read_ratings`` takes.
        folds: How many folds there are.
        index: Which one, counted from 0.
        seed: Decides the folds.

    Example:
        >>> from kmtorch.ratings import fold, planted_ratings
        >>> ratings = planted_ratings(users=10, items=10, density=1).ratings
        >>> [len(part) for part in fold(ratings, 4, 0)]
        [75, 25]
    """
    ratings = _as_set(ratings)
    check_integer("folds", folds, 2, max(len(ratings), 2))
    check_integer("fold", index, 0, folds - 1)
    held = _shuffled_ranks(ratings, seed) % folds == index
    return ratings.select(~held), ratings.select(held)


def k_fold(ratings: Ratings | Any, folds: int = 5, seed: int = 0) -> Iterator[tuple[Ratings, Ratings]]:
    """The training part and the held-out part of each fold in turn. Each rating is held out exactly once.

    Args:
        ratings: A rating set, or anything that ``read_ratings`` takes.
        folds: How many folds there are.
        seed: Decides the folds.

    Example:
        >>> from kmtorch.ratings import k_fold, planted_ratings
        >>> ratings = planted_ratings(users=10, items=10, density=1).ratings
        >>> [len(test) for train, test in k_fold(ratings, 3)]
        [34, 33, 33]
    """
    ratings = _as_set(ratings)
    check_integer("folds", folds, 2, max(len(ratings), 2))
    return (fold(ratings, folds, index, seed) for index in range(folds))
