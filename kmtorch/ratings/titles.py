"""Reading the titles of items."""

import re
from pathlib import Path

from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike
from kmtorch.io.sources import read_bytes, to_utf8
from kmtorch.ratings.delimited import Delimited
from kmtorch.ratings.layout import role_of
from kmtorch.ratings.movielens import locate

ITEM_FILES = ("movies.csv", "movies.dat", "u.item")

_TITLE = re.compile(r"((movie|book|item|product|film)[ _-]?)?(title|name)", re.IGNORECASE)


def _header(cells: list[str]) -> tuple[int, int] | None:
    """The id's and the title's column, if the cells name them."""
    title = next((k for k, cell in enumerate(cells) if _TITLE.fullmatch(cell)), None)
    ids = [
        k
        for k, cell in enumerate(cells)
        if k != title and (cell.lower() == "id" or (role_of(cell) or [""])[0] == "item")
    ]
    if title is None or len(cells) < 2:
        return (0, 1) if ids[:1] == [0] and len(cells) > 1 else None
    return ids[0] if ids else int(title == 0), title


def read_titles(path: PathLike, *, encoding: str | None = None) -> dict[str, str]:
    """Titles by item id, from a table of id and title such as MovieLens's movies.csv, movies.dat or u.item.

    Args:
        path: The file, or a MovieLens archive, folder or name. An id listed twice must have the same title.
        encoding: Needed for code pages other than Western European.

    Example:
        >>> from pathlib import Path
        >>> from kmtorch.ratings import read_titles
        >>> _ = Path("movies.csv").write_text("movieId,title\\n1,Toy Story\\n")
        >>> read_titles("movies.csv")
        {'1': 'Toy Story'}
    """
    content, name = read_bytes(locate(Path(path)), usual=ITEM_FILES)
    text = Delimited.sniff(to_utf8(content, name, encoding)[0], name, 2)
    if text.separator in ("::", "|") and not text.content.lstrip().startswith(b'"'):
        text = text.unquoted()  # MovieLens leaves the quotes in its titles unescaped.
    head = text.head()
    top, places = next(((row, found) for row in head[:10] if (found := _header(row.filled))), (None, (0, 1)))
    first = next((row for row in head if len(row.filled) > 1), head[0]).line if top is None else top.last_line + 1
    widest = len((top or next(text.records(first))).cells)
    titles: dict[str, str] = {}
    for record in text.records(first):
        cells = text.checked(record, (max(places) + 1, widest))
        item, title = cells[places[0]], cells[places[1]]
        if not item or titles.setdefault(item, title) != title:
            raise InputError(
                f"{name}, line {record.line}: "
                + (f"item {item!r} has two titles." if item else "the item id is missing.")
            )
    if not titles:
        raise InputError(f"{name} holds no titles.")
    return titles
