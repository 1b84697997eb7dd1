"""Files that list items: for everyone, or for each user."""

from pathlib import Path

from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike
from kmtorch.io.sources import read_bytes, to_utf8
from kmtorch.ratings.cells import is_number
from kmtorch.ratings.delimited import Delimited
from kmtorch.ratings.ids import grouped
from kmtorch.ratings.json_files import is_json
from kmtorch.ratings.names import role_of
from kmtorch.ratings.reading import read_pairs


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
    if "item" in roles and "user" not in roles:
        column = roles.index("item")
        return [
            text.checked(record, (column + 1, len(roles)))[column] for record in text.records(head[0].last_line + 1)
        ]
    # Spaces part a user from an item only below a header, or between numbers. Otherwise they are inside ids.
    spaced = text.separator == " " and "user" not in roles and not all(map(is_number, head[-1].filled))
    if spaced or any(len(record.filled) == 1 for record in head[-3:]):
        lines = Delimited(content, name, "\t" if text.separator == " " else text.separator)
        return [lines.checked(record, (1, 1))[0] for record in lines.records()]
    if len(head) == 1:
        raise InputError(f"{name} has one line of several cells. Put each item on a line of its own.")
    return grouped(*read_pairs(path, encoding=encoding))


def _role(cell: str) -> str | None:
    guess = role_of(cell)
    return "item" if cell.lower() == "id" else guess and guess[0]
