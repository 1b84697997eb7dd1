"""Dividing ratings into a training part and a held-out part."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.checks import check_integer, check_number, choose
from kmtorch.core.errors import InputError
from kmtorch.ratings.dates import in_words
from kmtorch.ratings.ordering import runs_of_users, stable_order
from kmtorch.ratings.reading import read_ratings
from kmtorch.ratings.table import Ratings

Mask = NDArray[np.bool_]


def _as_set(source: Any) -> Ratings:
    return source if isinstance(source, Ratings) else read_ratings(source)


def _dealt(ratings: Ratings, deck: NDArray[Any], seed: int) -> NDArray[Any]:
    """Shuffle the ``deck``, which has a card for each rating of all peers, and deal it in the order of the pairs.

    A rating's card so depends neither on the order of the rows nor on which peer holds it.
    """
    check_integer("seed", seed)
    np.random.default_rng(seed).shuffle(deck)
    top = ratings.peers.before(len(ratings))
    cards = np.empty(len(ratings), deck.dtype)
    for rows, keys in runs_of_users(ratings):
        cards[rows[stable_order(keys)]] = deck[top : top + len(rows)]
        top += len(rows)
    return cards


def _shuffled_ranks(ratings: Ratings, seed: int) -> NDArray[np.int32]:
    return _dealt(ratings, np.arange(ratings.total, dtype=np.int32), seed)


def _drawn(ratings: Ratings, ranks: slice, seed: int) -> Mask:
    """Whether each rating's shuffled rank is one of ``ranks``."""
    deck = np.zeros(ratings.total, bool)
    deck[ranks] = True
    return _dealt(ratings, deck, seed)


def _count(ratings: Ratings, fraction: float) -> int:
    return min(round(fraction * ratings.total), ratings.total - 1)


def _random(ratings: Ratings, fraction: float, seed: int) -> Mask:
    return _drawn(ratings, slice(_count(ratings, fraction)), seed)


def _within_users(ratings: Ratings, keys: list[NDArray[Any]], rule: Callable[[Any, Any], Mask]) -> Mask:
    """``rule`` takes each rating's place among its user's, by the last of the ``keys`` first, and their number."""
    held = np.zeros(len(ratings), bool)
    for rows, _ in runs_of_users(ratings):
        users = ratings.users[rows]
        order = np.lexsort([*(key[rows] for key in keys), users])
        counts = np.bincount(users - users.min())
        places = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)
        held[rows[order]] = rule(places, np.repeat(counts, counts))
    return held


def _per_user(ratings: Ratings, fraction: float, seed: int) -> Mask:
    def rule(places: NDArray[np.int64], counts: NDArray[np.int64]) -> Mask:
        return places < np.minimum(np.floor(fraction * counts + 0.5), counts - 1)

    return _within_users(ratings, [_shuffled_ranks(ratings, seed)], rule)


def _times(ratings: Ratings, split: str) -> NDArray[np.float64]:
    if ratings.timestamps is None:
        raise InputError(f"a {split} split needs a timestamp column of numbers or dates; these ratings have none.")
    return ratings.timestamps


def _leave_last_out(ratings: Ratings, fraction: float, seed: int) -> Mask:
    keys: list[NDArray[Any]] = [_shuffled_ranks(ratings, seed), _times(ratings, "leave_last_out")]
    return _within_users(ratings, keys, lambda places, counts: (places == counts - 1) & (counts > 1))


def _temporal(ratings: Ratings, fraction: float, seed: int) -> Mask:
    times, count, peers = _times(ratings, "temporal"), _count(ratings, fraction), ratings.peers
    if count == 0:
        return np.zeros(len(ratings), bool)
    (cut_off,) = peers.ranked(times, ratings.total - count)
    held = times > cut_off
    tied = times == cut_off
    ranks = _shuffled_ranks(ratings, seed)[tied]
    (last_rank,) = peers.ranked(ranks, count - peers.count(held) - 1)
    held[tied] = ranks <= last_rank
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
    ratings = _as_set(ratings)
    held = held_by(method, ratings, fraction, seed)
    return ratings.select(~held), held_part(ratings, held, method)


def held_by(method: str, ratings: Ratings, fraction: float, seed: int) -> Mask:
    """Whether ``split`` holds each rating out."""
    rule = choose("split", method, METHODS)
    check_number("the held-out fraction", fraction, 0, 0.99)
    return rule(ratings, fraction, seed)


def held_part(ratings: Ratings, held: Mask, method: str) -> Ratings:
    held_out = ratings.select(held)
    if method != "temporal" or not held_out.total:
        return held_out
    return replace(held_out, origin=f"from {in_words(ratings.peers.span(_times(held_out, method))[0])} on")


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
