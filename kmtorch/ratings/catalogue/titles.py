"""Reading the titles of items, and their genres or tags."""

import re
import warnings
from collections import Counter
from itertools import compress
from pathlib import Path
from typing import NamedTuple

from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike, unguarded
from kmtorch.io.headers import HeaderSniffer, Row
from kmtorch.io.sources import read_bytes, to_utf8
from kmtorch.ratings.formats.delimited import Delimited
from kmtorch.ratings.formats.movielens import locate
from kmtorch.ratings.inference.cells import is_number
from kmtorch.ratings.inference.dates import looks_like_time
from kmtorch.ratings.inference.names import role_of, words_of

ITEM_FILES = ("movies.csv", "movies.dat", "u.item")

_TITLE = re.compile(r"((movie|book|item|product|film|game|anime|artist|business|track|song) ?)?(title|name)")
_TAGS = re.compile(r"\b(genres?|tags?|category|categories)$")
_NO_TAG = ("", "(no genres listed)", "unknown")
GENRES_OF_100K = (
    *("Action", "Adventure", "Animation", "Children's", "Comedy", "Crime", "Documentary", "Drama", "Fantasy"),
    *("Film-Noir", "Horror", "Musical", "Mystery", "Romance", "Sci-Fi", "Thriller", "War", "Western"),
)
_YEAR = re.compile(r"(18|19|20)\d\d(\.0)?")


def _named_columns(cells: Row) -> tuple[int | None, int | None]:
    """The id's and the title's column, as far as the cells name them."""
    names = [" ".join(words_of(cell)) for cell in cells]
    titles = [k for k, name in enumerate(names) if _TITLE.fullmatch(name)]
    titles += [k for k, name in enumerate(names) if name.endswith(" title")]
    titles += [k for k, name in enumerate(names) if name in ("description", "product description", "item description")]
    guesses = {k: ("item", 0) if name == "id" else role_of(name) for k, name in enumerate(names) if k not in titles}
    ranks = {k: guess[1] for k, guess in guesses.items() if guess and guess[0] == "item"}
    return min(ranks, key=ranks.__getitem__, default=None), next(iter(titles), None)


def _has_known_names(cells: Row) -> bool:
    return _named_columns(cells) != (None, None) and not any(map(is_number, cells))


def _likely_columns(rows: list[list[str]], item: int | None, title: int | None, name: str) -> tuple[int, int]:
    """Those that no name tells. A title is the first column of varied text, and an id has no repeats."""
    columns = [[row[k] for row in rows if k < len(row) and row[k]] for k in range(max(map(len, rows)))]
    wordy = [k for k, cells in enumerate(columns) if k != item and 2 * sum(map(_is_words, cells)) > len(cells)]
    if title is None and wordy:
        if item is None and wordy[0] == 0 and len(wordy) > 1 and not any(" " in cell for cell in columns[0]):
            item = wordy.pop(0)  # Ids may be text too.
        most = max(len(set(columns[k])) for k in wordy)
        title = next(k for k in wordy if len(set(columns[k])) >= 0.9 * most)
    if item is None:
        others = [k for k in range(len(columns)) if k != title]
        distinct = [k for k in others if len(set(columns[k])) == len(rows)]
        not_years = [k for k in distinct if not all(map(_YEAR.fullmatch, columns[k]))]
        item = next(iter(not_years or distinct or others), 0)
    if title is None:
        title = int(item == 0)
        if len(columns) > 1 and len(rows) > 1 and all(map(_YEAR.fullmatch, columns[title])):
            raise InputError(f"{name} has no column of titles, only of years and other numbers.")
    return item, title


def _is_words(cell: str) -> bool:
    return not is_number(cell) and not looks_like_time(cell)


def read_titles(path: PathLike, *, encoding: str | None = None) -> dict[str, str]:
    """Titles by item id, from a table of id and title such as MovieLens's movies.csv, movies.dat or u.item.

    The columns may be in any order. They are told by their names, or else by their values.

    Args:
        path: The file, or a MovieLens archive, folder or name. An id with several titles gets its most frequent one.
        encoding: Needed for code pages other than Western European.

    Example:
        >>> from pathlib import Path
        >>> from kmtorch.ratings import read_titles
        >>> _ = Path("movies.csv").write_text("movieId,title\\n1,Toy Story\\n")
        >>> read_titles("movies.csv")
        {'1': 'Toy Story'}
    """
    return read_item_table(path, encoding).titles()


