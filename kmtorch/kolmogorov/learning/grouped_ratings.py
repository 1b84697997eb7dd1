"""The ratings grouped by user or by item, wherever they are: on the device or the host, on one rank or several."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.core.memory import budget, memory_budget
from kmtorch.core.ranks import Ranks
from kmtorch.solvers.sparse import SparseRows, padded, paired_products, row_statistics


class GroupedRatings:
    """``rows`` holds this rank's ratings, and results are on the device of ``like``.

    With ``own``, those rows are whole here and the others empty, as for users. Without it, every rank has a part of
    every row, as for items. Every rank must make the same calls in the same order.
    """

    def __init__(self, rows: SparseRows, like: Tensor, ranks: Ranks | None = None, own: slice | None = None) -> None:
        self.rows, self.like, self.ranks, self.own = rows, like, ranks or Ranks(), own
        self._pieces_solved: list[slice] = []

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def counts(self) -> Tensor:
        return self.ranks.total(self.rows.pointers.diff().to(self.like.device)).to(self.like.dtype)

    @cached_property
    def totals(self) -> Tensor:
        """The sum of each row's values."""
        parts = [part.sums(self.like.new_ones(1, 1), part.values, plain=True) for _, part in self._pieces()]
        return self.ranks.total(torch.cat(parts)[:, 0])

    def _pieces(self) -> Iterator[tuple[slice, SparseRows]]:
        return self.rows.pieces(self.like.device)

    def sums(self, table: Tensor) -> Tensor:
        """Each row's sum of ``table`` (columns, D) over its entries."""
        return self.ranks.total(torch.cat([part.sums(table) for _, part in self._pieces()]))

    def _errors(self, left: Tensor, right: Tensor, low: float | None = None) -> Iterator[tuple[SparseRows, Tensor]]:
        right = padded(right)
        for rows, part in self._pieces():
            predicted = paired_products(left[rows], part.owners(), right, part.columns)
            yield part, (predicted if low is None else predicted.clamp_(low, 1)).sub_(part.values).square_()

    def squared_error(self, left: Tensor, right: Tensor, low: float | None = None) -> Tensor:
        """The total over all entries. With ``low``, predictions are first clipped to between that and 1."""
        return self.ranks.total(
            torch.stack([squares.sum() for _, squares in self._errors(left, right, low)]).sum()[None]
        )[0]

    def row_errors(self, left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
        """Each row's squared error, with each entry weighed by its column's ``weights``."""
        return self.ranks.total(
            torch.cat([part.sums(weights[:, None], squares) for part, squares in self._errors(left, right)])[:, 0]
        )

    @cached_property
    def _agreed_budget(self) -> float:
        own = torch.tensor([budget(self.like.device)], device=self.like.device)
        return int(self.ranks.joined(own, self.ranks.size).min()) / 2**20

    def statistics(
        self, factors: Tensor, prior: Tensor | None = None, strength: Tensor | None = None, affine: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """``row_statistics`` of the rows that this rank is to solve for. ``settle`` then shares the solutions."""
        if self.ranks.size == 1 or self.own is not None:
            yield from row_statistics(self.rows, factors, prior, strength, affine, self.own)
            return
        dim, prior = factors.shape[1], prior if self.ranks.index == 0 else None
        with memory_budget(self._agreed_budget):
            pieces = list(chunks(len(self), 4 * dim * dim * factors.element_size(), factors.device, self.ranks.size))
        self._pieces_solved = pieces
        upper = torch.triu_indices(dim, dim, device=factors.device)
        places = upper.new_zeros(dim, dim).index_put_(tuple(upper), torch.arange(upper.shape[1], device=upper.device))
        packing, unpacking = upper[0] * dim + upper[1], places.maximum(places.T).flatten()
        for piece in pieces:
            parts = row_statistics(self.rows, factors, prior, strength, affine, piece)
            packed = [torch.cat([G.flatten(1).gather(1, packing.expand(len(G), -1)), b], 1) for _, G, b in parts]
            total = self.ranks.total_share(packed[0] if len(packed) == 1 else torch.cat(packed))
            if len(total):
                grams = total.gather(1, unpacking.expand(len(total), -1)).view(-1, dim, dim)
                yield self._share(piece, self.ranks.index), grams, total[:, -dim:].contiguous()

    def _share(self, piece: slice, rank: int) -> slice:
        share = self.ranks.share(piece.stop - piece.start, rank)
        return slice(piece.start + share.start, piece.start + share.stop)

    @cached_property
    def _owned(self) -> list[list[slice]]:
        assert self.own is not None
        ends = torch.tensor([[self.own.start, self.own.stop]], device=self.like.device)
        return [[slice(*pair)] for pair in self.ranks.joined(ends, self.ranks.size).tolist()]

    def settle(self, *tensors: Tensor) -> None:
        """Give every rank the rows of ``tensors`` (rows, ...) that the others solved for, in place."""
        if self.ranks.size == 1:
            return
        solved = (
            self._owned
            if self.own
            else [[self._share(piece, rank) for piece in self._pieces_solved] for rank in range(self.ranks.size)]
        )
        lengths = [[rows.stop - rows.start for rows in each] for each in solved]
        for tensor in tensors:
            own = torch.cat([tensor[rows] for rows in solved[self.ranks.index]])
            for rank, received in enumerate(self.ranks.gathered(own, list(map(sum, lengths)))):
                for rows, part in zip(solved[rank], received.split(lengths[rank]), strict=True):
                    tensor[rows] = part
