"""Which items follow which, counted over sequences of baskets.

Each time that item i comes a gap of g events after item j, it adds g^-decay to entry (j, i), and ``backwards`` times
as much to entry (i, j). The order within a basket is unknown, so a gap is its mean over all orders, and two items of
one basket add the mean of the two directions. Two baskets count while fewer than ``window`` events lie between them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import chunks
from kmtorch.kernels import cpu
from kmtorch.solvers.sparse import SparseRows

_BYTES_PER_TERM = 64


class Sequences(NamedTuple):
    """The ``items`` (E,) of all events in order. ``boundaries`` (E,) has 1 at a new basket, and 2 at a new user."""

    items: Tensor
    boundaries: Tensor


class Window(NamedTuple):
    """``backwards`` must be positive."""

    events: int
    decay: float
    backwards: float


def strongest_transitions(
    sequences: Sequences, rows: Tensor, window: Window, scales: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The ``count`` largest entries in each of the ``rows`` (R,) of the counts, with column i times ``scales[i]``.

    The diagonal is left out. Returns their columns (R, count), padded with -1, and their values.
    """
    items, device = sequences.items, scales.device
    count = min(count, len(scales))
    best = torch.full((len(rows), count), -1, dtype=torch.int32, device=device)
    scores = scales.new_zeros(len(rows), count)
    occurrences = _occurrences(items, len(scales))
    if use_kernels(scales):
        arrays = *sequences, occurrences.pointers, occurrences.columns, rows.long()
        run_kernel(cpu.transitions.strongest, *arrays, *window, scales, best, scores)
        return best, scores
    reach = _Reach.of(sequences.boundaries, window.events)
    for chunk in chunks(len(rows), 4 * scales.nbytes, device):
        counts = scales.new_zeros(len(rows[chunk]), len(scales))
        _add_counts(counts, *occurrences.entries(rows[chunk].long()), items, reach, window)
        counts.mul_(scales).scatter_(1, rows[chunk, None].long(), 0)
        # Equal counts are common, and the kernel gives a tie to the lowest column.
        values, columns = counts.sort(descending=True, stable=True)
        scores[chunk] = values[:, :count]
        best[chunk] = columns[:, :count].masked_fill(values[:, :count] <= 0, -1)
    return best, scores


def _occurrences(items: Tensor, n_items: int) -> SparseRows:
    """Each item's events."""
    events = torch.arange(len(items), dtype=torch.int32, device=items.device)
    grouped = SparseRows.from_entries(items, events, events.view(torch.float32), n_items)  # The values are not used.
    return SparseRows.pattern(grouped.pointers, grouped.columns)


class _Reach(NamedTuple):
    """For each event (E,): where its basket and its window start and stop."""

    start: Tensor
    stop: Tensor
    first: Tensor
    last: Tensor

    @classmethod
    def of(cls, boundaries: Tensor, window: int) -> "_Reach":
        def extents(is_new: Tensor) -> tuple[Tensor, Tensor]:
            groups = is_new.cumsum(0)
            return torch.searchsorted(groups, groups), torch.searchsorted(groups, groups, right=True)

        start, stop = extents(boundaries > 0)
        user_start, user_stop = extents(boundaries > 1)
        return cls(
            start, stop, start[(start - window).maximum(user_start)], stop[(stop + window).minimum(user_stop) - 1]
        )


def _add_counts(counts: Tensor, owners: Tensor, events: Tensor, items: Tensor, reach: _Reach, window: Window) -> None:
    """Add what lies around each of the ``events`` to its owner's row of ``counts``."""
    lengths = reach.last[events] - reach.first[events]
    mean_length = 1 + int(lengths.sum()) // max(len(events), 1)
    for chunk in chunks(len(events), _BYTES_PER_TERM * mean_length, counts.device):
        parents = torch.repeat_interleave(lengths[chunk])
        offsets = reach.first[events[chunk]] - lengths[chunk].cumsum(0) + lengths[chunk]
        source = events[chunk][parents]
        target = torch.arange(len(parents), device=counts.device) + offsets[parents]
        start, stop = reach.start[source], reach.stop[source]
        gaps = (reach.start[target] + reach.stop[target] - start - stop).to(counts.dtype) / 2
        directions = torch.full_like(gaps, window.backwards).masked_fill_(gaps > 0, 1)
        directions.masked_fill_(gaps == 0, (1 + window.backwards) / 2)
        gaps = torch.where(gaps == 0, (stop - start + 1).to(gaps) / 3, gaps.abs())
        places = owners[chunk][parents] * counts.shape[1] + items[target]
        counts.view(-1).index_add_(0, places, directions * gaps**-window.decay)
