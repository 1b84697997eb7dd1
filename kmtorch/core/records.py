"""Records of batched tensors: a tensor, or a dataclass, named tuple or dict of records.

Every tensor in a record has the batch as its first axis. Other values, such as None or an array's shape, belong to
all members. A class whose tensors follow another rule has a method ``select(rows)`` of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.tensors import per_member

R = TypeVar("R")


def _fields(record: Any) -> dict[str, Any]:
    if isinstance(record, dict):
        return record
    if is_dataclass(record):
        return {name: getattr(record, name) for name in record.__dataclass_fields__}
    return record._asdict() if hasattr(record, "_asdict") else {}


def _rebuilt(record: Any, field: Callable[[str], Any]) -> Any:
    """A record like this one, whose fields are ``field(name)``."""
    values = {name: field(name) for name in _fields(record)}
    if not values:
        return record
    return replace(record, **values) if is_dataclass(record) else type(record)(**values)  # type: ignore[type-var]


def first_tensor(record: Any) -> Tensor | None:
    """Any tensor of the record, to tell its batch size and device."""
    if isinstance(record, Tensor):
        return record
    tensors = (first_tensor(value) for value in _fields(record).values())
    return next((tensor for tensor in tensors if tensor is not None), None)


def take(record: R, rows: Tensor) -> R:
    """The members ``rows`` of the record."""
    if isinstance(record, Tensor):
        return record[rows]  # type: ignore[return-value]
    if hasattr(record, "select"):
        return record.select(rows)
    fields = _fields(record)
    return _rebuilt(record, lambda name: take(fields[name], rows))


def where(flags: Tensor, first: R, second: R) -> R:
    """The members of ``first`` whose ``flags`` (B,) are set, and otherwise those of ``second``."""
    if first is second:
        return first
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.where(per_member(flags, first), first, second)  # type: ignore[return-value]
    ours, theirs = _fields(first), _fields(second)
    return _rebuilt(first, lambda name: where(flags, ours[name], theirs[name]))


def concatenated(records: Sequence[R]) -> R:
    """The members of all the ``records`` in turn. Tensors of unequal shapes are padded with zeros."""
    if isinstance(records[0], Tensor):
        return _stacked(records)  # type: ignore[arg-type, return-value]
    parts = [_fields(record) for record in records]
    return _rebuilt(records[0], lambda name: concatenated([part[name] for part in parts]))


def _stacked(tensors: Sequence[Tensor]) -> Tensor:
    largest = [max(sizes) for sizes in zip(*(tensor.shape[1:] for tensor in tensors), strict=True)]

    def grown(tensor: Tensor) -> Tensor:
        missing = [wanted - size for wanted, size in zip(largest, tensor.shape[1:], strict=True)]
        margins = [margin for count in reversed(missing) for margin in (0, count)]
        return pad(tensor, margins) if any(missing) else tensor

    return torch.cat([grown(tensor) for tensor in tensors])
