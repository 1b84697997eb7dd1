"""Consecutive ranges of uneven lengths, such as the rows of a sparse matrix."""

from itertools import pairwise

import torch
from torch import Tensor

from kmtorch.core.batching import chunks


def expanded(starts: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """For every element of the ranges with these ``starts`` and ``lengths`` (R,): its range, and its own index."""
    owners = torch.repeat_interleave(lengths)
    shifts = starts - lengths.cumsum(0) + lengths
    return owners, torch.arange(len(owners), device=starts.device).add_(shifts[owners])


def runs(pointers: Tensor, total: int, bytes_each: int, device: torch.device) -> list[slice]:
    """Runs of ranges whose elements about fill the memory budget. The ``pointers`` (R + 1,) go from 0 to ``total``."""
    marks = [chunk.start for chunk in chunks(total, bytes_each, device)][1:]
    inner = torch.searchsorted(pointers, pointers.new_tensor(marks)).tolist() if marks else []
    return [slice(first, last) for first, last in pairwise(sorted({0, *inner, len(pointers) - 1}))]
