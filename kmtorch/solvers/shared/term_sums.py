"""The torch path of matrices whose entries are sums of many terms, at a cost that follows the number of terms.

A row with many terms for its width is added up in a dense block. The terms of the other rows are sorted.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.batching import chunks, halving
from kmtorch.solvers.shared.ranges import runs

BYTES_PER_TERM = 96  # About what its indices, its value and their sorted copies take.
CELLS_PER_TERM = 8  # A dense block has at most so many cells for each term. Not tuned.


class Entries(NamedTuple):
    """The ``values`` at these ``columns`` of the rows ``owners``. Several may have one place."""

    owners: Tensor
    columns: Tensor
    values: Tensor


class Part(NamedTuple):
    """Some ``rows``, their ``pieces`` within the memory budget, and whether they are added up densely."""

    rows: Tensor
    pieces: list[slice]
    is_dense: bool


def parts(sizes: Tensor, width: int, like: Tensor) -> list[Part]:
    """How to go through rows of this ``width`` with so many terms (R,). Rows that have none are left out."""
    is_full = sizes * CELLS_PER_TERM >= width
    full, sparse = is_full.nonzero()[:, 0], (~is_full & (sizes > 0)).nonzero()[:, 0]
    blocks = list(chunks(len(full), 4 * width * like.element_size(), like.device))
    return [Part(full, blocks, True), Part(sparse, term_runs(sizes[sparse]), False)]


def term_runs(sizes: Tensor) -> list[slice]:
    """Runs of members, whose terms about fill the memory budget. ``sizes`` (N,) counts each one's."""
    pointers = pad(sizes.cumsum(0), (1, 0))
    return runs(pointers, int(pointers[-1]), BYTES_PER_TERM, sizes.device)


def summed(terms: Entries) -> tuple[Entries, Tensor]:
    """One entry for each place, in the order of rows and then columns, and which of them each term went to."""
    keys, targets = (terms.owners << 32 | terms.columns).unique(return_inverse=True)
    values = terms.values.new_zeros(len(keys)).index_add_(0, targets, terms.values)
    return Entries(keys >> 32, keys & (2**32 - 1), values), targets


def add_to(dense: Tensor, terms: Iterator[Entries]) -> Tensor:
    """Add the ``terms`` to the contiguous ``dense``, and return it."""
    for owners, columns, values in terms:
        dense.view(-1).index_add_(0, owners * dense.shape[1] + columns, values)
    return dense


def fill_strongest(
    terms: Callable[[Tensor], Iterator[Entries]],
    add_rows: Callable[[Tensor, Tensor], Tensor],
    rows: Tensor,
    sizes: Tensor,
    scales: Tensor,
    out: tuple[Tensor, Tensor],
) -> None:
    """Write the columns and the values of the largest positive entries of some ``rows`` into ``out``, (R, k) each.

    The columns are scaled first, the diagonal is left out, and a tie goes to the lowest column. For some of the rows,
    ``terms`` gives the terms, and ``add_rows`` adds them to a dense block. ``sizes`` (R,) counts them.
    """
    best, scores = out

    def strongest(part: Part, piece: slice) -> tuple[Tensor, Entries]:
        chosen = rows[part.rows[piece]]
        if part.is_dense:
            found = _candidates(add_rows(scales.new_zeros(len(chosen), len(scales)), chosen), chosen, scales, best)
        else:
            found, _ = summed(Entries(*map(torch.cat, zip(*terms(chosen), strict=True))))
            values = (found.values * scales[found.columns]).masked_fill_(found.columns == chosen[found.owners], 0)
            found = found._replace(values=values)
        return _ranked(found, best.shape[1])

    for part in parts(sizes, len(scales), scales):
        for piece, (ranks, found) in halving(partial(strongest, part), part.pieces):
            owners = part.rows[piece][found.owners]
            best[owners, ranks] = found.columns.to(best.dtype)
            scores[owners, ranks] = found.values


def _candidates(dense: Tensor, rows: Tensor, scales: Tensor, best: Tensor) -> Entries:
    """The scaled entries that are at least as large as the last that ``best`` has room for."""
    dense.mul_(scales)
    dense.masked_fill_(rows[:, None] == torch.arange(len(scales), device=rows.device), 0)
    level = dense.topk(best.shape[1]).values[:, -1:].clamp_min(torch.finfo(dense.dtype).tiny)
    owners, columns = (dense >= level).nonzero().T
    return Entries(owners, columns, dense[owners, columns])


def _ranked(entries: Entries, count: int) -> tuple[Tensor, Entries]:
    """The ``count`` largest positive ``entries`` of each row, after their ranks. They must come in order."""
    by_value = entries.values.argsort(descending=True, stable=True)
    order = by_value[entries.owners[by_value].argsort(stable=True)]
    owners = entries.owners.contiguous()
    ranks = torch.arange(len(order), device=order.device) - torch.searchsorted(owners, owners)
    kept = ((ranks < count) & (entries.values[order] > 0)).nonzero()[:, 0]
    return ranks[kept], Entries(*(each[order[kept]] for each in entries))
