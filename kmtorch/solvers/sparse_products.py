"""Products of two sparse matrices. On every path, their cost follows the number of terms."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import halving
from kmtorch.core.blocks import blocks
from kmtorch.core.memory import budget
from kmtorch.kernels import cpu, gpu
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.self_check import Candidate, use_triton
from kmtorch.solvers.shared.ranges import expanded
from kmtorch.solvers.shared.term_sums import (
    CELLS_PER_TERM,
    Entries,
    Part,
    add_to,
    fill_strongest,
    parts,
    summed,
    term_runs,
)
from kmtorch.solvers.sparse import SparseRows


def _arrays(matrix: SparseRows) -> tuple[Tensor, Tensor, Tensor]:
    return matrix.pointers, matrix.columns, matrix.values


def _term_counts(left: SparseRows, right: SparseRows) -> Tensor:
    """The number of terms in each row of ``left @ right``."""
    totals = pad(right.pointers.diff().index_select(0, left.columns).mul_(left.values != 0).cumsum(0), (1, 0))
    return totals[left.pointers].diff()


def _places(left: SparseRows, rows: Tensor, right: SparseRows) -> Iterator[Entries]:
    """The terms of those rows of ``left @ right``, a run at a time.

    A term has its row's position in ``rows``, the place of its entry in ``right`` as its column, and its value in
    ``left``.
    """
    owners, entries = left.places(rows)
    middles, weights = left.columns[entries].long(), left.values[entries]
    lengths = (right.pointers[middles + 1] - right.pointers[middles]).mul_(weights != 0)

    def work(run: slice) -> Entries:
        parents, places = expanded(right.pointers[middles[run]], lengths[run])
        return Entries(owners[run][parents], places, weights[run][parents])

    return (terms for _, terms in halving(work, term_runs(lengths)))


def _terms(left: SparseRows, right: SparseRows, rows: Tensor) -> Iterator[Entries]:
    for owners, places, weights in _places(left, rows, right):
        yield Entries(owners, right.columns[places], weights * right.values[places])


def add_row_products(out: Tensor, left: SparseRows, rows: Tensor, right: SparseRows) -> Tensor:
    """Add the ``rows`` (B,) of ``left @ right`` to the contiguous ``out`` (B, columns), and return it."""
    if use_kernels(out):
        run_kernel(cpu.products.add_rows, *_arrays(left), rows.long(), *_arrays(right), out)
        return out
    if use_triton(KERNEL, out):
        gpu.products.add_rows(_arrays(left), rows.long(), _arrays(right), out)
        return out
    return add_to(out, _terms(left, right, rows.long()))


def strongest_products(
    left: SparseRows, rows: Tensor, right: SparseRows, scales: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The ``count`` largest positive entries in each of the ``rows`` (R,) of ``left @ right @ diag(scales)``.

    The diagonal is left out. Returns their columns (R, count), padded with -1, and their values.
    """
    count = min(count, len(scales))
    best = torch.full((len(rows), count), -1, dtype=torch.int32, device=scales.device)
    scores = scales.new_zeros(len(rows), count)
    if use_kernels(scales):
        run_kernel(cpu.products.strongest, *_arrays(left), rows.long(), *_arrays(right), scales, best, scores)
        return best, scores

    def add_rows(dense: Tensor, chosen: Tensor) -> Tensor:
        return add_row_products(dense, left, chosen, right)

    sizes = _term_counts(left, right)[rows]
    fill_strongest(partial(_terms, left, right), add_rows, rows.long(), sizes, scales, (best, scores))
    return best, scores


def normal_product(data: SparseRows, row_weights: Tensor, matrix: SparseRows, width: int) -> Tensor:
    """X' diag(``row_weights``) X W at the entries of W: (entries,).

    X is the ``data``, and W the ``matrix``, which has ``width`` columns. The Gram matrix X'X is never formed.
    """
    like = matrix.values
    if use_kernels(like):
        shares = like.new_zeros(torch.get_num_threads(), len(like))
        run_kernel(cpu.products.normal_product, *_arrays(data), row_weights, *_arrays(matrix), width, shares)
        return shares.sum(0)
    sizes = _term_counts(data, matrix)
    if use_triton(KERNEL, like):
        return _normal_by_triton(data, row_weights, matrix, width, int(sizes.sum()))

    def share(part: Part, piece: slice) -> Tensor:
        route = _normal_of_full_rows if part.is_dense else _normal_of_sparse_rows
        return route(data, part.rows[piece], row_weights[part.rows[piece]], matrix, width)

    out = torch.zeros_like(like)
    for part in parts(sizes, width, like):
        for _, total in halving(partial(share, part), part.pieces):
            out += total
    return out


def _normal_of_full_rows(data: SparseRows, rows: Tensor, weights: Tensor, matrix: SparseRows, width: int) -> Tensor:
    fitted = add_row_products(weights.new_zeros(len(rows), width), data, rows, matrix).mul_(weights[:, None])
    out = torch.zeros_like(matrix.values)
    for owners, places, values in _places(data, rows, matrix):
        out.index_add_(0, places, values * fitted[owners, matrix.columns[places]])
    return out


def _normal_of_sparse_rows(data: SparseRows, rows: Tensor, weights: Tensor, matrix: SparseRows, _: int) -> Tensor:
    owners, places, values = map(torch.cat, zip(*_places(data, rows, matrix), strict=True))
    fitted, targets = summed(Entries(owners, matrix.columns[places], values * matrix.values[places]))
    return torch.zeros_like(matrix.values).index_add_(0, places, values * weights[owners] * fitted.values[targets])


def _normal_by_triton(data: SparseRows, weights: Tensor, matrix: SparseRows, width: int, terms: int) -> Tensor:
    """One dense block serves all chunks of rows. Each leaves it clear, by visiting its own terms once more."""
    out = torch.zeros_like(matrix.values)
    height = max(min(len(data), min(CELLS_PER_TERM * terms, budget(out.device) // out.element_size()) // width), 1)
    _, dense = next(halving(lambda rows: out.new_zeros(rows.stop - rows.start, width), [slice(0, height)]))
    for block in blocks(len(data), len(dense)):
        rows = torch.arange(block.start, block.stop, device=out.device)
        gpu.products.add_normal(_arrays(data), rows, weights, _arrays(matrix), dense, out)
    return out


def _case(sample: Sample) -> Callable[[], Tensor]:
    data = SparseRows(*sample.rows(sample.batch, sample.dim, long=False))
    matrix = SparseRows(*sample.rows(sample.dim, sample.dim, long=False))
    weights = sample.normal(sample.batch)
    return lambda: normal_product(data, weights, matrix, sample.dim)[None]


KERNEL = Candidate("the ranking model's links", _case, sizes=(1001,), largest=math.inf, is_atomic=True)
