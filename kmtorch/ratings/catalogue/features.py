"""Features of items or of users: a sparse table of named values, and how it is read."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from kmtorch.core.errors import InputError, unknown
from kmtorch.ratings.catalogue.feature_columns import Column
from kmtorch.ratings.catalogue.feature_tables import FeatureTable, columns_of_events, feature_table
from kmtorch.ratings.ids import IdIndex
from kmtorch.solvers.sparse import SparseRows

SIDES = ("item", "user")
MAX_COLUMNS = 4096

_IN_WORDS = {
    "category": "categories ({:,})",
    "list": "a list of tags ({:,})",
    "text": "text ({:,} words)",
    "number": "a number",
    "date": "a date",
    "ignored": "ignored",
}


@dataclass(frozen=True, eq=False, repr=False)
class Features:
    """What ``read_features`` gives. Row k of ``rows`` has the features of ``ids[k]``, with values from 0 to 1.

    Attributes:
        ids: The items or the users, as text.
        columns: How each column of the table was understood.
        names: For each feature: the place of its column, and its label, such as a genre or a word.
        rows: Ids x features.
        summary: One line that says how each column was understood.

    Example:
        >>> from kmtorch.ratings import read_features
        >>> read_features({"item": ["a", "b"], "genres": ["Drama|War", "Drama"]}).labels_of(0)
        ['Drama', 'War']
    """

    ids: list[str]
    columns: tuple[Column, ...]
    names: list[tuple[int, str]]
    rows: SparseRows
    summary: str = ""

    def __repr__(self) -> str:
        return f"<Features: {self.summary}>"

    @property
    def column_of(self) -> Tensor:
        """The place of each feature's column: (features,)."""
        return self.rows.pointers.new_tensor([column for column, _ in self.names])

    def label(self, feature: int) -> str:
        """A feature in words. A label that says little by itself gets its column's name."""
        place, label = self.names[feature]
        column = self.columns[place]
        if column.kind == "text":
            return f'"{label}"'
        is_plain = column.kind in ("list", "flag") and not label.isdecimal()
        return label if is_plain else f"{column.name} {label}"

    def of_row(self, row: int) -> list[int]:
        """The features of one id. Of a number, only the nearer one."""
        part = self.rows.part(slice(row, row + 1), self.rows.values.device)
        return part.columns[part.values >= 0.5].tolist()

    def labels_of(self, row: int) -> list[str]:
        """The features of one id, in words."""
        return [self.label(feature) for feature in self.of_row(row)]

    def tags(self) -> dict[str, list[str]]:
        """By id, the features that name groups, such as genres and brands. A table without any gives its words."""
        wanted = [column.names_groups for column in self.columns]
        if not any(wanted):
            wanted = [column.kind == "text" for column in self.columns]
        labels = [self.label(k) if wanted[column] else None for k, (column, _) in enumerate(self.names)]
        features, pointers = self.rows.columns.tolist(), self.rows.pointers.tolist()
        found = ([labels[k] for k in features[pointers[row] : pointers[row + 1]]] for row in range(len(self.ids)))
        return {name: list(filter(None, each)) for name, each in zip(self.ids, found, strict=True)}

    def for_ids(self, ids: list[str]) -> Self:
        """A row for each of these ``ids``, which is empty for one that has no features."""
        places = torch.from_numpy(IdIndex(self.ids).rows(ids, len(self.ids))).long().to(self.rows.pointers.device)
        return replace(self, ids=ids, rows=self.rows.with_rows(len(self.ids) + 1).picked(places))

    def extended(self, source: Any, side: str) -> Self:
        """With the rows of another table, whose columns are read as these were. They replace an id's earlier row."""
        added = source
        if not isinstance(source, Features):
            table = feature_table(source, side, None, None, [column.name for column in self.columns])
            added = _encoded(table, self.columns)
        if added.columns != self.columns:
            raise InputError(f"these {side} features were read in another way than the model's. Give the table itself.")
        places = {(column, label.casefold()): k for k, (column, label) in enumerate(self.names)}
        keys = [(column, label.casefold()) for column, label in added.names]
        names = self.names + [name for name, key in zip(added.names, keys, strict=True) if key not in places]
        codes = self.rows.columns.new_tensor([places.setdefault(key, len(places)) for key in keys])
        rows = added.rows.to(codes.device)
        rows = SparseRows(rows.pointers, codes[rows.columns], rows.values.to(self.rows.values))
        both = replace(self, ids=self.ids + added.ids, names=names, rows=self.rows.stacked(rows))
        is_new = IdIndex(self.ids).rows(added.ids) < 0
        earlier = torch.from_numpy(IdIndex(added.ids).rows(self.ids)).long().to(codes.device)
        own = torch.arange(len(self.ids), device=codes.device)
        new = torch.from_numpy(np.flatnonzero(is_new)).to(codes.device)
        order = torch.cat([torch.where(earlier < 0, own, earlier + len(own)), new + len(own)])
        return replace(both, ids=[*self.ids, *(added.ids[k] for k in new.tolist())], rows=both.rows.picked(order))

    def to(self, device: torch.device) -> Self:
        """These features on another device."""
        return replace(self, rows=self.rows.to(device))

    def described(self) -> dict[str, Any]:
        """All but the ``ids`` and the ``rows``, in values that JSON can hold."""
        return {"columns": [asdict(column) for column in self.columns], "names": self.names, "summary": self.summary}

    @classmethod
    def from_description(cls, description: dict[str, Any], ids: list[str], rows: SparseRows) -> Self:
        """The inverse of ``described``."""
        columns = tuple(Column(**each | {"knots": tuple(each["knots"])}) for each in description["columns"])
        names = [(range(len(columns))[column], str(label)) for column, label in description["names"]]
        return cls(ids, columns, names, rows, description["summary"])


