"""Columns of codes, which are places in a list of ids. They are worked on in blocks, so that none is copied whole."""

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.blocks import BLOCK, blocks

_CACHED = 1 << 14


def looked_up(table: NDArray, codes: NDArray[np.int32], out: NDArray | None = None) -> NDArray:
    """``table[codes]``, in blocks: NumPy first widens the indices, which is cheap only while they stay in the cache."""
    values = np.empty(len(codes), table.dtype) if out is None else out
    for block in blocks(len(codes), _CACHED):
        table.take(codes[block].astype(np.intp), out=values[block], mode="clip")
    return values


def counts_of(codes: NDArray[np.int32], length: int) -> NDArray[np.int64]:
    """How often each code occurs. NumPy's own count would first widen them all."""
    counts = np.zeros(length, np.int64)
    for block in blocks(len(codes), max(length, BLOCK)):
        counts += np.bincount(codes[block], minlength=length)
    return counts
