"""The rows of a sparse matrix cut into tiles of one length, so that one batched product serves them all.

A long row becomes many tiles, which keeps a GPU's work even whatever the rows' lengths.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

_LENGTHS = (8, 16, 32, 64, 128, 256)


def tile_length(entries: int, rows: int) -> int:
    """About half a row's mean length. Longer tiles hold more padding, and shorter ones leave more to add up."""
    return next((length for length in _LENGTHS if 3 * length * rows >= entries), _LENGTHS[-1])


@dataclass(frozen=True)
class Tiles:
    """T tiles of L entries. Row r has those from ``offsets[r]`` to ``offsets[r + 1]``.

    Attributes:
        columns: Counted from 1, with 0 for padding: (T, L).
        values: (T, L).
        offsets: (rows + 1,).
        order: The numbers from 0 to T - 1.
    """

    columns: Tensor
    values: Tensor
    offsets: Tensor
    order: Tensor

    @classmethod
    def of(cls, pointers: Tensor, columns: Tensor, values: Tensor) -> "Tiles":
        """From the arrays of ``SparseRows``."""
        lengths = pointers.diff()
        length = tile_length(len(columns), len(lengths))
        offsets = pad(((lengths + length - 1) // length).cumsum(0), (1, 0))
        count = int(offsets[-1])
        shifts = (offsets * length - pointers)[:-1].repeat_interleave(lengths, output_size=len(columns))
        places = shifts.add_(torch.arange(len(columns), device=columns.device))
        return cls(
            columns=columns.new_zeros(count * length).index_copy_(0, places, columns + 1).view(count, length),
            values=values.new_zeros(count * length).index_copy_(0, places, values).view(count, length),
            offsets=offsets,
            order=torch.arange(count, device=columns.device),
        )

    @staticmethod
    def bytes_for(pointers: Tensor, columns: Tensor, values: Tensor) -> int:
        """What ``of`` would return takes so much memory."""
        length = tile_length(len(columns), len(pointers) - 1)
        count = int(((pointers.diff() + length - 1) // length).sum())
        per_tile = length * (columns.element_size() + values.element_size()) + pointers.element_size()
        return count * per_tile + pointers.nbytes

    def part(self, rows: slice) -> "Tiles":
        """Those rows' tiles, without a copy."""
        if rows == slice(0, len(self.offsets) - 1):
            return self
        offsets = self.offsets[rows.start : rows.stop + 1]
        first, last = offsets[:: len(offsets) - 1].tolist()
        return Tiles(self.columns[first:last], self.values[first:last], offsets - first, self.order[: last - first])

    def to(self, device: torch.device) -> "Tiles":
        return Tiles(*(tensor.to(device) for tensor in (self.columns, self.values, self.offsets, self.order)))

    def statistics(self, table: "TileTable") -> Tensor:
        """Each row's sum of f f', with its sum of target * f below: (rows, D + 1, D)."""
        dim = table.sloped.shape[1]
        columns = self.columns.flatten()
        entries = table.with_offsets.index_select(0, columns).view(*self.columns.shape, dim + 1)
        products = torch.bmm(entries.mT, entries[..., :dim])
        # Unlike index_add_, these add in a fixed order on CUDA too.
        totals = embedding_bag(self.order, products.flatten(1), self.offsets[:-1], mode="sum").view(-1, dim + 1, dim)
        starts = (self.offsets[:-1] * self.columns.shape[1]).to(columns.dtype)
        weights = self.values.flatten().to(totals.dtype)
        totals[:, dim] += embedding_bag(columns, table.sloped, starts, mode="sum", per_sample_weights=weights)
        return totals


class TileTable(NamedTuple):
    """What each column adds, for targets of value * slope + offset. Row 0 is zero, for the padding.

    Attributes:
        with_offsets: The factors, and then the offset: (columns + 1, D + 1).
        sloped: The factors times the slope: (columns + 1, D).
    """

    with_offsets: Tensor
    sloped: Tensor

    @classmethod
    def of(cls, factors: Tensor, affine: Tensor) -> "TileTable":
        with_offsets = torch.cat([factors, affine[:, 1:]], 1)
        return cls(pad(with_offsets, (0, 0, 1, 0)), pad(factors * affine[:, :1], (0, 0, 1, 0)))
