"""Reading ratings, and pairs to predict."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from kmtorch.core.errors import InputError
from kmtorch.core.ranks import ONE_RANK, Ranks
from kmtorch.io.files import unguarded
from kmtorch.ratings.formats.frames import Context, Frame, Heading, Source, joined
from kmtorch.ratings.formats.in_memory import from_baskets, from_python
from kmtorch.ratings.formats.orders import orders_with_lines
from kmtorch.ratings.formats.wide import from_wide_array
from kmtorch.ratings.inference.cells import to_ids
from kmtorch.ratings.inference.roles import ColumnChoice
from kmtorch.ratings.interpreting import interpret
from kmtorch.ratings.options import ReadOptions
from kmtorch.ratings.sharding.parts import from_files, names_files
from kmtorch.ratings.table import Ratings


def read_ratings(
    source: Any,
    *,
    columns: ColumnChoice | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    member: str | None = None,
    scale: Sequence[float] | None = None,
    duplicates: str | None = None,
    wide: bool = False,
    missing: float | str | Sequence[float | str] | None = None,
    id_column: bool | None = None,
    feedback: str | None = None,
    day_first: bool | None = None,
    lists: bool | None = None,
    baskets: bool = False,
    events: Mapping[Any, float] | None = None,
    guests: Any = None,
    item_separator: str | None = None,
) -> Ratings:
    """Read ratings or a log from a file, a MovieLens name such as ``"ml-100k"``, or data in memory.

    Whatever is left at None is detected, and ``.summary`` says what was found. A doubtful guess gives a warning
    that names the option to settle it.

    Args:
        source: A file of delimited text, JSON, Parquet, Excel, Matrix Market or the Netflix Prize layout; a folder of
            parts, a glob or a list of files; or a DataFrame, a LazyFrame, a tuple ``(users, items, ratings)``, rows,
            or a sparse matrix or tensor. A list of two tables may also be orders and their lines.
        columns: The user, item, rating and optionally timestamp columns, by name or by position from 0. A log
            has None, or nothing, for the rating.
        header: Whether the first row holds names.
        separator: The text between cells.
        decimal: ``"."`` or ``","``.
        encoding: Needed for code pages other than Western European.
        member: The file to read within a zip archive, or the sheet of a workbook.
        scale: The lowest and highest possible rating. By default, those that occur.
        duplicates: For a pair rated twice, keep the ``"last"`` row, the ``"first"``, the ``"mean"`` or the ``"sum"``,
            or raise an ``"error"``. By default the last rating, or the sum of a log's rows. Ratings that are all 1
            are not summed.
        wide: The source is a matrix with one row per user and one column per item.
        missing: What stands for "not rated", such as -1, 0 or ``""``, or a list of such marks. Those rows are left
            out and counted. In a wide matrix, an empty cell and NaN always do.
        id_column: Whether the first column of a wide file holds user ids.
        feedback: ``"explicit"`` for ratings, or ``"implicit"`` for a log of clicks, purchases or plays. No rating
            column, a column of counts such as ``quantity``, or nothing but ones, means implicit.
        day_first: Whether 01/02/2024 is in February. Needed only if no row settles it.
        lists: Whether each line is a user and then that user's items.
        baskets: Whether each line lists the items of one basket. Each basket is then a user, numbered from 1.
        events: A weight for each kind of event, such as ``{"view": 1, "purchase": 5}``. A weight of 0 leaves a kind
            out, and a negative one takes back from the pair's count.
        guests: The user id, or ids, under which guests are saved. Their rows are left out. By default, an id such
            as ``NULL`` is left out with a warning, and ``[]`` keeps all.
        item_separator: What stands between several items in one cell, such as ``"|"`` or ``"space"``.

    Returns:
        A ``Ratings``.

    Example:
        >>> import kmtorch
        >>> kmtorch.read_ratings({"user": ["ann", "ann", "bo"], "item": ["007", "7", "7"], "rating": [4.5, 2, 3]})
        <Ratings: 3 ratings from 2 to 4.5, 2 users, 2 items (the dict: user, item, rating)>
    """
    options = ReadOptions(
        columns=columns,
        header=header,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        member=member,
        scale=scale,
        duplicates=duplicates,
        wide=wide,
        missing=missing,
        id_column=id_column,
        feedback=feedback,
        day_first=day_first,
        lists=lists,
        baskets=baskets,
        events=events,
        guests=guests,
        item_separator=item_separator,
    )
    ratings, messages = interpret(_source(source, options), options)
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return ratings


def read_share(
    source: Any, options: ReadOptions, ranks: Ranks, keep_events: Callable[[Ratings], bool] | None = None
) -> Ratings:
    """``read_ratings`` by several ranks. Each reads a share of the files, and ends up with a run of the users.

    ``keep_events`` is shown the rows. If it says no, a repeated pair's are forgotten once merged, to save memory.
    """
    ratings, messages = interpret(_source(source, options, ranks), options, ranks, keep_events)
    for message in messages if ranks.index == 0 else ():
        warnings.warn(message, stacklevel=2)
    return ratings


def _source(source: Any, options: ReadOptions, ranks: Ranks = ONE_RANK) -> Source:
    if (lines := orders_with_lines(source, options, ranks, _source)) is not None:
        return lines
    if names_files(source):
        return from_files(source, options, ranks)
    if options.baskets:
        frame = from_baskets(source)
    elif options.wide:
        frame = from_wide_array(source, options.missing)
    else:
        frame = from_python(source, options.needed, options.columns, Context.of(options))
    return Source(Heading.of(frame), iter([frame]))


def read_pairs(
    path: str | os.PathLike[str],
    *,
    columns: ColumnChoice | None = None,
    header: bool | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    member: str | None = None,
) -> tuple[list[str], list[str]]:
    """Read the pairs to predict from a file. Other columns are ignored.

    Args:
        path: A file with a user and an item column.
        columns: Those two columns, by name or by position from 0.
        header: Whether the first row holds names.
        separator: The text between cells.
        encoding: Needed for code pages other than Western European.
        member: The file to read within a zip archive.

    Returns:
        The user ids and the item ids of all rows, in the file's order.

    Example:
        >>> from pathlib import Path
        >>> from kmtorch.ratings import read_pairs
        >>> _ = Path("pairs.csv").write_text("item,user\\ntea,bo\\ntea,ann\\n")
        >>> read_pairs("pairs.csv")
        (['bo', 'ann'], ['tea', 'tea'])
    """
    options = ReadOptions(2, columns, header, separator, encoding=encoding, member=member)
    return pairs_in(joined(list(from_files(path, options).frames)))


def pairs_in(frame: Frame) -> tuple[list[str], list[str]]:
    """The user id and the item id of each row."""
    for message in frame.warnings:
        warnings.warn(message, stacklevel=3)
    if not len(frame.columns["user"]):
        raise InputError(f"{frame.name} holds no pairs.")
    users, user_ids = to_ids(frame.columns["user"], "user", frame.place)
    items, item_ids = to_ids(frame.columns["item"], "item", frame.place)
    if not frame.is_typed:
        user_ids, item_ids = [*map(unguarded, user_ids)], [*map(unguarded, item_ids)]
    return [user_ids[u] for u in users.tolist()], [item_ids[i] for i in items.tolist()]


def as_ratings(source: Any) -> Ratings:
    """``source`` if it is a rating set already, and else what ``read_ratings`` makes of it. It must not be empty."""
    ratings = source if isinstance(source, Ratings) else read_ratings(source)
    if not len(ratings):
        raise InputError("there are no ratings in this set.")
    return ratings
