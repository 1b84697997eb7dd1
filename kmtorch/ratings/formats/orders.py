"""Orders and their lines in two tables. One says who ordered and when, and the other what."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from kmtorch.core.errors import InputError
from kmtorch.core.ranks import ONE_RANK, Ranks
from kmtorch.ratings.formats.frames import Frame, Source, joined, plain
from kmtorch.ratings.inference import names as naming
from kmtorch.ratings.inference.cells import as_text
from kmtorch.ratings.inference.events import speaks_against
from kmtorch.ratings.inference.names import ROLES
from kmtorch.ratings.options import ReadOptions

Read = Callable[[Any, ReadOptions, Ranks], Source]
Header = tuple[str, ...]


def orders_with_lines(tables: Any, options: ReadOptions, ranks: Ranks, read: Read) -> Source | None:
    """The lines, each with the user and the time of its order. None means that these are not two such tables."""
    if not _may_be_two_kinds(tables) or options.wide or options.lists or options.baskets:
        return None
    headers = [_header(table, options, read) for table in tables]
    roles = [_id_roles(header, options) for header in headers]
    if sorted(roles) != [["item"], ["user"]]:
        return None
    first = roles.index(["user"])
    order_header, line_header = headers[first], headers[1 - first]
    order_key, line_key = _keys(order_header, line_header)

    of_orders = replace(_keyed(options, order_header, order_key, "item"), events=None)
    orders = joined(list(read(tables[first], of_orders, ONE_RANK).frames))
    lines = read(tables[1 - first], _keyed(options, line_header, line_key, "user"), ranks)
    taken: list[str] = [role for role in ("user", "timestamp") if role in orders.columns]
    heading = replace(
        lines.heading,
        roles=list(dict.fromkeys([*lines.heading.roles, *taken])),
        labels=lines.heading.labels | {role: orders.labels[role] for role in taken},
        notes=[*lines.heading.notes, f"joined to {orders.name} by {line_key}"],
        warnings=[*lines.heading.warnings, *_about_cancelled(tables[first], order_header, order_key, options, read)],
        text_ids=[role for role in lines.heading.text_ids if role == "item"],
    )
    return Source(heading, _with_their_orders(lines.frames, orders, taken))


def _may_be_two_kinds(tables: Any) -> bool:
    """Files whose names differ only in their numbers are parts. A pipe cannot be read twice."""
    if not isinstance(tables, list | tuple) or len(tables) != 2:
        return False
    if all(isinstance(table, str | os.PathLike) for table in tables):
        names = {re.sub(r"\d+", "", Path(table).name) for table in tables}
        return len(names) == 2 and all(map(os.path.isfile, tables))
    return all(hasattr(table, "columns") for table in tables)


def _header(table: Any, options: ReadOptions, read: Read) -> Header:
    try:
        return next(read(table, replace(options, needed=2, columns=[0, 1], events=None), ONE_RANK).frames).header
    except InputError:
        return ()  # Reading it as a part names the fault.


def _id_roles(header: Header, options: ReadOptions) -> list[str]:
    if options.columns is not None:
        return [role for role, column in zip(ROLES[:2], options.columns, strict=False) if column in header]
    guesses = {guess[0] for guess in map(naming.role_of, header) if guess}
    return [role for role in ROLES[:2] if role in guesses]


def _keys(orders: Header, lines: Header) -> tuple[str, str]:
    """The column of each table that holds the order's id. In the orders it may be a bare id."""
    theirs = {naming.joined(name): name for name in orders}
    keys = [name for name in lines if naming.says_order(name)]
    pairs = [(theirs[naming.joined(key)], key) for key in keys if naming.joined(key) in theirs]
    pairs += [(theirs["id"], key) for key in keys if "id" in theirs]
    if not pairs:
        raise InputError(
            f"one table has the users, in {list(orders)[:20]}, and the other the items, in {list(lines)[:20]}. "
            "To be joined, both need a column such as order_id."
        )
    return pairs[0]


def _keyed(options: ReadOptions, header: Header, key: str, role: str) -> ReadOptions:
    """The options with which one table is read, when its ``key`` stands in for the ``role`` that it lacks."""
    if options.columns is None:
        return replace(options, stand_in=(key, role), expects_log=True)
    own = [key if each == role else name if name in header else None for each, name in zip(ROLES, options.columns)]  # noqa: B905
    return replace(options, columns=own)


def _about_cancelled(orders: Any, header: Header, key: str, options: ReadOptions, read: Read) -> list[str]:
    """A warning, if a column such as the orders' status marks some as cancelled or refunded."""
    for name in filter(naming.says_event, header):
        with suppress(InputError, pa.ArrowException):  # The column is not needed, so it may hold anything.
            for frame in read(orders, replace(options, needed=2, columns=[key, name], events=None), ONE_RANK).frames:
                kinds = pc.unique(_texts(frame.columns["item"])).drop_null().to_pylist()
                if kind := next(filter(speaks_against, kinds), None):
                    return [
                        f"{frame.name}: every order counts, even if its {name!r} is {kind!r}. "
                        "To leave such orders out, delete their rows."
                    ]
    return []


def _texts(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim_whitespace(as_text(plain(column)))


def _order_ids(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A gap in one table makes pandas save its whole numbers as floats."""
    return pc.replace_substring_regex(_texts(column), r"^(\d+)\.0$", r"\1")


def _with_their_orders(lines: Iterator[Frame], orders: Frame, taken: list[str]) -> Iterator[Frame]:
    """A line whose order is not there has no user."""
    keys = _order_ids(orders.columns["item"]).combine_chunks()
    firsts = pc.index_in(keys, keys)
    repeated = pc.index(pc.not_equal(firsts, pa.array(range(len(keys)), firsts.type)), True).as_py()
    if repeated >= 0:
        raise InputError(f"{orders.place(repeated)}: the order {keys[repeated].as_py()!r} is listed a second time.")
    columns = {role: plain(orders.columns[role]) for role in taken}
    for frame in lines:
        rows = pc.index_in(_order_ids(frame.columns["user"]), keys)
        yield replace(frame, columns=frame.columns | {role: column.take(rows) for role, column in columns.items()})
