"""Least-squares statistics of the rows of a sparse matrix, without ever making it dense."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import chunks, halving
from kmtorch.kernels import cpu, gpu
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.self_check import Candidate, use_triton
from kmtorch.solvers.gaussian import gaussian_draw
from kmtorch.solvers.sparse import SparseRows, padded
from kmtorch.solvers.tiles import TileTable, tile_length


@dataclass(frozen=True)
class _Terms:
    """The arguments of ``row_statistics``, with their defaults filled in. An empty ``affine`` changes no value."""

    rows: SparseRows
    factors: Tensor
    prior: Tensor
    strength: Tensor
    affine: Tensor
    span: range

    @classmethod
    def of(
        cls,
        rows: SparseRows,
        factors: Tensor,
        prior: Tensor | None,
        strength: Tensor | None,
        affine: Tensor | None,
        within: slice | None,
    ) -> "_Terms":
        dim = factors.shape[1]
        if affine is None:
            affine = factors.new_empty(0, 2) if use_kernels(factors) else pad(torch.ones_like(factors[:, :1]), (0, 1))
        return cls(
            rows,
            factors,
            factors.new_zeros(dim + 1, dim) if prior is None else prior,
            factors.new_ones(len(rows)) if strength is None else strength,
            affine,
            range(len(rows))[within or slice(None)],
        )

    def pieces(self, squares: float, numbers_per_entry: int = 0) -> list[slice]:
        """Chunks of the span, for work that holds so many D x D matrices for each row, and numbers for each entry."""
        mean_length = len(self.rows.columns) // max(len(self.rows), 1)
        numbers = int(squares * self.factors.shape[1] ** 2) + numbers_per_entry * mean_length
        found = chunks(len(self.span), numbers * self.factors.element_size(), self.factors.device)
        return [slice(self.span.start + chunk.start, self.span.start + chunk.stop) for chunk in found]

    def pieces_for_totals(self) -> list[slice]:
        if use_triton(STATISTICS_KERNEL, self.factors):
            return self.pieces(4, 2)
        entries, count = len(self.rows.columns), len(self.rows)
        tiles_per_row = 1 + entries / max(count, 1) / tile_length(entries, count)
        return self.pieces(3 + tiles_per_row, 2 * self.factors.shape[1] + 2)

    @cached_property
    def _table(self) -> TileTable:
        return TileTable.of(self.factors, self.affine)

    def totals(self, chunk: slice) -> Tensor:
        """Off the CPU kernels: those rows' matrices, with their vectors below (B, D + 1, D)."""
        if use_triton(STATISTICS_KERNEL, self.factors):
            return gpu.gram.statistics(_on_device(self, chunk))
        tiles = self.rows.tiles.part(chunk).to(self.factors.device)
        return tiles.statistics(self._table).addcmul_(self.strength[chunk, None, None], self.prior)


