"""Noticing that a query's ids are not the model's. Each would be treated as average, which looks like an answer."""

import warnings
from collections.abc import Sequence
from typing import Any

from kmtorch.ratings.ids import IdIndex, bare, id_text

_SAMPLE = 1000
_NEARLY_ALL = 0.9
_MANY = 0.2  # With ids that are numbers, a swap leaves most of them known by chance.
_ENOUGH = 5  # Fewer unknown ids are worth a warning only if a cause is found.


def warn_of_unknown_ids(user_index: IdIndex, item_index: IdIndex, users: Sequence[Any], items: Sequence[Any]) -> None:
    """Warn if nearly all the ``users`` or the ``items`` are unknown, or if they seem to be swapped."""
    users, items = (_sampled(ids) for ids in (users, items))
    unknown = _unknown_share(user_index, users), _unknown_share(item_index, items)
    if max(unknown) < _MANY:
        return
    swapped = max(_unknown_share(item_index, users), _unknown_share(user_index, items))
    if swapped < max(unknown) / 10 and (items or len(users) >= _ENOUGH):
        _warn("many ids are unknown, but known on the other side, so users and items may be swapped")
        return
    for side, ids, index, share in (("user", users, user_index, unknown[0]), ("item", items, item_index, unknown[1])):
        cause = _other_spelling(index, ids) if share >= _NEARLY_ALL else ""
        if cause or (share >= _NEARLY_ALL and len(ids) >= _ENOUGH):
            example = cause or f"The first is {ids[0]!r}, and the model has ids such as {next(iter(index))!r}"
            _warn(f"{share:.0%} of the {side} ids are unknown. {example}")


def _warn(finding: str) -> None:
    warnings.warn(f"{finding}. An unknown id is treated as an average one.", stacklevel=4)


def _sampled(ids: Sequence[Any]) -> list[str]:
    return list(dict.fromkeys(map(id_text, ids[:: 1 + len(ids) // _SAMPLE])))


def _unknown_share(index: IdIndex, ids: list[str]) -> float:
    return float((index.rows(ids) < 0).mean()) if ids else 0.0


def _other_spelling(index: IdIndex, ids: list[str]) -> str:
    """The cause, if most ids are known but for leading zeros or case."""
    known = index.spellings
    found = [(name, known[bare(name)]) for name in ids if bare(name) in known and known[bare(name)] != name]
    if 2 * len(found) <= len(ids):
        return ""
    asked, held = found[0]
    return f"The model has {held!r} where {asked!r} was asked for: ids are text, so the spelling counts"
