"""Files and tables that list items: for everyone, or for each user."""

from pathlib import Path
from typing import Any

from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike
from kmtorch.io.sources import read_bytes, to_utf8
from kmtorch.ratings.formats.delimited import Delimited
from kmtorch.ratings.formats.in_memory import as_column, columns_of, from_python
from kmtorch.ratings.formats.json_files import is_json
from kmtorch.ratings.ids import grouped
from kmtorch.ratings.inference.cells import is_number
from kmtorch.ratings.inference.names import role_of
from kmtorch.ratings.reading import pairs_in, read_pairs


def read_item_lists(path: PathLike, *, encoding: str | None = None) -> list[str] | dict[str, list[str]]:
    """The ids of a file with one on each line, or of a table of items; or from a table of pairs, each user's ids."""
    content, name = read_bytes(Path(path))
    if content.startswith(b"PAR1") or is_json(content[:4096]):
        return grouped(*read_pairs(path))
    content = to_utf8(content, name, encoding)[0]
    if not content.strip():
        return []
    text = Delimited.sniff(content, name, 2)
    head = text.head()
    roles = [_role(cell) for cell in head[0].filled]
    # Spaces part cells only below a header that names the user, or between numbers. Otherwise they are inside ids.
    spaced = text.separator == " " and "user" not in roles and not _are_numbers(head[-1].filled)
    if spaced:
        text = Delimited(content, name, "\t")
        head = text.head()
        roles = [_role(cell) for cell in head[0].filled]
    if "item" in roles and "user" not in roles:
        column = roles.index("item")
        return [
            text.checked(record, (column + 1, len(roles)))[column] for record in text.records(head[0].last_line + 1)
        ]
    if spaced or any(len(record.filled) == 1 for record in head[-3:]):
        lines = Delimited(content, name, "\t" if text.separator == " " else text.separator)
        return [lines.checked(record, (1, 1))[0] for record in lines.records()]
    if len(head) == 1:
        raise InputError(f"{name} has one line of several cells. Put each item on a line of its own.")
    return grouped(*read_pairs(path, encoding=encoding))


def item_lists_in(table: Any) -> list[Any] | dict[str, list[str]]:
    """Likewise from a table in memory, or from rows. Of several columns, only the user and the item are read."""
    _, columns = columns_of(table, f"the {type(table).__name__}")
    if len(columns) == 1:
        return as_column(columns[0], "the column of items").to_pylist()
    if not columns or len(columns[0]) == 0:
        return {}
    return grouped(*pairs_in(from_python(table, 2, None)))


def _are_numbers(cells: list[str]) -> bool:
    return len(cells) > 1 and all(map(is_number, cells))


def _role(cell: str) -> str | None:
    guess = role_of(cell)
    return "item" if cell.lower() == "id" else guess and guess[0]
