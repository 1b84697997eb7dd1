"""Sharing work between the processes of torch.distributed. With one rank, nothing here does anything."""

from dataclasses import dataclass

import torch
import torch.distributed as distributed
from torch import Tensor


@dataclass
class Ranks:
    """This process is number ``index`` of ``size``. ``exchanged`` counts the bytes that it has shared."""

    index: int = 0
    size: int = 1
    exchanged: int = 0

    def share(self, count: int, rank: int | None = None) -> slice:
        """This rank's part of ``range(count)``, or that of another ``rank``."""
        rank = self.index if rank is None else rank
        return slice(count * rank // self.size, count * (rank + 1) // self.size)

    def total(self, tensor: Tensor) -> Tensor:
        """The sum of ``tensor`` over the ranks. The argument may be overwritten."""
        if self.size > 1:
            tensor = tensor.contiguous()
            distributed.all_reduce(tensor)
            self.exchanged += tensor.nbytes
        return tensor

    def total_share(self, rows: Tensor) -> Tensor:
        """This rank's share of the sum of ``rows`` over the ranks."""
        if self.size == 1:
            return rows
        parts = [rows[self.share(len(rows), rank)] for rank in range(self.size)]
        sizes, own = [len(part) for part in parts], len(parts[self.index])
        received = rows.new_empty(self.size * own, *rows.shape[1:])
        distributed.all_to_all_single(received, rows.contiguous(), [own] * self.size, sizes)
        self.exchanged += rows.nbytes
        return received.view(self.size, own, *rows.shape[1:]).sum(0)

    def gathered(self, rows: Tensor, sizes: list[int] | None = None) -> list[Tensor]:
        """Every rank's ``rows``, whose numbers may differ. Known ``sizes`` save an exchange."""
        if self.size == 1:
            return [rows]
        if sizes is None:
            lengths = torch.zeros(self.size, dtype=torch.long, device=rows.device)
            lengths[self.index] = len(rows)
            sizes = self.total(lengths).tolist()
        # Under gloo this is several times faster than all_gather, and it takes unequal sizes.
        received = rows.new_empty(sum(sizes), *rows.shape[1:])
        distributed.all_to_all_single(received, torch.cat([rows] * self.size), sizes, [len(rows)] * self.size)
        self.exchanged += received.nbytes
        return list(received.split(sizes))

    def joined(self, rows: Tensor, count: int | None = None) -> Tensor:
        """All ranks' ``rows`` in one tensor. Give ``count`` if they are the shares of that many."""
        shares = None if count is None else [len(range(count)[self.share(count, rank)]) for rank in range(self.size)]
        return rows if self.size == 1 else torch.cat(self.gathered(rows, shares))
