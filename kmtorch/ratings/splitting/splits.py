"""Dividing ratings into a training part and a held-out part."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.checks import check_integer, check_number, choose
from kmtorch.ratings.codes import looked_up
from kmtorch.ratings.reading import read_ratings
from kmtorch.ratings.repeats import Mask
from kmtorch.ratings.returns import gross
from kmtorch.ratings.splitting.by_time import leave_last_out, rolling, temporal
from kmtorch.ratings.splitting.holding_out import Held, dealt, shuffled_places, within_users
from kmtorch.ratings.table import Ratings


def _as_set(source: Any) -> Ratings:
    return source if isinstance(source, Ratings) else read_ratings(source)


def _drawn(ratings: Ratings, cards: slice, seed: int) -> Mask:
    """Whether each rating's shuffled rank is one of ``cards``."""
    deck = np.zeros(ratings.total, bool)
    deck[cards] = True
    return dealt(ratings, deck, seed)


def _count(ratings: Ratings, fraction: float) -> int:
    return min(round(fraction * ratings.total), ratings.total - 1)


def _random(ratings: Ratings, fraction: float, seed: int) -> Mask:
    return _drawn(ratings, slice(_count(ratings, fraction)), seed)


def _per_user(ratings: Ratings, fraction: float, seed: int) -> Mask:
    def rule(places: NDArray[np.int64], counts: NDArray[np.int64]) -> Mask:
        return places < np.minimum(np.floor(fraction * counts + 0.5), counts - 1)

    return within_users(ratings, [shuffled_places(ratings, seed)], rule)


def _cold(side: str, ratings: Ratings, fraction: float, seed: int) -> Mask:
    """All ratings of a share of the ids, and that share of the other ratings."""
    codes, count = (ratings.items, ratings.n_items) if side == "item" else (ratings.users, ratings.n_users)
    is_cold = np.random.default_rng([seed, 1]).permutation(count) < min(round(fraction * count), count - 1)
    held = looked_up(is_cold, codes)
    with_others = held | _random(ratings, fraction, seed)
    return with_others if ratings.ranks.count(~with_others) else held


COLD_SPLITS = {"cold_items": partial(_cold, "item"), "cold_users": partial(_cold, "user")}
# These divide the events, and then merge each part. The other splits keep a pair's events together.
BY_TIME: dict[str, Callable[[Ratings, float, int], Held]] = {"temporal": temporal, "leave_last_out": leave_last_out}
METHODS: dict[str, Callable[[Ratings, float, int], Mask]] = {
    "random": _random,
    "per_user": _per_user,
    "temporal": lambda *arguments: temporal(*arguments).pairs,
    "leave_last_out": lambda *arguments: leave_last_out(*arguments).pairs,
    **COLD_SPLITS,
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
            The last two divide the events before repeats are merged, so a pair may be in both parts.
            ``"cold_items"`` and ``"cold_users"`` take all ratings of that share of the ids, and that share of the rest.
        fraction: The share to hold out.
        seed: Decides the draw, which does not depend on the order of the rows.

    Example:
        >>> from kmtorch.ratings import planted_ratings, split
        >>> ratings = planted_ratings(users=10, items=10, density=1).ratings
        >>> train, test = split(ratings, "per_user", 0.2)
        >>> len(train), len(test)
        (80, 20)
    """
    ratings = gross(_as_set(ratings)) if method in BY_TIME else _as_set(ratings)
    held = held_by(method, ratings, fraction, seed)
    return held.training_part(ratings), held.held_out_part(ratings)


def held_by(method: str, ratings: Ratings, fraction: float, seed: int) -> Held:
    """What ``split`` holds out."""
    rule = choose("split", method, METHODS)
    check_number("the held-out fraction", fraction, 0, 0.99)
    check_integer("seed", seed)
    return BY_TIME[method](ratings, fraction, seed) if method in BY_TIME else Held(rule(ratings, fraction, seed))


def held_in_fold(ratings: Ratings, folds: int, index: int, seed: int) -> Mask:
    """Whether ``fold`` holds each rating out."""
    check_integer("folds", folds, 2, max(ratings.total, 2))
    check_integer("fold", index, 0, folds - 1)
    return _drawn(ratings, slice(index, None, folds), seed)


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
    held = held_in_fold(ratings, folds, index, seed)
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


def rolling_folds(
    ratings: Ratings | Any, folds: int = 3, fraction: float = 0.1, seed: int = 0
) -> Iterator[tuple[Ratings, Ratings]]:
    """Cross-validation in time. Each fold holds out a window, and trains on all that came before it.

    Args:
        ratings: A rating set with timestamps, or anything that ``read_ratings`` takes.
        folds: How many windows there are. They follow one another, and the last one ends with the last event.
        fraction: The share of the events in each window.
        seed: Divides the ratings that have the very time of a cut-off. In a log they stay together.

    Example:
        >>> from kmtorch.ratings import rolling_folds
        >>> log = {"user": ["ann"] * 10, "item": list("abcdefghij"), "time": list(range(10))}
        >>> [(len(train), test.item_ids) for train, test in rolling_folds(log, 2, 0.2)]
        [(6, ['g', 'h']), (8, ['i', 'j'])]
    """
    ratings = gross(_as_set(ratings))
    check_integer("folds", folds, 1)
    cuts = [rolling(ratings, fraction, folds, index, seed) for index in range(folds)]
    return ((held.training_part(ratings), held.held_out_part(ratings)) for held in cuts)
