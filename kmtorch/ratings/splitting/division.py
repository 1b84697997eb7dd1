"""A split in little memory, for a run that validates on a part of a large set and then refits on all of it."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.blocks import blocks
from kmtorch.core.heap import LARGE
from kmtorch.core.ranks import ONE_RANK
from kmtorch.ratings.codes import looked_up
from kmtorch.ratings.ids import IdIndex
from kmtorch.ratings.repeats import Mask
from kmtorch.ratings.returns import netted
from kmtorch.ratings.splitting.holding_out import Held
from kmtorch.ratings.table import Ratings


def narrowed(ratings: Ratings) -> Ratings:
    """With the values in single precision, if that changes none of them on any rank."""
    values = ratings.values
    exact = all((values[block].astype(np.float32) == values[block]).all() for block in blocks(len(values)))
    if not all(ratings.ranks.all_gather_object(exact)):
        return ratings
    return replace(ratings, values=values.astype(np.float32))


def without_times(ratings: Ratings) -> Ratings:
    repeats = ratings.repeats and replace(ratings.repeats, timestamps=None)
    return replace(ratings, timestamps=None, repeats=repeats)


def _with_columns(ratings: Ratings, change: Callable[[NDArray[Any]], NDArray[Any]]) -> Ratings:
    """With each array of a large set changed so."""
    if len(ratings) < LARGE:
        return ratings

    def changed(record: Any) -> Any:
        values = {each.name: getattr(record, each.name) for each in fields(record)}
        return replace(record, **{name: change(each) for name, each in values.items() if isinstance(each, np.ndarray)})

    return replace(changed(ratings), repeats=ratings.repeats and changed(ratings.repeats))


def _on_disk(column: NDArray[Any]) -> NDArray[Any]:
    """The column in a temporary file, where it takes no memory until it is read. With a full disk it stays as it is."""
    with suppress(OSError, ValueError), tempfile.TemporaryFile() as file:
        column.tofile(file)
        file.flush()
        return np.memmap(file, column.dtype, "r", shape=column.shape)
    return column


def _on_every_rank(ratings: Ratings) -> Ratings:
    """All ranks' pairs, without their events."""
    users, items, values = (ratings.ranks.all_gather(each) for each in (ratings.users, ratings.items, ratings.values))
    pairs = replace(ratings, users=users, items=items, values=values, timestamps=None, repeats=None)
    return replace(pairs, peers=ONE_RANK, elsewhere=0)


@dataclass(frozen=True)
class _Remainder:
    """What the training pairs lack of the whole set.

    Attributes:
        rows: The whole set's rows that have a held-out event or were wholly returned, with its ids and its codes.
        places: Where those rows stand in the whole set.
        intact: Which training pairs have no held-out event.
    """

    rows: Ratings
    places: Mask
    intact: Mask | slice

    @classmethod
    def of(cls, whole: Ratings, held: Held) -> Self:
        trained = held.trained_pairs(whole)
        places = held.pairs | ~trained
        rows = replace(whole, users=whole.users[places], items=whole.items[places], values=whole.values[places])
        intact = slice(None) if held.events is None else ~places[trained]
        return cls(replace(rows, repeats=None), places, intact)

    def joined(self, train: Ratings) -> Ratings:
        def column(kept: NDArray[Any], taken: NDArray[Any]) -> NDArray[Any]:
            whole = np.empty(len(self.places), kept.dtype)
            whole[~self.places] = kept[self.intact]
            whole[self.places] = taken
            return whole

        rows = self.rows
        users = column(looked_up(IdIndex(rows.user_ids).rows(train.user_ids), train.users), rows.users)
        items = column(looked_up(IdIndex(rows.item_ids).rows(train.item_ids), train.items), rows.items)
        return replace(rows, users=users, items=items, values=column(train.values, rows.values))


@dataclass(frozen=True)
class Division:
    """A set's ``train`` part, and its ``held_out`` pairs, which every rank has whole.

    For a model that uses the events, the ``rest`` is the whole set, which waits on disk if it is large. Otherwise it is
    only what ``train`` lacks.
    """

    train: Ratings
    held_out: Ratings | None = None
    rest: Ratings | _Remainder | None = None

    @classmethod
    def of(cls, whole: Ratings, held: Held | None, keep_events: bool) -> Self:
        """Without ``keep_events``, ``whole`` must have no times, and the parts keep only the merged pairs."""
        if held is None or not whole.ranks.count(held.pairs):
            return cls(netted(whole if keep_events else replace(whole, repeats=None)))
        held_out = _on_every_rank(held.held_out_part(whole))
        train = held.training_part(whole)
        if keep_events:
            return cls(train, held_out, _with_columns(whole, _on_disk))
        return cls(replace(train, repeats=None), held_out, _Remainder.of(whole, held))

    @property
    def is_split(self) -> bool:
        return self.rest is not None

    def whole(self) -> Ratings:
        """The set before the split, in its first order."""
        if isinstance(self.rest, _Remainder):
            return netted(self.rest.joined(self.train))
        return self.train if self.rest is None else netted(_with_columns(self.rest, np.array))