def read_tags(path: PathLike, *, encoding: str | None = None) -> dict[str, list[str]]:
    """Genres or tags by item id, from the same table as ``read_titles``. It is empty if the table has none.

    They are as MovieLens has them, or in a column named genres, tags or categories, with bars or commas between.

    Args:
        path: The file, or a MovieLens archive, folder or name.
        encoding: Needed for code pages other than Western European.

    Example:
        >>> from pathlib import Path
        >>> from kmtorch.ratings import read_tags
        >>> _ = Path("movies.csv").write_text("movieId,title,genres\\n1,Toy Story,Animation|Comedy\\n")
        >>> read_tags("movies.csv")
        {'1': ['Animation', 'Comedy']}
    """
    return read_item_table(path, encoding).tags()


def _tags_in(cells: list[str]) -> list[str]:
    parts = (part for cell in cells for part in re.split(r"\|" if "|" in cell else "[,;]", cell))
    return [tag for tag in dict.fromkeys(part.strip(" []'\"") for part in parts) if tag not in _NO_TAG]


class _Entry(NamedTuple):
    """``others`` has all its cells, with those of the id and the title left empty."""

    title: str
    others: list[str]


class ItemTable(NamedTuple):
    """An item file: the ``names`` in its header, if it has one, and its ``rows`` by item id."""

    names: list[str]
    rows: dict[str, _Entry]

    def titles(self) -> dict[str, str]:
        return {item: row.title for item, row in self.rows.items()}

    def tags(self) -> dict[str, list[str]]:
        cells = {item: row.others for item, row in self.rows.items()}
        count = len(GENRES_OF_100K)
        if not self.names and all(len(each) > count and set(each[-count:]) <= {"0", "1"} for each in cells.values()):
            return {item: list(compress(GENRES_OF_100K, map(int, each[-count:]))) for item, each in cells.items()}
        columns = [k for k, name in enumerate(self.names) if _TAGS.search(" ".join(words_of(name)))]
        if not self.names:
            columns = sorted({k for each in cells.values() for k, cell in enumerate(each) if "|" in cell})[:1]
        if not columns:
            return {}
        return {item: _tags_in([each[k] for k in columns if k < len(each)]) for item, each in cells.items()}


def read_item_table(path: PathLike, encoding: str | None) -> ItemTable:
    content, name = read_bytes(locate(Path(path)), usual=ITEM_FILES)
    text = Delimited.sniff(to_utf8(content, name, encoding)[0], name, 2)
    if text.separator in ("::", "|") and not text.content.lstrip().startswith(b'"'):
        text = text.unquoted()  # MovieLens leaves the quotes in its titles unescaped.
    head = text.head()
    place = HeaderSniffer(is_number, _has_known_names, width=2).named_header([row.cells for row in head])
    header = None if place is None else head[place]
    top = header or next((row for row in head if len(row.filled) > 1), head[0])
    first = top.line if header is None else top.last_line + 1
    rows = [row.cells for row in head if row.line >= first]
    if not rows:
        raise InputError(f"{name} holds no titles.")
    widest = len(top.cells)
    named = (None, None) if header is None else _named_columns(header.filled)
    item_column, title_column = _likely_columns([row[:widest] for row in rows], *named, name)
    # The Netflix Prize's list has no header, and leaves the commas in its last column unquoted.
    open_ended = header is None and title_column == min(map(len, rows)) - 1 > 1
    entries: dict[tuple[str, str], _Entry] = {}
    counts: Counter[tuple[str, str]] = Counter()
    for record in text.records(first):
        cells = text.checked(record, (max(item_column, title_column) + 1, len(record.cells) if open_ended else widest))
        item = unguarded(cells[item_column])
        if not item:
            raise InputError(f"{name}, line {record.line}: the item id is missing.")
        title = f"{text.separator} ".join(record.filled[title_column:]) if open_ended else cells[title_column]
        counts[item, title] += bool(title)
        if (item, title) not in entries:
            others = ["" if k in (item_column, title_column) else cell for k, cell in enumerate(cells)]
            entries[item, title] = _Entry(title, others)
    if not entries:
        raise InputError(f"{name} holds no titles.")
    usual = _usual_titles(counts, name)
    return ItemTable([] if header is None else header.cells, {item: entries[item, usual[item]] for item in usual})


def _usual_titles(counts: Counter[tuple[str, str]], name: str) -> dict[str, str]:
    """Each item's most frequent title. A table of orders repeats an item, and a shop edits its descriptions."""
    usual: dict[str, str] = {}
    for (item, title), count in counts.items():
        if item not in usual or count > counts[item, usual[item]]:
            usual[item] = title
    if unsure := list(dict.fromkeys(item for item, title in counts if title and title != usual[item])):
        warnings.warn(
            f"{name}: {len(unsure):,} item(s) have several titles, and each gets its most frequent one "
            f"(first: {unsure[0]!r} gets {usual[unsure[0]]!r}).",
            stacklevel=1,
        )
    return usual
