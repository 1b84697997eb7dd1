"""A rating set in memory."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kmtorch.io.files import PathLike, atomic, write_csv
from kmtorch.ratings.ids import grouped


@dataclass(frozen=True, eq=False, repr=False)
class Ratings:
    """A set of N ratings. Rating k is ``values[k]``, given by ``user_ids[users[k]]`` to ``item_ids[items[k]]``.

    Each pair occurs once, and each id has a rating. Build one with ``read_ratings``. ``summary`` describes it in a
    line, ``pairs`` lists its ids, ``select`` takes a part and ``save`` writes CSV.

    Attributes:
        users: Each rating's place in ``user_ids``: (N,).
        items: Each rating's place in ``item_ids``: (N,).
        values: (N,).
        user_ids: The distinct users, as text.
        item_ids: The distinct items, as text.
        scale: The lowest and the highest possible rating.
        timestamps: Seconds since 1970 began in UTC (N,), or None.
        duplicates: How many rows were merged into others.
        origin: Where the set came from, and what was detected there.
        feedback: ``"explicit"`` for ratings. ``"implicit"`` for a log, whose values are ones or counts.
        caveat: Why these ratings may really be a log, if they look so and ``feedback`` was not given.

    Example:
        >>> import kmtorch
        >>> ratings = kmtorch.read_ratings([("ann", "tea", 5), ("bo", "tea", 2)])
        >>> ratings.select(ratings.values >= 4).pairs()
        (['ann'], ['tea'])
    """

    users: NDArray[np.int32]
    items: NDArray[np.int32]
    values: NDArray[np.float64]
    user_ids: list[str]
    item_ids: list[str]
    scale: tuple[float, float]
    timestamps: NDArray[np.float64] | None = None
    duplicates: int = 0
    origin: str = ""
    feedback: str = "explicit"
    caveat: str = ""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def n_users(self) -> int:
        return len(self.user_ids)

    @property
    def n_items(self) -> int:
        return len(self.item_ids)

    @property
    def summary(self) -> str:
        """One line: the counts, the scale and what was detected."""
        low, high = self.scale
        if self.feedback == "explicit":
            values = f"{len(self):,} ratings from {low:g} to {high:g}"
        else:
            values = f"a log of {len(self):,} pairs" + (f" with counts from {low:g} to {high:g}" if low < high else "")
        line = f"{values}, {self.n_users:,} users, {self.n_items:,} items"
        return f"{line} ({self.origin})" if self.origin else line

    def __repr__(self) -> str:
        return f"<Ratings: {self.summary}>"

    def pairs(self) -> tuple[list[str], list[str]]:
        """The user id and the item id of each rating."""
        return [self.user_ids[u] for u in self.users.tolist()], [self.item_ids[i] for i in self.items.tolist()]

    def items_by_user(self) -> dict[str, list[str]]:
        """The item ids of each user."""
        return grouped(*self.pairs())

    def select(self, keep: NDArray[np.bool_]) -> "Ratings":
        """The ratings where ``keep`` is true, on the same scale. Ids left without a rating are dropped."""
        users, user_ids = _compact(self.users[keep], self.user_ids)
        items, item_ids = _compact(self.items[keep], self.item_ids)
        timestamps = None if self.timestamps is None else self.timestamps[keep]
        fields = {"users": users, "items": items, "user_ids": user_ids, "item_ids": item_ids, "timestamps": timestamps}
        return replace(self, values=self.values[keep], duplicates=0, origin="", **fields)  # type: ignore[arg-type]

    def fingerprint(self) -> str:
        """A digest of the ids, the ratings and the scale."""
        digest = hashlib.sha256(json.dumps([self.user_ids, self.item_ids, self.scale]).encode())
        for column in (self.users, self.items, self.values):
            digest.update(np.ascontiguousarray(column).data)
        return digest.hexdigest()

    def save(self, path: PathLike) -> None:
        """Write ``user,item,rating`` as CSV, with the ids exactly as they are, so that the file reads back alike.

        Counts read back with ``feedback="implicit"``.
        """
        with atomic(path, "w") as file:
            write_csv(file, ("user", "item", "rating"), zip(*self.pairs(), self.values.tolist(), strict=True), raw=True)


def _compact(codes: NDArray[np.int32], ids: Sequence[str]) -> tuple[NDArray[np.int32], list[str]]:
    used = np.zeros(len(ids), bool)
    used[codes] = True
    return (used.cumsum(dtype=np.int32) - 1).take(codes), [ids[k] for k in np.flatnonzero(used).tolist()]
