"""Which items follow which, counted over sequences of baskets.

Each time that item i comes a gap of g events after item j, it adds g^-decay to entry (j, i), and ``backwards`` times
as much to entry (i, j). The order within a basket is unknown, so a gap is its mean over all orders, and two items of
one basket add the mean of the two directions. Two baskets count while fewer than ``window`` events lie between them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import halving
from kmtorch.kernels import cpu
from kmtorch.solvers.shared.ranges import expanded
from kmtorch.solvers.shared.term_sums import Entries, add_to, fill_strongest, term_runs
from kmtorch.solvers.sparse import SparseRows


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
    totals = pad((reach.last - reach.first)[occurrences.columns].cumsum(0), (1, 0))
    sizes = totals[occurrences.pointers].diff()[rows]

    def terms(chosen: Tensor) -> Iterator[Entries]:
        return _terms(*occurrences.entries(chosen), items, reach, window, scales.dtype)

    fill_strongest(
        terms, lambda dense, chosen: add_to(dense, terms(chosen)), rows.long(), sizes, scales, (best, scores)
    )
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


def _terms(
    owners: Tensor, events: Tensor, items: Tensor, reach: _Reach, window: Window, dtype: torch.dtype
) -> Iterator[Entries]:
    """What lies around each of the ``events``, for its owner's row, a run at a time."""
    lengths = reach.last[events] - reach.first[events]

    def work(chunk: slice) -> Entries:
        parents, target = expanded(reach.first[events[chunk]], lengths[chunk])
        source = events[chunk][parents]
        start, stop = reach.start[source], reach.stop[source]
        gaps = (reach.start[target] + reach.stop[target] - start - stop).to(dtype) / 2
        directions = torch.full_like(gaps, window.backwards).masked_fill_(gaps > 0, 1)
        directions.masked_fill_(gaps == 0, (1 + window.backwards) / 2)
        gaps = torch.where(gaps == 0, (stop - start + 1).to(gaps) / 3, gaps.abs())
        return Entries(owners[chunk][parents], items[target], directions * gaps**-window.decay)

    return (found for _, found in halving(work, term_runs(lengths)))
