"""The passes of ``solvers.sparse_products.normal_product``, which is the ranking model's inner loop.

A program takes one row of the left matrix, and visits the terms of its product with the right one a tile at a time.
They add atomically, so the last bits of a sum can differ between runs, as those of ``index_add_`` do.
"""

import triton.language as tl
from torch import Tensor

from kmtorch.kernels.gpu.launching import kernel, launch

_ENTRIES = tl.constexpr(8)  # Of the left row, in a tile.
_TERMS = tl.constexpr(64)  # For each of those: as many as an item has links, by default.
_SPREAD, _COLLECT, _CLEAR = map(tl.constexpr, range(3))

# The pointers, columns and values of a sparse matrix.
Matrix = tuple[Tensor, Tensor, Tensor]


@kernel
def _visit_terms(
    left_pointers: tl.tensor,
    left_columns: tl.tensor,
    left_values: tl.tensor,
    right_pointers: tl.tensor,
    right_columns: tl.tensor,
    right_values: tl.tensor,
    rows: tl.tensor,
    dense: tl.tensor,
    row_weights: tl.tensor,
    width: tl.tensor,
    PASS: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    row = tl.load(rows + program)
    line = dense + program * width
    end = tl.load(left_pointers + row + 1)
    for first in range(tl.load(left_pointers + row), end, _ENTRIES):
        entries = first + tl.arange(0, _ENTRIES).to(tl.int64)
        weights = tl.load(left_values + entries, mask=entries < end, other=0.0)
        present = weights != 0
        middles = tl.load(left_columns + entries, mask=present, other=0)
        starts = tl.load(right_pointers + middles, mask=present, other=0)
        lengths = tl.load(right_pointers + middles + 1, mask=present, other=0) - starts
        for done in range(0, tl.max(lengths, 0), _TERMS):
            offsets = done + tl.arange(0, _TERMS)[None, :]
            wanted = offsets < lengths[:, None]
            places = starts[:, None] + offsets
            columns = tl.load(right_columns + places, mask=wanted, other=0)
            if PASS == _SPREAD:
                terms = weights[:, None] * tl.load(right_values + places, mask=wanted, other=0.0)
                tl.atomic_add(line + columns, terms, mask=wanted, sem="relaxed")
            elif PASS == _COLLECT:
                terms = weights[:, None] * tl.load(row_weights + row) * tl.load(line + columns, mask=wanted, other=0.0)
                tl.atomic_add(right_values + places, terms, mask=wanted, sem="relaxed")
            else:
                tl.store(line + columns, 0.0, mask=wanted)


def add_rows(left: Matrix, rows: Tensor, right: Matrix, out: Tensor) -> None:
    """Add the ``rows`` (B,) of left @ right to the contiguous ``out`` (B, columns)."""
    _run(_SPREAD, left, rows, right, out, out)


def add_normal(data: Matrix, rows: Tensor, weights: Tensor, matrix: Matrix, dense: Tensor, out: Tensor) -> None:
    """Add those ``rows``' part of the normal product to ``out``. ``dense`` (B, columns) is zero before and after."""
    _run(_SPREAD, data, rows, matrix, dense, weights)
    _run(_COLLECT, data, rows, (*matrix[:2], out), dense, weights)
    _run(_CLEAR, data, rows, matrix, dense, weights)


def _run(kind: tl.constexpr, left: Matrix, rows: Tensor, right: Matrix, dense: Tensor, weights: Tensor) -> None:
    """Only the pass that collects reads the rows' ``weights``."""
    tensors = [tensor.contiguous() for tensor in (*left, *right, rows, dense, weights)]
    launch(_visit_terms, len(rows), *tensors, dense.shape[1], PASS=kind.value, warps=4)
