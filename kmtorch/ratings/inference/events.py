"""Kinds of event, such as views and purchases: which column holds them, and what each row then weighs."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.ratings.codes import looked_up
from kmtorch.ratings.ids import id_text
from kmtorch.ratings.inference.cells import MAX_RATING, Place, distinct_values
from kmtorch.ratings.inference.names import says_event

_AGAINST = ("remove", "dislike", "down", "return", "refund", "cancel", "skip", "hide", "unlike", "delete")


def _kind(value: Any) -> str:
    return id_text(value).casefold()


def weights_of(events: Any) -> dict[str, float]:
    """The option ``events``, checked. Kinds are matched whatever their case."""
    if not isinstance(events, Mapping) or not events:
        raise InputError(f"events must give each kind a weight, such as {{'view': 1, 'purchase': 5}}, not {events!r}.")
    for kind, weight in events.items():
        check_number(f"the weight of the event {kind!r}", weight, -MAX_RATING, MAX_RATING)
    if max(events.values()) <= 0:
        raise InputError("events gives no kind a weight above 0.")
    return {_kind(kind): float(weight) for kind, weight in events.items()}


def column_of(
    kinds: Collection[str], places: Iterable[int], names: Sequence[str], samples: Sequence[Sequence[str]], where: str
) -> int:
    """Which of these ``places`` holds the ``kinds``. Its name or its first cells must say so."""
    evidence = {}
    for k in places:
        share = sum(cell.casefold() in kinds for cell in samples[k]) / max(len(samples[k]), 1)
        if says_event(names[k]) or share >= 0.5:
            evidence[k] = (share > 0, says_event(names[k]), share)
    if not evidence:
        raise InputError(f"{where}: no column holds the kinds of event {list(kinds)}. Leave out the option events.")
    return max(evidence, key=evidence.__getitem__)


def speaks_against(kind: str) -> bool:
    """Whether the kind is one such as a removal or a refund."""
    return any(word in kind.casefold() for word in _AGAINST)


def about_unweighed(columns: list[tuple[str, Sequence[str]]], is_log: bool) -> list[str]:
    """A warning, if a column that is not read holds kinds of event. In a stated log, only if some speak against."""
    for name, sample in columns:
        kinds = list(dict.fromkeys(filter(None, sample)))
        if says_event(name) and kinds and (any(map(speaks_against, kinds)) or not is_log):
            example = ",".join(f"{kind}:{0 if speaks_against(kind) else 1}" for kind in kinds[:4])
            otherwise = "" if any(map(speaks_against, kinds)) else " Otherwise set feedback=implicit."
            return [
                f"every row is read as an interaction, whatever {name!r} says. To weigh its kinds, set the option "
                f"events (data.events={{{example}}}), where 0 leaves a kind out.{otherwise}"
            ]
    return []


def to_weights(column: pa.ChunkedArray, weights: Mapping[str, float], place: Place) -> NDArray[np.float64]:
    """Each row's weight. A kind that has none is refused, since no guess is safe for a removal or a refund."""
    distinct, codes = distinct_values(column, "kind of event", place)
    kinds = ["" if value != value else _kind(value) for value in distinct.to_pylist()]
    found = looked_up(np.array([weights.get(kind, np.nan) for kind in kinds]), codes)
    if np.isnan(found).any():
        row = int(np.isnan(found).argmax())
        lacking = sorted(set(kinds) - set(weights))[:10]
        raise InputError(
            f"{place(row)}: the event {kinds[codes[row]]!r} has no weight. "
            f"Add {lacking} to the option events, with 0 to leave a kind out."
        )
    return found
