"""Where a table starts in a text file, and whether its first row is a header. All readers of tables ask here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

Row = Sequence[str]  # Cells without padding, of which at least one is not empty.

_HEADER_WITHIN = 10


class Evidence(Enum):
    """What a table's first row looks like."""

    KNOWN_NAMES = auto()
    NUMBERING = auto()  # The columns' own numbers, as pandas writes them. They could be data too.
    WORDS = auto()  # Nothing but words, none of which comes again below.
    DATA = auto()


def filled(row: Row) -> Row:
    """The cells, without the empty ones at the end."""
    return row[: max(k for k, cell in enumerate(row) if cell) + 1]


@dataclass(frozen=True)
class HeaderSniffer:
    """A reader's knowledge of its tables.

    Attributes:
        is_number: Whether a cell is a number.
        has_known_names: Whether a row has names that this reader knows.
        is_value: Whether a cell that is no number is still data, such as a date.
        width: A header has at least so many cells.
        title_cells: A title that starts with a word has at most so many cells.
        first_numbers: What a numbering of the columns may start from.
    """

    is_number: Callable[[str], bool]
    has_known_names: Callable[[Row], bool] = lambda row: False
    is_value: Callable[[str], bool] = lambda cell: False
    width: int = 1
    title_cells: int = 1
    first_numbers: tuple[int, ...] = (0,)

    def named_header(self, rows: Sequence[Row]) -> int | None:
        """The place of the first row with known names, if it is near the top."""
        return next((k for k, row in enumerate(rows[:_HEADER_WITHIN]) if self._is_named(row)), None)

    def _is_named(self, row: Row) -> bool:
        return self.has_known_names(row) and len(filled(row)) >= self.width

    def start(self, rows: Sequence[Row]) -> int:
        """How many of the ``rows`` are titles and comments above the table."""
        return next((k for k in range(len(rows)) if not self._is_title(rows, k)), 0)

    def _is_title(self, rows: Sequence[Row], place: int) -> bool:
        row, below = rows[place], rows[place + 1 :]
        header = self.named_header(below)
        if header is not None and (len(filled(row)) != len(filled(below[header])) or row[0].startswith("#")):
            return True
        if self._is_named(row):
            return False
        cells = [cell for cell in row if cell]
        is_ragged = len(cells) == 1 or len(row) != len(rows[-1])
        is_caption = len(cells) <= self.title_cells and is_ragged and not self.is_number(cells[0])
        is_comment = row[0].startswith("#") and not any(other[0].startswith("#") for other in below[-3:])
        return is_caption or (is_comment and not self.is_number(cells[-1]))

    def evidence(self, top: Row, below: Sequence[Row]) -> Evidence:
        """Judge the table's ``top`` row by the rows ``below`` it."""
        if below and self._is_numbering(top):
            return Evidence.NUMBERING
        if self.has_known_names(top):
            return Evidence.KNOWN_NAMES
        has_values = any(self.is_number(cell) or self.is_value(cell) for cell in top if cell)
        comes_again = any(cell and cell == above for row in below for cell, above in zip(row, top, strict=False))
        return Evidence.DATA if has_values or comes_again else Evidence.WORDS

    def words_above_numbers(self, top: Row, below: Sequence[Row]) -> set[int]:
        """The columns that have no number in ``top``, and one somewhere ``below``."""
        columns = [k for k, cell in enumerate(top) if not self.is_number(cell)]
        return {k for k in columns for row in below if k < len(row) and self.is_number(row[k])}

    def _is_numbering(self, row: Row) -> bool:
        cells = list(filled(row) if row[0] else filled(row)[1:])
        numberings = ([str(first + k) for k in range(len(cells))] for first in self.first_numbers)
        return len(cells) > 1 and cells in numberings
