"""A rating set in memory."""

import hashlib
import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.blocks import blocks
from kmtorch.core.ranks import Ranks
from kmtorch.io.files import PathLike, atomic, write_csv
from kmtorch.ratings.codes import counts_of, looked_up
from kmtorch.ratings.ids import grouped
from kmtorch.ratings.repeats import Repeats


class Events(NamedTuple):
    """The columns of a rating set before its repeated pairs are merged: (E,) each, in the order of the source."""

    users: NDArray[np.int32]
    items: NDArray[np.int32]
    values: NDArray[np.float64]
    timestamps: NDArray[np.float64] | None


class Gross(NamedTuple):
    """A ``log`` before its returns were netted. It holds only while the netted set keeps these very ``columns``."""

    log: "Ratings"
    columns: tuple[Any, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Ratings:
    """A set of N ratings. Rating k is ``values[k]``, given by ``user_ids[users[k]]`` to ``item_ids[items[k]]``.

    Each pair occurs once, and each id has a rating. A pair that the source repeats is merged, and ``events`` gives
    every row with its own time. Build a set with ``read_ratings``. ``summary`` describes it in a line, ``pairs`` lists
    its ids, ``select`` takes a part and ``save`` writes CSV.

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
        peers: In ``kmtorch train`` on several ranks, the processes that each hold the ratings of a run of users. The
            ids and the scale are those of the whole set. ``ranks`` is the same.
        elsewhere: How many ratings the other ranks hold.
        only_ones: Whether it is taken for a log only because every rating is 1.
        repeats: The rows that were merged, or None. Read them through ``events``.
        gross: For a log with times and returns, the set that still has the pairs which were wholly returned.
        text_ids: Which of ``"user"`` and ``"item"`` the source marked as text, whatever they look like.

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
    peers: Ranks = field(default_factory=Ranks)
    elsewhere: int = 0
    only_ones: bool = False
    repeats: Repeats | None = None
    gross: "Gross | None" = None
    text_ids: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def ranks(self) -> Ranks:
        return self.peers

    @property
    def total(self) -> int:
        """The number of ratings, with those of other ranks."""
        return len(self) + self.elsewhere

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
            values = f"{self.total:,} ratings from {low:g} to {high:g}"
        else:
            values = f"a log of {self.total:,} pairs" + (f" with counts from {low:g} to {high:g}" if low < high else "")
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

    def events(self) -> Events:
        """Every row of the source, repeats included: its ``users``, ``items``, ``values`` and ``timestamps``."""
        repeats = self.valid_repeats()
        if repeats is None:
            return Events(self.users, self.items, self.values, self.timestamps)
        times = None if self.timestamps is None else repeats.per_event(self.timestamps, repeats.timestamps)
        values = repeats.per_event(self.values, repeats.values)
        return Events(repeats.per_event(self.users), repeats.per_event(self.items), values, times)

    def valid_repeats(self) -> Repeats | None:
        """``repeats``, unless the values or the times were changed after reading. Each pair is then one event."""
        if self.repeats is None or self.repeats.explain(self.values, self.timestamps):
            return self.repeats
        warnings.warn(
            "the values or times of these ratings were changed after reading, so each repeated pair counts as one "
            "event, at its own timestamp. To keep the repeats apart, change the table before read_ratings.",
            stacklevel=3,
        )
        return None

    def select(self, keep: NDArray[np.bool_]) -> "Ratings":
        """The ratings where ``keep`` is true, on the same scale. Ids left without a rating are dropped."""
        users, user_ids = compact(_taken(self.users, keep), self.user_ids, self.ranks)
        items, item_ids = compact(_taken(self.items, keep), self.item_ids, self.ranks)
        return replace(
            self,
            users=users,
            items=items,
            values=self.values[keep],
            user_ids=user_ids,
            item_ids=item_ids,
            timestamps=None if self.timestamps is None else self.timestamps[keep],
            repeats=self._repeats_of(keep),
            gross=None,
            duplicates=0,
            origin="",
            elsewhere=self.ranks.sum(len(users)) - len(users),
        )

    def _repeats_of(self, keep: Any) -> Repeats | None:
        """Rows that are selected by their numbers keep their events too, if they stay in their order."""
        if self.repeats is None or not self.repeats.explain(self.values, self.timestamps):
            return self.repeats
        if not (isinstance(keep, np.ndarray) and keep.dtype == bool):
            rows = np.arange(len(self))[keep]
            if (np.diff(rows) <= 0).any():
                return None
            keep = np.isin(np.arange(len(self)), rows)
        return self.repeats.select(keep)

    def fingerprint(self) -> str:
        """A digest of the ids, the scale, and this process's ratings in their order."""
        digest = hashlib.sha256(json.dumps([self.user_ids, self.item_ids, self.scale]).encode())
        for column, dtype in ((self.users, None), (self.items, None), (self.values, np.float64)):
            for block in blocks(len(self)):
                digest.update(np.ascontiguousarray(column[block], dtype).data)
        return digest.hexdigest()

    def digest(self) -> str:
        """A digest of the whole set, which depends neither on the order of the ratings nor on who holds them."""
        whole = self.ranks.sum(checksum(self.users, self.items, self.values)) % 2**64
        return hashlib.sha256(json.dumps([self.user_ids, self.item_ids, self.scale, whole]).encode()).hexdigest()

    def save(self, path: PathLike, *, raw: bool = False) -> None:
        """Write ``user,item,rating`` as CSV, which reads back alike. Counts read back with ``feedback="implicit"``.

        Unless ``raw``, an id that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        with atomic(path, "w") as file:
            write_csv(file, ("user", "item", "rating"), self._rows(), raw)

    def _rows(self) -> Iterator[tuple[str, str, float]]:
        for block in blocks(len(self)):
            users = map(self.user_ids.__getitem__, self.users[block].tolist())
            items = map(self.item_ids.__getitem__, self.items[block].tolist())
            yield from zip(users, items, self.values[block].tolist(), strict=True)


def checksum(users: NDArray[np.int32], items: NDArray[np.int32], values: NDArray[Any]) -> int:
    """A sum of hashes of the rows, which modulo 2^64 does not depend on their order."""
    total = 0
    for block in blocks(len(users), 1 << 15):
        pairs = users[block].astype(np.uint64) << np.uint64(32) | items[block].astype(np.uint64)
        total += int(_mixed(_mixed(pairs) ^ values[block].astype(np.float64).view(np.uint64)).sum())
    return total


def _mixed(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The last steps of Steele, Lea and Flood's SplitMix64."""
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return words ^ words >> np.uint64(31)


def _taken(codes: NDArray[np.int32], keep: Any) -> NDArray[np.int32]:
    """A copy, even for a slice."""
    return np.require(codes[keep], np.int32, "O")


def compact(codes: NDArray[np.int32], ids: Sequence[str], ranks: Ranks) -> tuple[NDArray[np.int32], list[str]]:
    """``codes``, overwritten with places among the ids that some rank uses, and those ids."""
    used = ranks.all_reduce(counts_of(codes, len(ids))) > 0
    if not used.all():
        looked_up(used.cumsum(dtype=np.int32) - 1, codes, out=codes)
    return codes, [ids[k] for k in np.flatnonzero(used).tolist()]
