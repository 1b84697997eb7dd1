"""A sparse matrix in compressed rows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import chunks, halving
from kmtorch.kernels import cpu, gpu
from kmtorch.kernels.gpu.long_rows import LongRows
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.self_check import Candidate, use_triton
from kmtorch.solvers.shared.ranges import expanded, runs
from kmtorch.solvers.tiles import Tiles


@dataclass(frozen=True)
class SparseRows:
    """Compressed rows (CSR): row r holds ``values`` at ``columns``, from ``pointers[r]`` to ``pointers[r + 1]``.

    Example:
        >>> import torch
        >>> from kmtorch.solvers import SparseRows
        >>> rows = SparseRows(torch.tensor([0, 2, 3]), torch.tensor([0, 2, 1]).int(), torch.tensor([1.0, 2, 3]))
        >>> rows.to_dense(3).tolist()
        [[1.0, 0.0, 2.0], [0.0, 3.0, 0.0]]
    """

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

    @classmethod
    def of_best(cls, columns: Tensor, values: Tensor) -> "SparseRows":
        """From each row's best ``columns`` (rows, k), padded with -1, and their ``values``."""
        pointers = torch.arange(len(columns) + 1, device=columns.device) * columns.shape[1]
        return cls(pointers, columns.flatten(), values.flatten()).kept(columns.flatten() >= 0)

    def places(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For every entry of the given rows: its row's position in ``rows``, and its own place among all entries."""
        starts = self.pointers[rows]
        return expanded(starts, self.pointers[rows + 1] - starts)

    def entries(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For every entry of the given rows: its row's position in ``rows``, and its column."""
        owner, places = self.places(rows)
        return owner, self.columns[places].long()

    def transposed(self, n_columns: int) -> "SparseRows":
        """The same entries, grouped by column."""
        return SparseRows.from_entries(self.columns, self.owners(), self.values, n_columns)

    def to_dense(self, n_columns: int) -> Tensor:
        """The whole matrix: (rows, ``n_columns``)."""
        dense = self.values.new_zeros(len(self), n_columns)
        dense[self.owners(), self.columns] = self.values
        return dense

    def kept(self, flags: Tensor) -> "SparseRows":
        """Only the entries whose ``flags`` are set."""
        places = flags.nonzero()[:, 0]
        columns, values = self.columns.index_select(0, places), self.values.index_select(0, places)
        return SparseRows(torch.searchsorted(places, self.pointers), columns, values)

    def every(self, stride: int) -> "SparseRows":
        """As many rows, but empty unless their index is a multiple of ``stride``."""
        index = torch.arange(len(self), device=self.pointers.device)
        kept = self.picked(index[::stride])
        return SparseRows(pad(kept.pointers[index // stride + 1], (1, 0)), kept.columns, kept.values)

    def merged(self, rows: Tensor, columns: Tensor, values: Tensor, n_rows: int) -> "SparseRows":
        """``n_rows`` rows, with these distinct entries too. They take the place of any that are there already.

        A row that gets some is sorted by column, and the others stay as they are.
        """
        is_touched = torch.zeros(n_rows, dtype=torch.bool, device=rows.device).index_fill_(0, rows.long(), True)
        whole, touched = self.with_rows(n_rows), is_touched.nonzero()[:, 0]
        part = whole.picked(touched)
        added = rows.long() << 32 | columns
        own = touched.index_select(0, part.owners()) << 32 | part.columns
        stays = ~torch.isin(own, added, assume_unique=True)
        keys, order = torch.cat([own[stays], added]).sort()
        others = whole.kept(~is_touched.index_select(0, whole.owners()))
        return SparseRows.from_entries(
            torch.cat([others.owners(), (keys >> 32).int()]),
            torch.cat([others.columns, (keys & (2**32 - 1)).int()]),
            torch.cat([others.values, torch.cat([part.values[stays], values])[order]]),
            n_rows,
        )

    def with_rows(self, n_rows: int) -> "SparseRows":
        """With empty rows at the end, up to ``n_rows``."""
        return SparseRows(
            pad(self.pointers, (0, n_rows - len(self)), value=len(self.columns)), self.columns, self.values
        )

    def stacked(self, below: "SparseRows") -> "SparseRows":
        """These rows, and then those ``below``."""
        pointers = torch.cat([self.pointers[:-1], below.pointers + len(self.columns)])
        return SparseRows(pointers, torch.cat([self.columns, below.columns]), torch.cat([self.values, below.values]))

    def picked(self, rows: Tensor) -> "SparseRows":
        """These rows alone, in this order."""
        _, places = self.places(rows)
        lengths = self.pointers[rows + 1] - self.pointers[rows]
        return SparseRows(pad(lengths.cumsum(0), (1, 0)), self.columns[places], self.values[places])

    def at(self, rows: Tensor, columns: Tensor, missing: float = 0.0) -> Tensor:
        """The values at these places, and ``missing`` where there is no entry."""
        if len(self.columns) == 0:
            return self.values.new_full((len(rows),), missing)
        keys, order = (self.owners().long() << 32 | self.columns).sort()
        wanted = rows.long() << 32 | columns
        found = torch.searchsorted(keys, wanted).clamp_max(len(keys) - 1)
        return self.values[order[found]].masked_fill(keys[found] != wanted, missing)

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
        if rows == slice(0, len(self)):
            return self.to(device)
        pointers = self.pointers[rows.start : rows.stop + 1]
        first, last = pointers[:: max(len(pointers) - 1, 1)].tolist() if len(pointers) > 1 else (0, 0)
        return SparseRows(pointers - first, self.columns[first:last], self.values[first:last]).to(device)

    def pieces(self, device: torch.device, bytes_each: int = 16) -> Iterator[tuple[slice, "SparseRows"]]:
        """Runs of rows whose entries about fill the memory budget, each on the device."""
        for rows in runs(self.pointers, len(self.columns), bytes_each, device):
            yield rows, self.part(rows, device)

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
        """These rows on the device. Where they are there already, they keep what has been worked out about them."""
        if self.pointers.device == self.columns.device == self.values.device == device:
            return self
        return SparseRows(self.pointers.to(device), self.columns.to(device), self.values.to(device))

    @cached_property
    def tiles(self) -> Tiles:
        """The entries in tiles of one length, for the torch path."""
        return Tiles.of(self.pointers, self.columns, self.values)

    @property
    def device_bytes(self) -> int:
        """What these rows take on a device, with the ``tiles`` that the torch path makes of them."""
        own = self.pointers.nbytes + self.columns.nbytes + self.values.nbytes
        return own + Tiles.bytes_for(self.pointers, self.columns, self.values)

    @cached_property
    def long_rows(self) -> LongRows:
        """How the Triton kernels share out the longest rows."""
        return LongRows.of(self.pointers)


def padded(table: Tensor) -> Tensor:
    """The table in the width that the kernels take."""
    spare = -table.shape[1] % 8 if use_kernels(table) else 0
    return (pad(table, (0, spare)) if spare else table).contiguous()


def _for_kernel(table: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The padded table, and the ``rows`` in it. For a few rows, a large table is not copied."""
    if len(rows) >= len(table):
        return padded(table), rows
    return padded(table.index_select(0, rows)), torch.arange(len(rows), dtype=rows.dtype, device=rows.device)


def paired_products(left: Tensor, rows: Tensor, right: Tensor, columns: Tensor) -> Tensor:
    """``left[rows[k]] . right[columns[k]]`` for each k: (N,). The indices are int32, and trusted to be in range."""
    out = left.new_empty(len(rows))
    if use_kernels(left):
        run_kernel(cpu.gram.paired_products, *_for_kernel(left, rows), *_for_kernel(right, columns), out)
        return out
    if use_triton(KERNEL, left):
        gpu.pairs.paired_products(left, rows, right, columns, out)
        return out

    def products(chunk: slice) -> Tensor:
        return left.index_select(0, rows[chunk]).mul_(right.index_select(0, columns[chunk])).sum(1)

    for chunk, found in halving(products, chunks(len(rows), 3 * left.shape[1] * left.element_size(), left.device)):
        out[chunk] = found
    return out


def _case(sample: Sample) -> Callable[[], Tensor]:
    entries = SparseRows(*sample.rows(sample.batch, 500, long=False))
    rows = torch.repeat_interleave(entries.pointers.diff().int())
    left, right = sample.normal(sample.batch, sample.dim), sample.normal(500, sample.dim)
    return lambda: paired_products(left, rows, right, entries.columns)[None]


KERNEL = Candidate("predictions", _case, sizes=(25, 47), largest=math.inf)
