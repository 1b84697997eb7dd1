"""The options of ``read_ratings``, which describes them, as one checked record."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from kmtorch.core.errors import InputError, unknown
from kmtorch.ratings.duplicates import DUPLICATE_RULES
from kmtorch.ratings.inference.roles import ColumnChoice

FEEDBACKS = ("explicit", "implicit")


@dataclass(frozen=True)
class ReadOptions:
    """``needed`` is 3 to read ratings, and 2 to read pairs alone."""

    needed: int = 3
    columns: ColumnChoice | None = None
    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    member: str | None = None
    scale: Sequence[float] | None = None
    duplicates: str | None = None
    wide: bool = False
    missing: Any = None
    id_column: bool | None = None
    feedback: str | None = None
    day_first: bool | None = None
    lists: bool | None = None

    def __post_init__(self) -> None:
        if self.feedback not in (None, *FEEDBACKS):
            raise unknown("feedback", self.feedback, FEEDBACKS)
        if self.duplicates not in (None, *DUPLICATE_RULES):
            raise unknown("rule for duplicates", self.duplicates, DUPLICATE_RULES)
        for name in ("day_first", "lists"):
            if getattr(self, name) not in (None, True, False):
                raise unknown(name, getattr(self, name), ("true", "false"))
        if self.id_column is not None and not self.wide:
            raise InputError("id_column describes a wide matrix; set the option wide too.")
        if self.wide and (self.lists or isinstance(self.missing, list | tuple)):
            raise InputError("a wide matrix takes one mark as missing, and is not made of lists.")
