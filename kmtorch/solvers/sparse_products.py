"""Products of two sparse matrices. None of them makes more than a chunk of rows dense."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import chunks
from kmtorch.kernels import cpu, gpu
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.self_check import Candidate, use_triton
from kmtorch.solvers.sparse import SparseRows

_BYTES_PER_TERM = 48  # The torch path holds a few indices and values for each term of a sum.


def _arrays(matrix: SparseRows) -> tuple[Tensor, Tensor, Tensor]:
    return matrix.pointers, matrix.columns, matrix.values


def _terms(left: SparseRows, rows: Tensor, right: SparseRows) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The terms of those rows of ``left @ right``, a chunk at a time.

    For each term: its row's position in ``rows``, its value in ``left``, and the place of its entry in ``right``.
    """
    owners, entries = left.places(rows)
    middles = left.columns[entries].long()
    mean_length = 1 + int(right.pointers.diff()[middles].sum()) // max(len(middles), 1)
    for chunk in chunks(len(entries), _BYTES_PER_TERM * mean_length, rows.device):
        parents, places = right.places(middles[chunk])
        yield owners[chunk][parents], left.values[entries[chunk]][parents], places


def add_row_products(out: Tensor, left: SparseRows, rows: Tensor, right: SparseRows) -> Tensor:
    """Add the ``rows`` (B,) of ``left @ right`` to the contiguous ``out`` (B, columns), and return it."""
    if use_kernels(out):
        run_kernel(cpu.products.add_rows, *_arrays(left), rows.long(), *_arrays(right), out)
        return out
    if use_triton(KERNEL, out):
        gpu.products.add_rows(_arrays(left), rows.long(), _arrays(right), out)
        return out
    for owners, weights, places in _terms(left, rows.long(), right):
        out.view(-1).index_add_(0, owners * out.shape[1] + right.columns[places], weights * right.values[places])
    return out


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
    columns = torch.arange(len(scales), device=scales.device)
    for chunk in chunks(len(rows), 4 * scales.nbytes, scales.device):
        products = add_row_products(scales.new_zeros(len(rows[chunk]), len(scales)), left, rows[chunk], right)
        top = products.mul_(scales).masked_fill_(rows[chunk, None] == columns, 0).topk(count)
        best[chunk] = top.indices.masked_fill(top.values <= 0, -1)
        scores[chunk] = top.values
    return best, scores


def normal_product(data: SparseRows, row_weights: Tensor, matrix: SparseRows, width: int) -> Tensor:
    """X' diag(``row_weights``) X W at the entries of W: (entries,).

    X is the ``data``, and W the ``matrix``, which has ``width`` columns. The Gram matrix X'X is never formed.
    """
    like = matrix.values
    if use_kernels(like):
        parts = like.new_zeros(torch.get_num_threads(), len(like))
        run_kernel(cpu.products.normal_product, *_arrays(data), row_weights, *_arrays(matrix), width, parts)
        return parts.sum(0)
    out = like.new_zeros(len(like))
    for chunk in chunks(len(data), 2 * width * like.element_size(), like.device):
        rows = torch.arange(chunk.start, chunk.stop, device=like.device)
        fitted = add_row_products(like.new_zeros(len(rows), width), data, rows, matrix).mul_(row_weights[chunk, None])
        if use_triton(KERNEL, fitted):
            gpu.products.add_at_entries(_arrays(data), rows, fitted, (matrix.pointers, matrix.columns, out))
            continue
        for owners, weights, places in _terms(data, rows, matrix):
            out.index_add_(0, places, weights * fitted[owners, matrix.columns[places]])
    return out


def _case(sample: Sample) -> Callable[[], Tensor]:
    data = SparseRows(*sample.rows(sample.batch, sample.dim, long=False))
    matrix = SparseRows(*sample.rows(sample.dim, sample.dim, long=False))
    weights = sample.normal(sample.batch)
    return lambda: normal_product(data, weights, matrix, sample.dim)[None]


KERNEL = Candidate("the ranking model's links", _case, sizes=(1001,), largest=math.inf)
