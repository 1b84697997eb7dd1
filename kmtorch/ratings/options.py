"""The options of ``read_ratings``, which describes them, as one checked record."""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from kmtorch.core.errors import InputError, unknown
from kmtorch.ratings.duplicates import DUPLICATE_RULES
from kmtorch.ratings.inference.events import weights_of
from kmtorch.ratings.inference.roles import ColumnChoice

FEEDBACKS = ("explicit", "implicit")
INTERNAL = ("needed", "expects_log", "stand_in")


@dataclass(frozen=True)
class ReadOptions:
    """The fields in ``INTERNAL`` are no options of ``read_ratings``.

    Attributes:
        needed: 3 to read ratings, and 2 to read pairs alone.
        expects_log: Take the values as counts, unless their name says that they are ratings, or they are thumbs.
        stand_in: A column's name, and the role that it takes.
    """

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
    baskets: bool = False
    events: Mapping[Any, float] | None = None
    guests: Any = None
    item_separator: str | None = None
    expects_log: bool = False
    stand_in: tuple[str, str] | None = None

    def __post_init__(self) -> None:
        if self.feedback not in (None, *FEEDBACKS):
            raise unknown("feedback", self.feedback, FEEDBACKS)
        if self.duplicates not in (None, *DUPLICATE_RULES):
            raise unknown("rule for duplicates", self.duplicates, DUPLICATE_RULES)
        for name in ("day_first", "lists", "baskets"):
            if getattr(self, name) not in (None, True, False):
                raise unknown(name, getattr(self, name), ("true", "false"))
        if isinstance(self.columns, str) or not isinstance(self.columns, Sequence | None):
            raise InputError(f"columns must list the user, item and any further columns, not {self.columns!r}.")
        for name in ("missing", "guests"):
            if isinstance(getattr(self, name), Iterator):  # They are gone through more than once.
                raise InputError(f"{name} must be one value or a list, not an iterator.")
        if self.id_column is not None and not self.wide:
            raise InputError("id_column describes a wide matrix; set the option wide too.")
        if self.wide and (self.lists or isinstance(self.missing, list | tuple | Set)):
            raise InputError("a wide matrix takes one mark as missing, and is not made of lists.")
        layouts = [name for name in ("lists", "baskets", "wide", "events") if getattr(self, name)]
        if len(layouts) > 1:
            raise InputError(f"give either {layouts[0]} or {layouts[1]}, but not both.")
        if self.weights and self.feedback == "explicit":
            raise InputError("events describes a log, so the feedback cannot be explicit.")
        if not isinstance(self.item_separator, str | None):
            raise InputError(f"item_separator must be text, such as '|', not {self.item_separator!r}.")

    @cached_property
    def weights(self) -> dict[str, float]:
        """The weight of each kind of event, or nothing."""
        return {} if self.events is None else weights_of(self.events)
