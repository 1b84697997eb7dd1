"""What a split holds out, and the shuffles from which the splits draw."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.checks import check_integer
from kmtorch.ratings.ordering import runs_of_users, stable_order
from kmtorch.ratings.repeats import Mask
from kmtorch.ratings.table import Ratings


@dataclass(frozen=True)
class Held:
    """What a split holds out.

    Attributes:
        pairs: Whether each pair has a held-out event.
        events: Whether each event of the set's ``repeats`` is held out. None means that pairs go whole.
        note: The cut-off in words, if there is one.
        beyond: What comes after the held-out part, and is in neither part.
    """

    pairs: Mask
    events: Mask | None = None
    note: str = ""
    beyond: "Held | None" = None

    def trained_pairs(self, ratings: Ratings) -> Mask:
        """Whether each pair has an event that is left for training."""
        return _remaining(ratings, ~self.pairs, None if self.events is None else ~self.events)

    def training_part(self, ratings: Ratings) -> Ratings:
        return _part(ratings, self.trained_pairs(ratings), None if self.events is None else ~self.events)

    def held_out_part(self, ratings: Ratings) -> Ratings:
        pairs, events = self.pairs.copy(), self.events
        if self.beyond is not None:
            pairs &= ~self.beyond.pairs
            if events is not None and self.beyond.events is not None:
                events = events & ~self.beyond.events
        return replace(_part(ratings, _remaining(ratings, pairs, events), events), origin=self.note)


def _remaining(ratings: Ratings, pairs: Mask, events: Mask | None) -> Mask:
    """Overwrite ``pairs``: a repeated one goes by its ``events``, and one of a log needs a positive count."""
    repeats, is_log = ratings.repeats, ratings.feedback == "implicit"
    if is_log:
        pairs &= ratings.values > 0
    if events is not None and repeats is not None:
        counts = np.add.reduceat(repeats.values * events, repeats.starts) if is_log else repeats.count(events)
        pairs[repeats.rows] = counts > 0
    return pairs


def _part(ratings: Ratings, pairs: Mask, events: Mask | None) -> Ratings:
    """Those ``pairs``, each merged anew from the flagged ``events`` alone."""
    if events is None or ratings.repeats is None:
        return ratings.select(pairs)
    part = replace(ratings, repeats=None).select(pairs)
    repeats = ratings.repeats.select(pairs, events)
    repeats.write_merged(part.values, part.timestamps)
    if ratings.feedback == "explicit":  # A rating that a later one replaced may lie outside the scale that was seen.
        low, high = ratings.ranks.min_max(part.values)
        part = replace(part, scale=(min(low, part.scale[0]), max(high, part.scale[1])))
    return replace(part, repeats=repeats)


def dealt(ratings: Ratings, deck: NDArray[Any], seed: int) -> NDArray[Any]:
    """Shuffle the ``deck``, which has a card for each rating of all ranks, and deal it in the order of the pairs.

    A rating's card so depends neither on the order of the rows nor on which rank holds it.
    """
    check_integer("seed", seed)
    np.random.default_rng(seed).shuffle(deck)
    top = ratings.ranks.offset(len(ratings))
    cards = np.empty(len(ratings), deck.dtype)
    for rows, keys in runs_of_users(ratings):
        cards[rows[stable_order(keys)]] = deck[top : top + len(rows)]
        top += len(rows)
    return cards


def shuffled_places(ratings: Ratings, seed: int) -> NDArray[np.int32]:
    return dealt(ratings, np.arange(ratings.total, dtype=np.int32), seed)


def within_users(ratings: Ratings, keys: list[NDArray[Any]], rule: Callable[[Any, Any], Mask]) -> Mask:
    """``rule`` takes each rating's place among its user's, by the last of the ``keys`` first, and their number."""
    held = np.zeros(len(ratings), bool)
    for rows, _ in runs_of_users(ratings):
        users = ratings.users[rows]
        order = np.lexsort([*(key[rows] for key in keys), users])
        counts = np.bincount(users - users.min())
        places = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)
        held[rows[order]] = rule(places, np.repeat(counts, counts))
    return held
