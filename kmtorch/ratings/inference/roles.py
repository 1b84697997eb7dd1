"""Which columns hold the user, the item, the rating and the time. A guess is judged by the names and by the values."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from kmtorch.core.errors import InputError, unknown
from kmtorch.ratings.inference import events
from kmtorch.ratings.inference import names as naming
from kmtorch.ratings.inference.cells import is_number
from kmtorch.ratings.inference.dates import looks_like_serial, looks_like_time
from kmtorch.ratings.inference.names import ROLES, role_of

ColumnChoice = Sequence[str | int | None]
Sample = Sequence[str]  # A column's first cells, as text.

ADVICE = "Name the columns with the option columns, in the order user, item, rating (data.columns=[...])."
_SMALL_NUMBER = re.compile(r"[+-]?(\d|10)?([.,]\d*)?")
_ENOUGH_ROWS = 5  # Fewer rows show no pattern.


@dataclass
class Roles:
    """The ``places`` of the roles that have a column, and any ``warnings``."""

    places: dict[str, int]
    warnings: list[str] = field(default_factory=list)


def assign_roles(
    names: Sequence[str],
    needed: int,
    where: str,
    columns: ColumnChoice | None,
    named: bool,
    samples: Sequence[Sample] = (),
    is_log: bool = False,
    kinds: Collection[str] = (),
) -> Roles:
    """With ``needed`` 2, only the user and the item are looked for. ``is_log`` says that no rating is expected.

    With ``kinds`` of event, the column that holds them takes the rating's role.
    """
    roles = ROLES if needed > 2 else ROLES[:2]
    samples = samples or [()] * len(names)
    if kinds:
        return _with_events(names, where, columns, named, samples, kinds)
    if columns is not None:
        return Roles(_explicit(names, roles, where, columns, named))
    kept = [k for k, name in enumerate(names) if not (named and naming.is_index(name, samples[k]))]
    if named and not all(naming.is_placeholder(names[k]) for k in kept):
        found = _by_name(names, samples, roles, where, is_log)
    else:
        found = _by_position(kept, samples, where)
    places = {role: found.places[role] for role in roles if role in found.places}
    return Roles(places, [f"{where}: {warning} {ADVICE}" for warning in found.warnings])


def _with_events(
    names: Sequence[str],
    where: str,
    columns: ColumnChoice | None,
    named: bool,
    samples: Sequence[Sample],
    kinds: Collection[str],
) -> Roles:
    """No other column counts then, whatever its name."""
    warnings = []
    if columns is not None:
        places = _explicit(names, ROLES, where, columns, named)
        likely = [k for k in range(len(names)) if k not in places.values() or k == places.get("rating")]
        places["rating"] = events.column_of(kinds, likely, names, samples, where)
    else:
        event = events.column_of(kinds, range(len(names)), names, samples, where)
        others = [k for k in range(len(names)) if k != event]
        other_names, other_samples = [names[k] for k in others], [samples[k] for k in others]
        found = assign_roles(other_names, 3, where, None, named, other_samples, True)
        warnings = assign_roles(other_names, 2, where, None, named, other_samples).warnings  # Only those about the ids.
        places = {role: others[place] for role, place in found.places.items()} | {"rating": event}
    return Roles({role: places[role] for role in ROLES if role in places}, warnings)


def _most(sample: Sample, test: Callable[[str], bool]) -> bool:
    filled = [cell for cell in sample if cell]
    return 2 * sum(map(test, filled)) > len(filled)


def _is_numeric(sample: Sample) -> bool:
    """An empty column counts, so that its missing ratings are reported."""
    return not any(sample) or _most(sample, is_number)


def _holds_times(sample: Sample) -> bool:
    return _most(sample, looks_like_time)


def _fits_a_scale(sample: Sample) -> bool:
    return _most(sample, lambda cell: _SMALL_NUMBER.fullmatch(cell) is not None)


def _by_position(places: list[int], samples: Sequence[Sample], where: str) -> Roles:
    warnings = []
    cells = [samples[k] for k in places]
    if len(places) == len(ROLES) and _holds_times(cells[0]) and not _fits_a_scale(cells[2]) and _fits_a_scale(cells[3]):
        found = dict(zip(("timestamp", "user", "item", "rating"), places, strict=True))
        return Roles(found, ["the first column is taken as the time."])
    if len(places) > 3 and _numbers_rows(cells):
        warnings.append("the first column looks like a row number, and is left out.")
        places = places[1:]
    if len(places) > len(ROLES):
        raise InputError(
            f"{where} has {len(places)} columns and no header. {ADVICE} "
            "For a matrix with one row per user, set the option wide (data.wide=true), "
            "and missing to the mark of a missing rating. For Jester, data=jester sets both. "
            "For a user and then that user's items on each line, set the option lists."
        )
    timed = [k for k in places[2:] if _holds_times(samples[k])]
    if timed and timed[0] == places[2]:  # The time comes third, and any rating after it.
        rest = [k for k in places[3:] if _fits_a_scale(samples[k])]
        found = dict(zip(("user", "item", "timestamp", "rating"), places[:3] + rest, strict=False))
        if rest:
            warnings.append("the third column holds times, so the fourth is taken as the rating.")
        return Roles(found, warnings)
    return Roles(dict(zip(ROLES, places, strict=False)), warnings)


def _numbers_rows(samples: Sequence[Sample]) -> bool:
    """Whether the first of four or more columns is an index, which may have been shuffled or thinned."""
    first = samples[0]
    if (
        len(first) < _ENOUGH_ROWS
        or len(set(first)) < len(first)
        or not all(cell.isdecimal() and len(cell) < 19 for cell in first)
    ):
        return False
    counting = [int(cell) - int(first[0]) for cell in first] == list(range(len(first)))
    if len(samples) > len(ROLES):
        return len(samples) == len(ROLES) + 1 and _fits_a_scale(samples[3]) and _holds_times(samples[4])
    if _fits_a_scale(samples[3]):
        return counting or not _fits_a_scale(samples[2])
    return counting and not _fits_a_scale(samples[2])


def _by_name(names: Sequence[str], samples: Sequence[Sample], roles: Sequence[str], where: str, is_log: bool) -> Roles:
    guesses = [role_of(name) for name in names]
    found: dict[str, int] = {}
    for role in ROLES[:3]:
        ranked = sorted((guess[1], k) for k, guess in enumerate(guesses) if guess and guess[0] == role)
        if len(ranked) > 1 and ranked[0][0] == ranked[1][0] and role in roles:
            first, second = names[ranked[0][1]], names[ranked[1][1]]
            raise InputError(f"{where}: {first!r} or {second!r} could be the {role}. {ADVICE}")
        if ranked:
            found[role] = ranked[0][1]
    spare = [k for k, name in enumerate(names) if guesses[k] is None and not naming.is_index(name, samples[k])]
    times = _time_columns(names, samples, spare)
    missing = [role for role in ROLES[:2] if role not in found]
    if missing:  # Long ids look like Unix times, so only a name can then claim a column for the time.
        times = [k for k in times if naming.says_time(names[k]) or guesses[k]]
    spare = [k for k in spare if k not in times]
    warnings = _find_ids(found, spare, names, where) if missing else []
    spare = [k for k in spare if k not in found.values()]
    if times:
        found["timestamp"] = times[0]
    if "rating" not in roles:
        return Roles(found, warnings)
    if "rating" in found and _is_price(found["rating"], names):
        del found["rating"]
    if "rating" in found:
        return Roles(found, warnings)
    chosen = _with_spare_rating(found, spare, names, samples, where, is_log or bool(warnings), len(missing) == 2)
    about_events = events.about_unweighed([(names[k], samples[k]) for k in spare], is_log)
    return Roles(chosen.places, warnings + about_events + chosen.warnings)


def _find_ids(found: dict[str, int], spare: list[int], names: Sequence[str], where: str) -> list[str]:
    """Give ``found`` the user or the item that no name tells, and return what to warn of. A count is no id."""
    missing = [role for role in ROLES[:2] if role not in found]
    wanted = len(missing) + ("rating" not in found)
    in_order = all(place == ROLES.index(role) for role, place in found.items())
    fits = len(spare) in (len(missing), wanted) and (in_order or len(spare) == 1)
    if fits and not any(_measures(names[k]) for k in spare[: len(missing)]):
        found |= dict(zip(missing, spare, strict=False))
        return []
    orders = [k for k in spare if naming.says_order(names[k])]
    if missing == ["user"] and orders:
        found["user"] = orders[0]
        return [f"no column names the user, so each {names[orders[0]]!r} is taken as one."]
    raise InputError(f"{where}: cannot tell the {' and '.join(missing)} among the columns {list(names)[:20]}. {ADVICE}")


def _measures(name: str) -> bool:
    return naming.says_count(name) or naming.says_money(name)


def _is_price(place: int, names: Sequence[str]) -> bool:
    """Beside a quantity, a value or a rate is a sum of money."""
    return naming.joined(names[place]) in ("value", "rate") and any(map(naming.says_count, names))


def _time_columns(names: Sequence[str], samples: Sequence[Sample], spare: list[int]) -> list[int]:
    """The likeliest first. A name that merely mentions time may be that of a duration, so its values must agree."""
    ranks = {}
    for k, name in enumerate(names):
        guess = role_of(name)
        mentioned = k in spare and naming.says_time(name)
        timed = _holds_times(samples[k])
        if guess is not None and guess[0] == "timestamp":
            ranks[k] = 0 if timed else 2
        elif mentioned and (timed or all(map(looks_like_serial, samples[k]))):
            ranks[k] = 1
        elif mentioned and "date" in naming.words_of(name):
            ranks[k] = 3
        elif k in spare and timed and not naming.says_label(name):
            ranks[k] = 4
    return sorted(ranks, key=ranks.__getitem__)


def _with_spare_rating(
    found: dict[str, int],
    spare: list[int],
    names: Sequence[str],
    samples: Sequence[Sample],
    where: str,
    is_log: bool,
    foreign: bool,
) -> Roles:
    """No name is that of the rating. A ``foreign`` header has no known name at all, and is taken in the usual order."""
    unfit = naming.says_label, naming.says_money, naming.says_event
    spare = [k for k in spare if not any(says(names[k]) for says in unfit)]
    numeric = [k for k in spare if _is_numeric(samples[k])]
    likely = [k for k in numeric if naming.says_value(names[k])]
    if len(likely) == 1:
        return Roles(found | {"rating": likely[0]})
    if likely and all(naming.says_count(names[k]) for k in likely):
        return Roles(found | {"rating": likely[0]}, [f"of several counts, {names[likely[0]]!r} is taken."])
    if len(likely) > 1 or (len(numeric) > 1 and not is_log):
        options = " or ".join(repr(names[k]) for k in (likely or numeric)[:5])
        raise InputError(f"{where}: cannot tell the rating, which could be {options}, or absent. {ADVICE}")
    if len(numeric) == 1:
        sure = foreign and _fits_a_scale(samples[numeric[0]])
        warning = (
            f"{names[numeric[0]]!r} is taken as the {'count' if is_log else 'rating'}, though its name does not say so."
        )
        return Roles(found | {"rating": numeric[0]}, [] if sure else [warning])
    if spare and not is_log:
        unused = ", ".join(repr(names[k]) for k in spare[:5])
        return Roles(
            found,
            [f"every row is read as an interaction, whatever {unused} says. If that is right, set feedback=implicit."],
        )
    return Roles(found)


def _explicit(
    names: Sequence[str], roles: Sequence[str], where: str, columns: ColumnChoice, named: bool
) -> dict[str, int]:
    if not 2 <= len(columns) <= len(ROLES) or None in columns[:2]:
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
