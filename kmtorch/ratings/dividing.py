"""A split that is made and undone in little memory, for a run that validates on a part and then refits on all."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.heap import release
from kmtorch.core.peers import ALONE, blocks
from kmtorch.ratings.cells import looked_up
from kmtorch.ratings.ids import IdIndex
from kmtorch.ratings.splits import Mask, held_part
from kmtorch.ratings.table import Ratings


def _narrowed(ratings: Ratings) -> Ratings:
    """With the values in single precision, if that changes none of them on any peer."""
    values = ratings.values
    exact = all((values[block].astype(np.float32) == values[block]).all() for block in blocks(len(values)))
    return replace(ratings, values=values.astype(np.float32)) if all(ratings.peers.told(exact)) else ratings


def _gathered(ratings: Ratings) -> Ratings:
    """The whole set, on every peer."""
    users, items, values = (ratings.peers.joined(each) for each in (ratings.users, ratings.items, ratings.values))
    return replace(ratings, users=users, items=items, values=values, timestamps=None, peers=ALONE, elsewhere=0)


class Divided:
    """A set's training ``part``, and its ``held_out`` part, which every peer has whole. Neither has timestamps.

    ``ratings`` is a list of one set. It is taken out, so that its memory is freed as soon as it can be.
    """

    def __init__(self, ratings: list[Ratings], held: Mask | None, method: str) -> None:
        whole = _narrowed(ratings.pop())
        release(whole.total)
        self.summary = whole.summary
        self.held_out: Ratings | None = None
        self._held = held if held is not None and whole.peers.count(held) else None
        if self._held is not None:
            self.held_out = _gathered(held_part(whole, self._held, method))
        whole = replace(whole, timestamps=None)
        self.part = whole if self._held is None else whole.select(~self._held)
        nothing = np.empty(0, np.int32)
        self._blank = replace(whole, users=nothing, items=nothing, values=np.empty(0))

    @property
    def is_split(self) -> bool:
        return self._held is not None

    def undo(self) -> None:
        """Make ``part`` the whole set again, in its first order."""
        held, part, held_out, blank = self._held, self.part, self.held_out, self._blank
        assert held is not None and held_out is not None
        count = int(held.sum())
        first = part.peers.before(count)
        ours = slice(first, first + count)

        def merged(kept: NDArray, taken: NDArray) -> NDArray:
            column = np.empty(len(held), kept.dtype)
            column[~held] = kept
            column[held] = taken[ours]
            return column

        users, items = IdIndex(blank.user_ids), IdIndex(blank.item_ids)
        for source in (part, held_out):
            looked_up(users.rows(source.user_ids), source.users, out=source.users)
            looked_up(items.rows(source.item_ids), source.items, out=source.items)
        self.part = replace(
            blank,
            users=merged(part.users, held_out.users),
            items=merged(part.items, held_out.items),
            values=merged(part.values, held_out.values),
        )
        self._held = self.held_out = None
