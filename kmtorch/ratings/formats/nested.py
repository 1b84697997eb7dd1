"""JSON records that hold a list of others, such as a session with its events or an order with its lines."""

from collections.abc import Iterator
from typing import Any

from kmtorch.ratings.inference.names import role_of, says_value

Record = dict[str, Any]

_DEEPEST = 3


def _role(key: str) -> str | None:
    guess = role_of(key)
    return None if guess is None else guess[0]


def _is_item(key: str) -> bool:
    return _role(key) == "item"


def _scalars(record: Record) -> Record:
    """The fields that are no lists. Those of an object within it get its name in front, as in customer_id."""
    fields = {key: value for key, value in record.items() if not isinstance(value, dict | list)}
    for key, inner in record.items():
        if isinstance(inner, dict):
            fields |= {f"{key}_{name}": value for name, value in inner.items() if not isinstance(value, dict | list)}
    return fields


def path_to_items(records: list[Any], depth: int = 0) -> list[str] | None:
    """The keys of the lists that lead from these records to the items. None means that no list does."""
    records = [record for record in records if isinstance(record, dict)]
    if any(_is_item(key) for record in records for key in _scalars(record)):
        return []
    keys = dict.fromkeys(key for record in records for key, value in record.items() if isinstance(value, list))
    for key in keys if depth < _DEEPEST else ():
        entries = [entry for record in records if isinstance(record.get(key), list) for entry in record[key]]
        if (below := path_to_items(entries, depth + 1)) is not None:
            return [key, *below]
        has_columns = any(_role(other) == "user" for other in keys)
        if entries and _is_item(key.removesuffix("_ids")) and not has_columns:
            return [key]
    return None


def _beside_items(record: Record, count: int) -> dict[str, list[Any]]:
    """The lists with a rating, a count or a time for each of ``count`` items. One of another length gives none."""
    return {
        key: values if len(values) == count else [None] * count
        for key, values in record.items()
        if isinstance(values, list) and (_role(key) in ("rating", "timestamp") or says_value(key))
        if not any(isinstance(value, dict | list) for value in values)
    }


def flattened(record: Any, path: list[str]) -> Iterator[Any]:
    """A record for each entry at the end of the ``path``, with the fields of the records around it."""
    if not isinstance(record, dict):
        yield record
        return
    outer, entries = _scalars(record), record.get(path[0]) if path else None
    if not isinstance(entries, list) or not entries:
        yield outer
        return
    beside = _beside_items(record, len(entries))
    for place, entry in enumerate(entries):
        if len(path) == 1 and not isinstance(entry, dict):
            entry = {"item": entry} | {key: values[place] for key, values in beside.items()}
        for inner in flattened(entry, path[1:]):
            if isinstance(inner, dict) and len(path) == 1 and "id" in inner and not any(map(_is_item, inner)):
                inner["item"] = inner.pop("id")
            yield outer | inner if isinstance(inner, dict) else outer
