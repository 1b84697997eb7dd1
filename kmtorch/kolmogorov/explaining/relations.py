"""Exact logical relations. If every event of item j is one of item i, then liking j implies liking i."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import chunks
from kmtorch.core.errors import InputError
from kmtorch.kernels import cpu
from kmtorch.kolmogorov.explaining.views import as_kolmogorov, view_of
from kmtorch.kolmogorov.model import FactorModel, events_of
from kmtorch.kolmogorov.serving.similarity import known_items
from kmtorch.solvers.sparse import SparseRows

MAX_ADJACENCY = 20_000
_WORD = 63


def packed_supports(model: FactorModel) -> Tensor:
    """Each item's events in the tastes that all users share, as bits: (items, words)."""
    psi = events_of(view_of(model).shared_likes(), as_kolmogorov(model).levels)
    bits = 1 << torch.arange(_WORD, device=psi.device)
    return torch.stack([(pad(part, (0, _WORD - part.shape[1])) * bits).sum(1) for part in psi.split(_WORD, 1)], 1)


def _contains(outer: Tensor, inner: Tensor) -> Tensor:
    return ~(~outer[:, None] & inner).any(2)


def adjacency(model: FactorModel, items: Any = None) -> Tensor:
    """The exact implications as a matrix: N[i, j] says that liking item j implies liking item i.

    Args:
        model: A Kolmogorov model.
        items: The ids of its n rows and columns, at most 20,000. By default all the model's items.

    Returns:
        Booleans (n, n).

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import adjacency
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> adjacency(model, ["item1", "item2"]).diagonal().tolist()
        [True, True]
    """
    words = packed_supports(model)
    rows = torch.arange(len(words), device=words.device) if items is None else known_items(model, items)
    words = words[rows]
    if len(words) > MAX_ADJACENCY:
        raise InputError(
            f"an adjacency matrix takes up to {MAX_ADJACENCY:,} items, not {len(words):,}. "
            "Name fewer, or use implications and influence, which need no such matrix."
        )
    matrix = torch.empty(len(words), len(words), dtype=torch.bool, device=words.device)
    for chunk in chunks(len(words), 8 * words.numel(), words.device):
        matrix[chunk] = _contains(words[chunk], words)
    links = view_of(model).linked_items()
    if bool(links.linked.any()):
        pairs = SparseRows.from_entries(
            links.implied.int(),
            links.implying.int(),
            torch.ones_like(links.implied, dtype=torch.float32),
            len(links.linked),
        )
        for chunk in chunks(len(rows), len(links.linked), words.device):
            allowed = (~links.linked).repeat(len(rows[chunk]), 1)
            allowed[pairs.entries(rows[chunk])] = True
            matrix[chunk] &= allowed[:, rows]
    return matrix


def implications(model: FactorModel, item: Any) -> tuple[list[str], list[str]]:
    """The exact implications of one item. Liking j implies liking i if all events of j belong to i.

    Args:
        model: A Kolmogorov model.
        item: An id.

    Returns:
        The other items that liking it implies, and those that imply it. The most rated come first.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import implications
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> implied, implying = implications(model, "item1")
        >>> all("item1" in implications(model, other)[1] for other in implied)
        True
    """
    words, row = packed_supports(model), known_items(model, [item])
    order = model.item_support.argsort(descending=True, stable=True)
    order = order[order != row]
    links = view_of(model).linked_items()
    above = _contains(words, words[row])[:, 0] & ~links.linked[row]
    above[links.implied[links.implying == row]] = True
    below = _contains(words[row], words)[0] & ~links.linked
    below[links.implying[links.implied == row]] = True
    implied, implying = order[above[order]], order[below[order]]
    return [model.item_ids[k] for k in implied.tolist()], [model.item_ids[k] for k in implying.tolist()]


def influence(model: FactorModel) -> Tensor:
    """The share of all the ``model``'s items, itself included, that imply each item: (items,).

    It is the mean of a row of ``adjacency``, found without that matrix.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import adjacency, influence
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> bool(influence(model).allclose(adjacency(model).double().mean(1)))
        True
    """
    # Sorted rows put every subset before its supersets.
    words, places = packed_supports(model).unique(dim=0, return_inverse=True)
    links = view_of(model).linked_items()
    counts = places[~links.linked].bincount(minlength=len(words))
    totals = torch.empty_like(counts)
    if use_kernels(words):
        run_kernel(cpu.inclusion.count_subsets, words.T, counts, totals)
    else:
        for chunk in chunks(len(words), 8 * words.numel(), words.device):
            totals[chunk] = (_contains(words[chunk], words[: chunk.stop]) * counts[: chunk.stop]).sum(1)
    return (totals[places] + links.implied.bincount(minlength=len(places))).double() / len(places)
