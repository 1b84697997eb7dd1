"""Ids that stand for nobody, such as the NULL of all guests. Kept, they would be one customer who buys everything."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from kmtorch.ratings.ids import id_list, id_text
from kmtorch.ratings.inference.cells import as_numpy, is_number

_NULLS = (
    "null",
    "(null)",
    "\\n",
    "nan",
    "na",
    "<na>",
    "n/a",
    "#n/a",
    "none",
    "nil",
    "undefined",
    "(not set)",
    "(blank)",
)
_NOBODY = {"user": frozenset((*_NULLS, "guest", "anonymous", "unknown", "-", "?")), "item": frozenset(_NULLS)}
_LONGEST = max(map(len, _NOBODY["user"]))
_ENOUGH = 5  # Rows of the id, and ids beside it. With fewer, NA may well be a name.
_SHARED_CODES = ("0", "-1")


class Placeholders(NamedTuple):
    """The ``places`` of the ids to leave out, and a ``warning`` or none."""

    places: list[int]
    warning: str = ""


def blank_rows(column: pa.ChunkedArray) -> NDArray[np.bool_] | None:
    """Whether each cell is empty, or None if none is."""
    if pa.types.is_dictionary(column.type):
        if not column.null_count and all(blank_rows(pa.chunked_array([c.dictionary])) is None for c in column.chunks):
            return None
        column = column.cast(column.type.value_type)
    is_blank = column.is_null(nan_is_null=True)
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        is_blank = pc.fill_null(pc.equal(pc.utf8_trim_whitespace(column), ""), True)
    return as_numpy(is_blank.combine_chunks(), bool) if pc.any(is_blank).as_py() else None


def stated_guests(guests: Any) -> list[str]:
    """The option ``guests`` as ids."""
    return [] if guests is None else [id_text(each) for each in id_list(guests)]


def find(side: str, ids: list[str], counts: NDArray[np.int64], guests: Any) -> Placeholders:
    """Among the ids of one ``side``, which have so many rows each. The option ``guests`` settles it for the users."""
    if side == "user" and guests is not None:
        stated = {each + ending for each in stated_guests(guests) for ending in ("", ".0")}  # As pandas saves floats.
        return Placeholders([k for k, name in enumerate(ids) if name in stated])
    named = [k for k, name in enumerate(ids) if len(name) <= _LONGEST and name.casefold() in _NOBODY[side]]
    if named and len(ids) - len(named) >= _ENOUGH:
        among_numbers = sum(map(is_number, ids)) + len(named) == len(ids)
        least = 1 if among_numbers else max(_ENOUGH, 2 * np.median(counts))
        if found := [k for k in named if counts[k] >= least]:
            advice = " To keep them, set the option guests to []." if side == "user" else ""
            shown = " or ".join(repr(ids[k]) for k in found)
            return Placeholders(found, f"{counts[found].sum():,} rows whose {side} is {shown} are left out.{advice}")
    return Placeholders([], _about_the_busiest(ids, counts) if side == "user" else "")


def _about_the_busiest(ids: list[str], counts: NDArray[np.int64]) -> str:
    if len(ids) < 2 * _ENOUGH:
        return ""
    second, first = np.argpartition(counts, -2)[-2:]
    lead = counts[first] / counts[second]
    is_code = ids[first] in _SHARED_CODES and lead > 3
    if counts[first] < 4 * _ENOUGH or not (is_code or (lead > 5 and counts[first] > counts.sum() / 5)):
        return ""
    return (
        f"the user {ids[first]!r} has {counts[first]:,} of the {counts.sum():,} rows, and may stand for all guests. "
        f"If so, set guests={ids[first]} (data.guests={ids[first]}); if not, guests=[]."
    )
