"""MATLAB's structs and cells, as flat variables.

A struct's fields become variables. The same field of all entries of a cell or a struct array becomes one stack, with
the entries first. So ``dataset{i}.user{j}.channel`` is one array (links, ...), whatever the number of i and of j.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.errors import InputError

MAX_DEPTH = 32

# A struct is a dict, a cell or a struct array is a list, and None is anything that is not numbers.
Node = dict[str, "Node"] | list["Node"] | NDArray[Any] | None
_Path = tuple[str, ...]


@dataclass
class Flattened:
    """The ``variables``, of which some are ``stacked`` from cells. A ``ragged`` one's last axis was filled with 0.

    ``cells`` has the entries that each came from, if they are all numbers, even where their shapes do not stack.
    """

    variables: dict[str, NDArray[Any] | None] = field(default_factory=dict)
    stacked: set[str] = field(default_factory=set)
    ragged: set[str] = field(default_factory=set)
    cells: dict[str, list[NDArray[Any]]] = field(default_factory=dict)


def flattened(top: dict[str, Node], limit: int) -> Flattened:
    """Each variable is named by as much of the end of its path as tells it apart. ``limit`` is on the stacks' bytes."""
    leaves: dict[_Path, list[NDArray[Any] | None]] = defaultdict(list)
    in_cells: set[_Path] = set()
    for path, leaf, in_cell in _leaves(top, (), False):
        leaves[path].append(leaf)
        if in_cell:
            in_cells.add(path)

    endings = Counter(path[-length:] for path in leaves for length in range(1, len(path) + 1))
    flat = Flattened()
    for path, parts in leaves.items():
        ending = next((path[-length:] for length in range(1, len(path)) if endings[path[-length:]] == 1), path)
        name = ".".join(ending)
        if len(parts) == 1 or path not in in_cells:
            flat.variables[name] = parts[0]
            continue
        flat.variables[name], ragged = _stacked(name, parts, limit)
        flat.stacked.add(name)
        if len(numbers := [part for part in parts if part is not None]) == len(parts):
            flat.cells[name] = numbers
        if ragged:
            flat.ragged.add(name)
    return flat


def _leaves(node: Node, path: _Path, in_cell: bool) -> Iterator[tuple[_Path, NDArray[Any] | None, bool]]:
    if isinstance(node, dict):
        for name, child in node.items():
            yield from _leaves(child, (*path, name), in_cell)
    elif isinstance(node, list):
        for child in node:
            yield from _leaves(child, path, True)
    else:
        yield path, node, in_cell


def _stacked(name: str, parts: list[NDArray[Any] | None], limit: int) -> tuple[NDArray[Any] | None, bool]:
    """The stack, and whether it is ragged. An empty entry becomes zeros. Entries that do not stack give None."""
    full = [part for part in parts if part is not None and part.size]
    if not full or any(part is None for part in parts):
        return None, False
    axes = max(part.ndim for part in full)
    shapes = {part.shape + (1,) * (axes - part.ndim) for part in full}  # MATLAB drops a last axis of length 1.
    if len({shape[:-1] for shape in shapes}) > 1 or (len(shapes) > 1 and axes < 3):
        return None, False
    shape = max(shapes)
    dtype = np.result_type(*{part.dtype for part in full})
    if len(parts) * math.prod(shape) * dtype.itemsize > limit:
        raise InputError(f"the cells of {name} fill more than its limit of {limit >> 20} MiB as one array")
    stack = np.zeros((len(parts), *shape), dtype)
    for row, part in zip(stack, parts, strict=True):
        if part is not None and part.size:
            entries = part.reshape(*shape[:-1], -1)
            row[..., : entries.shape[-1]] = entries
    return stack, len(shapes) > 1
