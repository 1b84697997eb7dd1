"""The ratings grouped by user or by item, wherever they are: on the device or the host, on one rank or several."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import chunks
from kmtorch.core.memory import budget, memory_budget
from kmtorch.core.ranks import Ranks
from kmtorch.kernels import cpu
from kmtorch.solvers.gaussian import gaussian_draw
from kmtorch.solvers.sparse import SparseRows, padded, paired_products
from kmtorch.solvers.statistics import row_draws, row_statistics


class GroupedRatings:
    """``rows`` holds this rank's ratings, and results are on the device of ``like``.

    With ``own``, those rows are whole here and the others empty, as for users. Without it, every rank has a part of
    every row, as for items. Every rank must make the same calls in the same order.
    """

    def __init__(self, rows: SparseRows, like: Tensor, ranks: Ranks | None = None, own: slice | None = None) -> None:
        self.rows = rows
        self.like = like
        self.ranks = ranks or Ranks()
        self.own = own
        self._last_pieces: list[slice] = []

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def counts(self) -> Tensor:
        """The number of entries in each row: (rows,)."""
        here = self.rows.pointers.diff().to(self.like.device)
        return self.ranks.all_reduce(here).to(self.like.dtype)

    @cached_property
    def totals(self) -> Tensor:
        """The sum of each row's values: (rows,)."""
        one = self.like.new_ones(1, 1)
        here = torch.cat([part.sums(one, part.values, plain=True) for _, part in self._pieces()])
        return self.ranks.all_reduce(here[:, 0])

    def sums(self, table: Tensor) -> Tensor:
        """Each row's sum of ``table`` (columns, D) over its entries: (rows, D)."""
        here = torch.cat([part.sums(table) for _, part in self._pieces()])
        return self.ranks.all_reduce(here)

    def squared_error(self, left: Tensor, right: Tensor, low: float | None = None) -> Tensor:
        """The total over all entries. With ``low``, predictions are first clipped to between that and 1."""
        here = torch.stack([squares.sum() for _, squares in self._errors(left, right, low)]).sum()
        return self.ranks.all_reduce(here[None])[0]

    def row_errors(self, left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
        """Each row's squared error (rows,), with each entry weighed by its column's ``weights``."""
        if use_kernels(left):
            rows, here = self.rows, left.new_empty(len(self))
            tables = padded(left), padded(right), weights
            run_kernel(cpu.gram.row_errors, rows.pointers, rows.columns, rows.values, *tables, here)
            return self.ranks.all_reduce(here)
        here = torch.cat([part.sums(weights[:, None], squares) for part, squares in self._errors(left, right)])
        return self.ranks.all_reduce(here[:, 0])

    def statistics(
        self, factors: Tensor, prior: Tensor | None = None, strength: Tensor | None = None, affine: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """``row_statistics`` of the rows that this rank is to solve for. ``settle`` then shares the solutions."""
        if self._whole_here:
            yield from row_statistics(self.rows, factors, prior, strength, affine, self.own)
            return
        if self.ranks.index > 0:
            prior = None  # It must enter the sum over the ranks once.
        dim = factors.shape[1]
        with memory_budget(self._agreed_megabytes):
            row_bytes = 4 * dim * dim * factors.element_size()
            self._last_pieces = list(chunks(len(self), row_bytes, factors.device, self.ranks.size))
        packing = _Packing(dim, factors.device)
        for piece in self._last_pieces:
            parts = row_statistics(self.rows, factors, prior, strength, affine, piece)
            packed = [packing.pack(grams, moments) for _, grams, moments in parts]
            total = self.ranks.reduce_scatter(packed[0] if len(packed) == 1 else torch.cat(packed))
            if len(total):
                yield self._share(piece, self.ranks.index), *packing.unpack(total)

    def draws(
        self, factors: Tensor, prior: Tensor, strength: Tensor, affine: Tensor, pulls: Tensor, noise: Tensor
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """``row_draws`` for the rows of ``statistics``."""
        if self._whole_here:
            yield from row_draws(self.rows, factors, prior, strength, affine, pulls, noise, self.own)
            return
        for chunk, P, h in self.statistics(factors, prior, strength, affine):
            yield chunk, *gaussian_draw(P, h.add_(pulls[chunk]), noise[chunk])

    @property
    def _whole_here(self) -> bool:
        """Whether this rank has every entry of the rows that it solves for."""
        return self.ranks.size == 1 or self.own is not None

    def settle(self, *tensors: Tensor) -> None:
        """Give every rank the rows of ``tensors`` (rows, ...) that the others solved for, in place."""
        if self.ranks.size == 1:
            return
        solved = [self._solved_by(rank) for rank in range(self.ranks.size)]
        lengths = [[rows.stop - rows.start for rows in runs] for runs in solved]
        for tensor in tensors:
            ours = torch.cat([tensor[rows] for rows in solved[self.ranks.index]])
            everyones = self.ranks.all_gather_list(ours, [sum(each) for each in lengths])
            for rank, received in enumerate(everyones):
                for rows, part in zip(solved[rank], received.split(lengths[rank]), strict=True):
                    tensor[rows] = part

    def _pieces(self) -> Iterator[tuple[slice, SparseRows]]:
        return self.rows.pieces(self.like.device)

    def _errors(self, left: Tensor, right: Tensor, low: float | None = None) -> Iterator[tuple[SparseRows, Tensor]]:
        """Each piece, with the squared error of each of its entries."""
        right = padded(right)
        for rows, part in self._pieces():
            predicted = paired_products(left[rows], part.owners(), right, part.columns)
            if low is not None:
                predicted.clamp_(low, 1)
            yield part, predicted.sub_(part.values).square_()

    @cached_property
    def _agreed_megabytes(self) -> float:
        """The least of the ranks' memory budgets, so that all cut the rows alike."""
        ours = torch.tensor([budget(self.like.device)], device=self.like.device)
        return int(self.ranks.all_gather(ours, self.ranks.size).min()) / 2**20

    def _share(self, piece: slice, rank: int) -> slice:
        share = self.ranks.share(piece.stop - piece.start, rank)
        return slice(piece.start + share.start, piece.start + share.stop)

    @cached_property
    def _own_of_each_rank(self) -> list[slice]:
        assert self.own is not None
        ends = torch.tensor([[self.own.start, self.own.stop]], device=self.like.device)
        return [slice(start, stop) for start, stop in self.ranks.all_gather(ends, self.ranks.size).tolist()]

    def _solved_by(self, rank: int) -> list[slice]:
        """The runs of rows for which that rank had the last ``statistics``."""
        if self.own is not None:
            return [self._own_of_each_rank[rank]]
        return [self._share(piece, rank) for piece in self._last_pieces]


class _Packing:
    """A row's statistics as they travel between ranks: the upper triangle of its Gram matrix, then its moments."""

    def __init__(self, dim: int, device: torch.device) -> None:
        rows, columns = torch.triu_indices(dim, dim, device=device)
        places = rows.new_zeros(dim, dim)
        places[rows, columns] = torch.arange(len(rows), device=device)
        self._dim = dim
        self._triangle = rows * dim + columns
        self._square = places.maximum(places.T).flatten()

    def pack(self, grams: Tensor, moments: Tensor) -> Tensor:
        triangles = grams.flatten(1).gather(1, self._triangle.expand(len(grams), -1))
        return torch.cat([triangles, moments], 1)

    def unpack(self, packed: Tensor) -> tuple[Tensor, Tensor]:
        grams = packed.gather(1, self._square.expand(len(packed), -1)).view(-1, self._dim, self._dim)
        return grams, packed[:, -self._dim :].contiguous()
