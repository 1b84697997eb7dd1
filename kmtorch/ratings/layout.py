"""Which row of a table is its header, and which columns hold the user, the item, the rating and the time."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from kmtorch.core.errors import InputError, unknown
from kmtorch.ratings.cells import is_number
from kmtorch.ratings.delimited import Record

ROLES = ("user", "item", "rating", "timestamp")
ColumnChoice = Sequence[str | int | None]

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NAMES = {
    "user": "user uid u customer reviewer member rater person client viewer reader subject respondent profile",
    "item": "item iid i movie film product book isbn asin song track joke article game anime recipe business beer "
    "artist album show place restaurant",
    "rating": "rating r score star overall rate grade vote bookrating movierating userrating itemrating reviewscore "
    "reviewrating starrating ratingvalue value",
    "timestamp": "timestamp time date datetime ts ratedat createdat unixreviewtime",
}


def role_of(name: str) -> tuple[str, int] | None:
    """The role that a column's name suggests, and how strongly: lower is surer."""
    word = re.sub(r"[\W_]", "", re.sub(r"[(\[:].*", "", name.lower()))
    for role, names in _NAMES.items():
        for stem in names.split():
            # An id outranks a bare name, which is often a title: movieId beside movie.
            forms = (f"{stem}id", f"id{stem}", stem, f"{stem}s", f"{stem}no", f"{stem}name", f"{stem}idx")
            if word in (forms if len(stem) > 3 else (stem,)):
                return role, (forms.index(word) // 2 if len(stem) > 3 else 2) + 4 * (stem == "value")
    return None


def assign_roles(
    names: Sequence[str], needed: int, where: str, columns: ColumnChoice | None, named: bool
) -> dict[str, int]:
    """The place of each role that has a column. With ``needed`` 2, only the user and the item are looked for."""
    roles = ROLES if needed > 2 else ROLES[:2]
    if columns is not None:
        return _explicit(names, roles, where, columns, named)
    advice = "Name them with the option columns, in the order user, item, rating (data.columns=[...])."
    if not named:
        if len(names) > len(ROLES):
            raise InputError(
                f"{where} has {len(names)} columns and no header. {advice} "
                "For a matrix with one row per user, set the option wide (data.wide=true), "
                "and missing to the mark of a missing rating. For Jester, data=jester sets both."
            )
        return dict(zip(roles, range(len(names)), strict=False))
    guesses = [role_of(name) for name in names]
    found: dict[str, int] = {}
    for role in ROLES:
        ranked = sorted((guess[1], k) for k, guess in enumerate(guesses) if guess and guess[0] == role)
        if len(ranked) > 1 and ranked[0][0] == ranked[1][0] and role in ROLES[:needed]:
            raise InputError(
                f"{where}: {names[ranked[0][1]]!r} or {names[ranked[1][1]]!r} could be the {role}. {advice}"
            )
        if ranked:
            found[role] = ranked[0][1]
    missing = [role for role in ROLES[:needed] if role not in found]
    spare = [k for k, name in enumerate(names) if guesses[k] is None and name and not name.startswith("Unnamed: ")]
    if "rating" in missing and len(spare) == len(missing) - 1:
        missing.remove("rating")  # A log.
    in_order = all(place == ROLES.index(role) for role, place in found.items() if role != "timestamp")
    if missing and not (len(spare) == len(missing) and (in_order or len(missing) == 1)):
        raise InputError(
            f"{where}: cannot tell the {' and '.join(missing)} among the columns {list(names)[:20]}. {advice}"
        )
    found |= dict(zip(missing, spare, strict=False))
    return {role: found[role] for role in roles if role in found}


def _explicit(
    names: Sequence[str], roles: Sequence[str], where: str, columns: ColumnChoice, named: bool
) -> dict[str, int]:
    listed = isinstance(columns, Sequence) and not isinstance(columns, str)
    if not listed or not 2 <= len(columns) <= len(ROLES) or None in columns[:2]:
        raise InputError(f"columns must list the {', '.join(roles[:3])} columns, not {columns!r}.")
    places = {}
    for role, column in zip(roles, columns, strict=False):
        if isinstance(column, int) and 0 <= column < len(names):
            places[role] = column
        elif named and str(column) in names:
            places[role] = list(names).index(str(column))
        elif column is not None:
            valid = [*(names[:30] if named else ()), f"a position from 0 to {len(names) - 1}"]
            raise unknown(f"column of {where}", column, valid)
    if len(set(places.values())) < len(places):
        raise InputError(f"columns names one column twice: {list(columns)}.")
    return places


@dataclass(frozen=True)
class Layout:
    """The data start at ``first_line``, below ``skipped`` rows of title. ``places`` and ``labels`` are by role."""

    first_line: int
    skipped: int
    widths: tuple[int, int]
    places: dict[str, int]
    labels: dict[str, str]


def detect_layout(
    head: list[Record], name: str, needed: int, columns: ColumnChoice | None, header: bool | None
) -> Layout:
    """Find the table in the first rows of a file."""
    pairs_only = 2 * sum(len(record.filled) == 2 for record in head) > sum(len(record.filled) > 1 for record in head)
    width = 2 if pairs_only else needed
    start = next((k for k, record in enumerate(head) if not _is_title(record, head[k + 1 :], width, columns)), 0)
    top, below = head[start], head[start + 1 :]
    named = _is_header(top, below, name, width, columns) if header is None else header
    if named and not below:
        raise InputError(f"{name} has a header on line {top.line}, but no rows.")
    if named:
        names, widest = top.filled, len(top.cells)
    else:
        usual = Counter(len(record.filled) for record in head[start:]).most_common(1)[0][0]
        names = [f"column {k + 1}" for k in range(max(usual, width))]
        widest = max(len(names), Counter(len(record.cells) for record in head[start:]).most_common(1)[0][0])
    if len(names) < width:
        raise InputError(f"{name}, line {top.line}: expected {', '.join(ROLES[:needed])} but found only {names}.")
    places = assign_roles(names, needed, name, columns, named)
    first_line = top.last_line + 1 if named else top.line
    return Layout(first_line, start, (len(names), widest), places, {role: names[k] for role, k in places.items()})


def _names_roles(record: Record, columns: ColumnChoice | None) -> bool:
    if columns is not None and any(isinstance(column, str) and column in record.cells for column in columns):
        return True
    return len({guess[0] for guess in map(role_of, record.cells) if guess}) >= 2


def _is_title(record: Record, below: list[Record], needed: int, columns: ColumnChoice | None) -> bool:
    """A title stands above a header with known names, or is a comment or a lone piece of text."""
    header = next((row for row in below[:10] if _names_roles(row, columns) and len(row.filled) >= needed), None)
    if header is not None and (len(record.filled) != len(header.filled) or record.cells[0].startswith("#")):
        return True
    if _names_roles(record, columns) and len(record.filled) >= needed:
        return False
    lone = sum(map(bool, record.cells)) == 1 and not is_number("".join(record.cells))
    comment = record.cells[0].startswith("#") and not any(row.cells[0].startswith("#") for row in below[-3:])
    return lone or (comment and not is_number(record.filled[-1]))


def _is_header(top: Record, below: list[Record], name: str, needed: int, columns: ColumnChoice | None) -> bool:
    if _names_roles(top, columns):
        return True
    if any(is_number(cell) or _ISO_DATE.match(cell) for cell in top.cells):
        return False
    pairs = [(k, row.cells[k]) for row in below for k in range(min(len(row.cells), len(top.cells)))]
    if any(cell and cell == top.cells[k] for k, cell in pairs):
        return False
    numeric = {k for k, cell in pairs if is_number(cell)}
    if needed == 2 and not numeric:
        return False
    # Text above numeric ids is a header. Above ids that are text too, it could be a row with a bad rating.
    if len(numeric) > 1 or needed == 2 or any(map(role_of, top.cells)) or columns is not None:
        return True
    raise InputError(
        f"{name}, line {top.line}: {top.filled} is either a header or a row whose rating is not a number. "
        "If it is a header, set the option header (data.header=true)."
    )
