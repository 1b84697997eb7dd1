"""Least-squares statistics of the rows of a sparse matrix, without ever making it dense."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import chunks, halving
from kmtorch.kernels import cpu


@dataclass(frozen=True)
class SparseRows:
    """Compressed rows: row r holds ``values`` at ``columns``, both from ``pointers[r]`` to ``pointers[r + 1]``."""

    pointers: Tensor
    columns: Tensor
    values: Tensor

    @classmethod
    def from_entries(cls, rows: Tensor, columns: Tensor, values: Tensor, n_rows: int) -> "SparseRows":
        """Group the entries (N,) by row. The indices are int32, and trusted to be in range."""
        pointers = torch.zeros(n_rows + 1, dtype=torch.long, device=values.device)
        if use_kernels(values):
            grouped = cls(pointers, columns.new_empty(len(rows)), values.new_empty(len(rows)))
            run_kernel(cpu.gram.group_by_row, rows, columns, values, pointers, grouped.columns, grouped.values)
            return grouped
        order = rows.argsort(stable=True)
        pointers[1:] = rows.bincount(minlength=n_rows).cumsum(0)
        return cls(pointers, columns[order], values[order])

    @classmethod
    def pattern(cls, pointers: Tensor, columns: Tensor) -> "SparseRows":
        """Rows of ones, whose values take no memory."""
        return cls(pointers, columns, torch.ones(1, device=columns.device).expand(len(columns)))

    def places(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For every entry of the given rows: its row's position in ``rows``, and its own place among all entries."""
        starts = self.pointers[rows]
        lengths = self.pointers[rows + 1] - starts
        owner = torch.repeat_interleave(lengths)
        return owner, torch.arange(len(owner), device=rows.device) + (starts - lengths.cumsum(0) + lengths)[owner]

    def entries(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For every entry of the given rows: its row's position in ``rows``, and its column."""
        owner, places = self.places(rows)
        return owner, self.columns[places].long()

    def transposed(self, n_columns: int) -> "SparseRows":
        """The same entries, grouped by column."""
        return SparseRows.from_entries(self.columns, self.owners(), self.values, n_columns)

    def kept(self, flags: Tensor) -> "SparseRows":
        """Only the entries whose ``flags`` are set."""
        return SparseRows(pad(flags.cumsum(0), (1, 0))[self.pointers], self.columns[flags], self.values[flags])

    def merged(self, rows: Tensor, columns: Tensor, values: Tensor, n_rows: int) -> "SparseRows":
        """``n_rows`` rows, with these distinct entries too. They take the place of any that are there already."""
        added = rows.long() << 32 | columns
        own = self.owners().long() << 32 | self.columns
        stays = ~torch.isin(own, added, assume_unique=True)
        keys, order = torch.cat([own[stays], added]).sort()
        pointers = torch.searchsorted(keys, torch.arange(n_rows + 1, device=keys.device) << 32)
        return SparseRows(pointers, (keys & (2**32 - 1)).int(), torch.cat([self.values[stays], values])[order])

    def picked(self, rows: Tensor) -> "SparseRows":
        """These rows alone, in this order."""
        _, places = self.places(rows)
        lengths = self.pointers[rows + 1] - self.pointers[rows]
        return SparseRows(pad(lengths.cumsum(0), (1, 0)), self.columns[places], self.values[places])

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The values at these places, and 0 where there is no entry."""
        if len(self.columns) == 0:
            return self.values.new_zeros(len(rows))
        keys, order = (self.owners().long() << 32 | self.columns).sort()
        wanted = rows.long() << 32 | columns
        found = torch.searchsorted(keys, wanted).clamp_max(len(keys) - 1)
        return self.values[order[found]] * (keys[found] == wanted)

    def __len__(self) -> int:
        return len(self.pointers) - 1

    @property
    def counts(self) -> Tensor:
        """Entries per row, in the dtype of the values."""
        return self.pointers.diff().to(self.values.dtype)

    def owners(self) -> Tensor:
        """The row of each entry."""
        if not use_kernels(self.columns):
            return torch.repeat_interleave(self.pointers.diff().int(), output_size=len(self.columns))
        owners = torch.empty_like(self.columns)
        run_kernel(cpu.gram.owners, self.pointers, owners)
        return owners

    def part(self, rows: slice, device: torch.device) -> "SparseRows":
        """Those rows alone, on the device. Where they are there already, the entries are not copied."""
        pointers = self.pointers[rows.start : rows.stop + 1]
        first, last = pointers[:: max(len(pointers) - 1, 1)].tolist() if len(pointers) > 1 else (0, 0)
        return SparseRows(pointers - first, self.columns[first:last], self.values[first:last]).to(device)

    def pieces(self, device: torch.device) -> Iterator[tuple[slice, "SparseRows"]]:
        """Runs of rows whose entries about fill the memory budget, each on the device."""
        marks = [chunk.start for chunk in chunks(len(self.columns), 16, device)][1:]
        inner = torch.searchsorted(self.pointers, self.pointers.new_tensor(marks)).tolist() if marks else []
        for first, last in pairwise(sorted({0, *inner, len(self)})):
            yield slice(first, last), self.part(slice(first, last), device)

    def sums(self, table: Tensor, weights: Tensor | None = None, plain: bool = False) -> Tensor:
        """Each row's sum of ``table`` (columns, D) over its entries, times ``weights`` (N,) if given: (rows, D).

        With ``plain``, the table has one row, which stands for every column.
        """
        offsets = self.pointers[:-1].to(self.columns.dtype)
        columns = torch.zeros_like(self.columns) if plain else self.columns
        return embedding_bag(columns, table.contiguous(), offsets, mode="sum", per_sample_weights=weights)

    def column_sums(self, weights: Tensor, n_columns: int) -> Tensor:
        """The sum of the rows, each times its entry of ``weights`` (rows,): (columns,)."""
        total = weights.new_zeros(n_columns)
        for rows, part in self.pieces(weights.device):
            total.index_add_(0, part.columns, part.values * weights[rows][part.owners()])
        return total

    def to(self, device: torch.device) -> "SparseRows":
        return SparseRows(self.pointers.to(device), self.columns.to(device), self.values.to(device))


def padded(table: Tensor) -> Tensor:
    """The table in the width that the kernels take."""
    spare = -table.shape[1] % 8 if use_kernels(table) else 0
    return (pad(table, (0, spare)) if spare else table).contiguous()


def row_statistics(
    rows: SparseRows,
    factors: Tensor,
    prior: Tensor | None = None,
    strength: Tensor | None = None,
    affine: Tensor | None = None,
    within: slice | None = None,
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For chunks of rows: the chunk, sum f f' (B, D, D) and sum value * f (B, D) over each row's entries.

    f is the entry's row of ``factors`` (columns, D). Row r also gets ``strength[r]`` (1 by default) times ``prior``
    (D + 1, D), a symmetric matrix with a vector below it. With ``affine`` (columns, 2), a value counts as
    ``value * affine[column, 0] + affine[column, 1]``. A chunk's tensors are reused for the next chunk.
    Only the rows ``within`` are taken, if given. ``rows`` may be on the host while ``factors`` is on a device.
    """
    dim = factors.shape[1]
    prior = factors.new_zeros(dim + 1, dim) if prior is None else prior
    strength = factors.new_ones(len(rows)) if strength is None else strength
    span = range(len(rows))[within or slice(None)]
    size = 4 * dim * dim * factors.element_size()
    if not use_kernels(factors):
        size += 16 * len(rows.columns) // max(len(rows), 1)
    pieces = [slice(span.start + c.start, span.start + c.stop) for c in chunks(len(span), size, factors.device)]
    if not use_kernels(factors):

        def work(chunk: slice) -> tuple[Tensor, Tensor]:
            return _torch_statistics(rows.part(chunk, factors.device), factors, affine)

        for chunk, (gram, moment) in halving(work, pieces):
            weight = strength[chunk, None]
            yield chunk, gram + weight[..., None] * prior[:-1], moment + weight * prior[-1]
        return
    table, spare = padded(factors), -dim % 8
    prior = torch.cat([pad(prior[:-1], (0, spare, 0, spare)), padded(prior[-1:])])
    affine = factors.new_empty(0, 2) if affine is None else affine
    longest = max((chunk.stop - chunk.start for chunk in pieces), default=0)
    grams, moments = factors.new_empty(longest, dim, dim), factors.new_empty(longest, dim)
    for chunk in pieces:
        gram, moment = grams[: chunk.stop - chunk.start], moments[: chunk.stop - chunk.start]
        entries = rows.pointers[chunk.start : chunk.stop + 1], rows.columns, rows.values
        run_kernel(cpu.gram.row_statistics, *entries, table, affine, prior, strength[chunk], gram, moment)
        yield chunk, gram, moment


def _torch_statistics(part: SparseRows, factors: Tensor, affine: Tensor | None) -> tuple[Tensor, Tensor]:
    # One weighted sum per row of the Gram matrix needs memory for the entries alone, not entries x D x D.
    gram = torch.stack([part.sums(factors, column.index_select(0, part.columns)) for column in factors.T], 1)
    if affine is None:
        return gram, part.sums(factors, part.values)
    return gram, part.sums(factors * affine[:, :1], part.values) + part.sums(factors * affine[:, 1:])


def paired_products(left: Tensor, rows: Tensor, right: Tensor, columns: Tensor) -> Tensor:
    """``left[rows[k]] . right[columns[k]]`` for each k: (N,). The indices are int32, and trusted to be in range."""
    out = left.new_empty(len(rows))
    if use_kernels(left):
        run_kernel(cpu.gram.paired_products, padded(left), rows, padded(right), columns, out)
        return out
    for chunk in chunks(len(rows), 3 * left.shape[1] * left.element_size(), left.device):
        out[chunk] = (left.index_select(0, rows[chunk]) * right.index_select(0, columns[chunk])).sum(1)
    return out