def read_features(
    source: Any,
    side: str = "item",
    *,
    id_column: str | None = None,
    kinds: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> Features:
    """Read a table of features. ``fit`` and ``train`` do this themselves; call it to see or to change what they guess.

    Args:
        source: A file of delimited text, JSON, Parquet or Excel, such as MovieLens's movies.csv; or a DataFrame, a
            dict of columns, a dict of each id's tags, or rows. An id may have several rows.
        side: ``"item"`` or ``"user"``.
        id_column: The name of the column of ids. By default the one whose name says so, or else the first.
        kinds: For some columns: ``"category"``, ``"list"``, ``"flag"``, ``"number"``, ``"date"``, ``"text"`` or
            ``"ignored"``. The others are detected.
        encoding: Needed for code pages other than Western European.

    Returns:
        A ``Features``, whose ``summary`` says how each column was understood.

    Example:
        >>> from kmtorch.ratings import read_features
        >>> read_features({"item": ["a", "b"], "genres": ["Drama|War", "Drama"], "year": [1970, 1990]}).summary
        'the item features: 2 items; genres: a list of tags (2); year: a number'
    """
    if side not in SIDES:
        raise unknown("side", side, SIDES)
    if isinstance(source, Features):
        return source
    table, kinds = feature_table(source, side, id_column, encoding), kinds or {}
    if len(table.columns) > MAX_COLUMNS:
        raise InputError(f"{table.name} has more columns than the limit of {MAX_COLUMNS:,}. List the tags in one.")
    for name in kinds:
        if name not in table.columns:
            raise unknown(f"column of {table.name}", name, table.columns)
    kinds = dict.fromkeys(columns_of_events(table, side), "ignored") | dict(kinds)
    columns = tuple(Column.of(name, cells, table.name, kinds.get(name)) for name, cells in table.columns.items())
    features = _encoded(table, columns)
    if not features.names:
        raise InputError(f"{table.name} has no column that could be a feature, among {list(table.columns)[:20]}.")
    return replace(features, summary=f"{table.name}: {len(features.ids):,} {side}s; {_about(features)}")


def _encoded(table: FeatureTable, columns: Sequence[Column]) -> Features:
    cells = {name.casefold(): each for name, each in table.columns.items()} | table.columns
    if not any(column.name.casefold() in cells for column in columns):
        raise InputError(f"{table.name} has none of the model's columns, {[column.name for column in columns][:20]}.")
    rows: dict[str, int] = {}
    owners = np.array([rows.setdefault(name, len(rows)) for name in table.ids])
    names: list[tuple[int, str]] = []
    pairs, values = [], []
    for number, column in enumerate(columns):
        entries = column.entries(cells.get(column.name) or cells.get(column.name.casefold(), ()), table.name)
        pairs.append(owners[entries.rows] << 32 | entries.codes + len(names))
        values.append(entries.values)
        names += [(number, label) for label in entries.labels]
    keys, firsts = np.unique(np.concatenate(pairs), return_index=True)
    pointers = np.searchsorted(keys, np.arange(len(rows) + 1) << 32)
    arrays = pointers, (keys & 0xFFFFFFFF).astype(np.int32), np.concatenate(values)[firsts].astype(np.float32)
    return Features(list(rows), tuple(columns), names, SparseRows(*map(torch.from_numpy, arrays)))


def _about(features: Features) -> str:
    sizes = np.bincount([column for column, _ in features.names], minlength=len(features.columns)).tolist()
    pairs = zip(features.columns, sizes, strict=True)
    parts = [f"{column.name}: {_IN_WORDS[column.kind].format(size)}" for column, size in pairs if column.kind != "flag"]
    flags = [column.name for column in features.columns if column.kind == "flag"]
    if len(flags) > 3:
        flags = [f"{flags[0]} and {len(flags) - 1} more"]
    return "; ".join(parts + [f"{name}: yes or no" for name in flags])