def row_statistics(
    rows: SparseRows,
    factors: Tensor,
    prior: Tensor | None = None,
    strength: Tensor | None = None,
    affine: Tensor | None = None,
    within: slice | None = None,
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For chunks of rows: the chunk, sum f f' (B, D, D) and sum value * f (B, D) over each row's entries.

    f is the entry's row of ``factors`` (columns, D). Row r also gets ``strength[r]`` (1 by default) times ``prior``
    (D + 1, D), a symmetric matrix with a vector below it. With ``affine`` (columns, 2), a value counts as
    ``value * affine[column, 0] + affine[column, 1]``. A chunk's tensors are reused for the next chunk.

    Only the rows ``within`` are taken, if given. ``rows`` may be on the host while ``factors`` is on a device.
    """
    terms = _Terms.of(rows, factors, prior, strength, affine, within)
    if use_kernels(factors):
        yield from _by_numba(terms)
        return
    for chunk, totals in halving(terms.totals, terms.pieces_for_totals()):
        yield chunk, totals[:, :-1], totals[:, -1]


def _for_numba(terms: _Terms) -> tuple[Tensor, Tensor, Tensor]:
    """The factors, the affine terms and the prior, in the width that the kernels take."""
    spare = -terms.factors.shape[1] % 8
    prior = torch.cat([pad(terms.prior[:-1], (0, spare, 0, spare)), padded(terms.prior[-1:])])
    return padded(terms.factors), terms.affine, prior


def _by_numba(terms: _Terms) -> Iterator[tuple[slice, Tensor, Tensor]]:
    rows, factors = terms.rows, terms.factors
    dim = factors.shape[1]
    shared = _for_numba(terms)
    pieces = terms.pieces(4)
    longest = max((chunk.stop - chunk.start for chunk in pieces), default=0)
    grams = factors.new_empty(longest, dim, dim)
    moments = factors.new_empty(longest, dim)
    for chunk in pieces:
        out = grams[: chunk.stop - chunk.start], moments[: chunk.stop - chunk.start]
        entries = rows.pointers[chunk.start : chunk.stop + 1], rows.columns, rows.values
        run_kernel(cpu.gram.row_statistics, *entries, *shared, terms.strength[chunk], *out)
        yield chunk, *out


def _on_device(terms: _Terms, chunk: slice) -> "gpu.gram.Rows":
    part = terms.rows.part(chunk, terms.factors.device)
    values = part.values.to(terms.factors.dtype)
    shared = terms.factors, terms.affine, terms.prior
    return gpu.gram.Rows(part.pointers, part.columns, values, part.long_rows, *shared, terms.strength[chunk])


def row_draws(
    rows: SparseRows,
    factors: Tensor,
    prior: Tensor,
    strength: Tensor,
    affine: Tensor,
    pulls: Tensor,
    noise: Tensor,
    within: slice | None = None,
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For chunks of rows: the chunk, and the ``gaussian_draw`` from their ``row_statistics``.

    ``pulls`` (rows, D) is added to the statistics' vectors, and ``noise`` (rows, D) decides the draws.
    """
    terms = _Terms.of(rows, factors, prior, strength, affine, within)
    if use_kernels(factors):
        yield _draws_by_numba(terms, pulls, noise)
    elif use_triton(DRAWS_KERNEL, factors):
        work = partial(_draws_by_triton, terms, pulls, noise)
        for chunk, found in halving(work, terms.pieces(0.25, 2)):
            yield chunk, *found
    else:
        work = partial(_draws_by_torch, terms, pulls, noise)
        for chunk, found in halving(work, terms.pieces_for_totals()):
            yield chunk, *found


def _draws_by_triton(terms: _Terms, pulls: Tensor, noise: Tensor, chunk: slice) -> tuple[Tensor, Tensor]:
    return gpu.gram.draws(_on_device(terms, chunk), pulls[chunk], noise[chunk])


def _draws_by_torch(terms: _Terms, pulls: Tensor, noise: Tensor, chunk: slice) -> tuple[Tensor, Tensor]:
    totals = terms.totals(chunk)
    return gaussian_draw(totals[:, :-1], totals[:, -1].add_(pulls[chunk]), noise[chunk])


def _draws_by_numba(terms: _Terms, pulls: Tensor, noise: Tensor) -> tuple[slice, Tensor, Tensor]:
    """All rows at once, since nothing larger than a row's result is written."""
    rows = terms.rows
    span = slice(terms.span.start, terms.span.stop)
    entries = rows.pointers[span.start : span.stop + 1], rows.columns, rows.values
    own = terms.strength[span], padded(pulls[span]), padded(noise[span])
    out = pulls.new_empty(2, len(terms.span), own[1].shape[1])
    run_kernel(cpu.draws.row_draws, *entries, *_for_numba(terms), *own, out, rows.pointers.new_zeros(1))
    means, draws = out[..., : pulls.shape[1]]
    return span, means, draws


def _sample_terms(sample: Sample) -> tuple[SparseRows, Tensor, Tensor, Tensor, Tensor]:
    width = 500
    rows = SparseRows(*sample.rows(sample.batch, width))
    matrices, vectors = sample.least_squares()
    prior = torch.cat([matrices[0], vectors[:1]]) / sample.dim
    strength = 1 + sample.normal(sample.batch).square()
    return rows, sample.normal(width, sample.dim), prior, strength, sample.normal(width, 2)


def _statistics_case(sample: Sample) -> Callable[[], Tensor]:
    terms = _sample_terms(sample)
    return lambda: torch.cat([torch.cat([G, b[:, None]], 1) for _, G, b in row_statistics(*terms)])


def _draws_case(sample: Sample) -> Callable[[], Tensor]:
    terms = _sample_terms(sample)
    pulls, noise = sample.normal(2, sample.batch, sample.dim)
    return lambda: torch.cat([torch.cat([means, draws], 1) for _, means, draws in row_draws(*terms, pulls, noise)])


STATISTICS_KERNEL = Candidate("Gram matrices", _statistics_case)
DRAWS_KERNEL = Candidate("Gram matrices with draws", _draws_case)
