"""Every eigendecomposition and QR decomposition goes through here, in forms that suit CUDA.

cuSOLVER's batched ``eigh`` raises for the whole batch on one NaN, is reported to refuse more than about 32,000
matrices, and has returned wrong vectors in complex64 from 17 rows on. Torch's batched ``qr`` loops over its matrices.
The torch path takes the same precautions on a CPU, so that the tests cover them.

On a CPU, small matrices are decomposed on one thread. LAPACK's threads meet many times for each matrix, and on a shared
machine each meeting can cost milliseconds.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.backend import use_kernels
from kmtorch.core.tensors import finite

MOST_MATRICES = 16_384
LARGEST_IN_COMPLEX64 = 16
_LARGEST_ON_ONE_THREAD = 256


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and eigenvectors of Hermitian matrices. Entries that are not finite count as zero."""
    batches = _safe_batches(matrix)
    with _threads_for(matrix):
        values, vectors = zip(*map(torch.linalg.eigh, batches), strict=True)
    return _joined(values, matrix.real[..., 0]), _joined(vectors, matrix)


def eigvalsh(matrix: Tensor) -> Tensor:
    """The eigenvalues of ``eigh`` alone."""
    batches = _safe_batches(matrix)
    with _threads_for(matrix):
        values = tuple(map(torch.linalg.eigvalsh, batches))
    return _joined(values, matrix.real[..., 0])


@contextmanager
def _threads_for(matrix: Tensor) -> Iterator[None]:
    threads = torch.get_num_threads()
    if threads == 1 or not matrix.is_cpu or max(matrix.shape[-2:]) > _LARGEST_ON_ONE_THREAD:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _safe_batches(matrix: Tensor) -> tuple[Tensor, ...]:
    matrix = finite(matrix)
    if matrix.dtype == torch.complex64 and matrix.shape[-1] > LARGEST_IN_COMPLEX64 and not use_kernels(matrix):
        matrix = matrix.to(torch.complex128)
    return matrix[None].flatten(0, -3).split(MOST_MATRICES)


def _joined(parts: tuple[Tensor, ...], like: Tensor) -> Tensor:
    whole = parts[0] if len(parts) == 1 else torch.cat(parts)
    return whole.reshape(like.shape).to(like.dtype)


class QR(NamedTuple):
    """Orthonormal columns ``Q``, and the upper triangle ``R``."""

    Q: Tensor
    R: Tensor


def qr(matrix: Tensor, complete: bool = False) -> QR:
    """The decomposition of ``matrix``, (m, n) or (B, m, n), with LAPACK's signs. With ``complete``, Q is square."""
    if matrix.dim() == 2 or use_kernels(matrix):
        return QR(*torch.linalg.qr(matrix, "complete" if complete else "reduced"))
    rows, columns = matrix.shape[1:]
    width = rows if complete else min(rows, columns)
    triangle = matrix.resolve_conj().clone()
    vectors, weights = _reflect(triangle)
    # The product of the reflections is I - V T V^H, after Schreiber and Van Loan.
    overlaps = weights[:, :, None] * (vectors.mH @ vectors)
    scaled_rows = weights[:, :, None] * vectors[:, :width].mH
    mixing = torch.linalg.solve_triangular(overlaps, scaled_rows, upper=True, unitriangular=True)
    identity = torch.eye(rows, width, dtype=matrix.dtype, device=matrix.device)
    return QR(torch.baddbmm(identity, vectors, mixing, alpha=-1), triangle[:, :width].triu())


def _reflect(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Make ``matrix`` (B, m, n) triangular in place, by k reflections I - tau v v^H: all v (B, m, k) and tau (B, k)."""
    count = min(matrix.shape[1:])
    vectors = matrix.new_zeros(len(matrix), matrix.shape[1], count)
    weights = matrix.new_zeros(len(matrix), count)
    for k in range(count):
        rest = matrix[:, k:, k:]
        head = rest[:, :1, :1]
        length = torch.linalg.vector_norm(rest[:, :, :1], dim=1, keepdim=True)
        signed_length = length.copysign(head.real)
        pivot = head + signed_length
        # As in LAPACK, a column that is already real and triangular is left alone.
        empty = (rest[:, 1:, :1] == 0).all(1, keepdim=True) & (head == head.real)
        vector = rest[:, :, :1] / pivot.masked_fill(empty, 1)
        vector[:, 0] = 1
        weight = (pivot / signed_length).masked_fill_(empty, 0)
        rest -= (weight.conj() * vector) * torch.bmm(vector.mH, rest)
        vectors[:, k:, k] = vector[..., 0]
        weights[:, k] = weight[:, 0, 0]
    return vectors, weights
