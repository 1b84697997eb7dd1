"""The items that may, or may not, be recommended: one list for all users, or one for each."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.kolmogorov.scorer import Scorer
from kmtorch.ratings.catalogue.id_files import item_lists_in, read_item_lists
from kmtorch.ratings.ids import IdIndex, id_list, id_text
from kmtorch.ratings.table import Ratings
from kmtorch.solvers.sparse import SparseRows


@dataclass(frozen=True)
class ItemLists:
    """``items`` has a row of the model's items for each list, and ``rows`` names the list of each user asked about."""

    items: SparseRows
    rows: Tensor | None

    @classmethod
    def of(cls, name: str, source: Any, model: Scorer, users: list[str] | None) -> "ItemLists":
        """From ids, a mapping of users to ids, a table of pairs, or the path of a file of either form.

        ``users`` is None for a visitor, who has no id.
        """
        if isinstance(source, os.PathLike):
            source = read_item_lists(source)
        elif isinstance(source, Ratings):
            source = source.items_by_user()
        elif hasattr(source, "columns") or _is_rows(source):
            source = item_lists_in(source)
        per_user = isinstance(source, Mapping)
        lists = [id_list(each) for each in source.values()] if per_user else [id_list(source)]
        ids = [item for each in lists for item in each]
        items = model.item_rows(ids)
        known = items < len(model.item_ids)
        _warn_of_unknown(name, ids, known)
        lengths = torch.tensor(
            [0, *map(len, lists), 0], device=items.device
        )  # A last, empty list is for everyone else.
        table = SparseRows.pattern(lengths.cumsum(0), items).kept(known)
        if not per_user:
            return cls(table, None)
        if users is None:
            raise InputError(f"a visitor has no id, so {name} must be one list of items, and not a list for each user.")
        owners = [id_text(user) for user in source]
        if owners and not {*users, *model.user_ids}.intersection(owners):
            raise InputError(f"{name} is given per user, but names no known user (first: {owners[0]!r}).")
        return cls(table, torch.from_numpy(IdIndex(owners).rows(users, len(owners))).long().to(items.device))

    @classmethod
    def for_everyone(cls, items: Tensor) -> "ItemLists":
        """From the model's rows."""
        return cls(SparseRows.pattern(items.new_tensor([0, len(items)]), items), None)

    def marks(self, chunk: slice, n_items: int) -> Tensor:
        """Whether each item is listed for this chunk of users: (B, items), or (1, items) if they share a list."""
        rows = self.items.pointers.new_zeros(1) if self.rows is None else self.rows[chunk]
        marks = torch.zeros(len(rows), n_items, dtype=torch.bool, device=rows.device)
        marks[self.items.entries(rows)] = True
        return marks


def visitors_items(model: Scorer, ids: list[Any]) -> Tensor:
    """The rows of these items, without the unknown ones."""
    rows = model.item_rows(ids)
    known = rows < len(model.item_ids)
    if not bool(known.any()):
        _warn_of_unknown("the history", ids, known)
    elif not bool(known.all()):  # In the same words each time, so that a web process shows it once.
        warnings.warn("some items in a visitor's history are unknown to the model, and are ignored.", stacklevel=1)
    return rows[known]


def _is_rows(source: Any) -> bool:
    return isinstance(source, list) and len(source) > 0 and isinstance(source[0], tuple | list)


def _warn_of_unknown(name: str, ids: list[Any], known: Tensor) -> None:
    missing = (~known).nonzero()[:, 0]
    if len(missing):
        warnings.warn(
            f"{len(missing):,} of the {len(ids):,} items in {name} are unknown to the model, and are ignored "
            f"(first: {id_text(ids[int(missing[0])])!r}).",
            stacklevel=1,
        )
