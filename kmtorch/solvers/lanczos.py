"""The Lanczos process on a batch of symmetric matrices."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Krylov:
    """An orthonormal ``basis`` (B, n, m), and the matrix in that basis, ``tridiagonal`` (B, m, m).

    Both are zero beyond a member's own ``size`` (B,). ``residual`` (B,) is the norm of the vector that would come next.
    """

    basis: Tensor
    tridiagonal: Tensor
    size: Tensor
    residual: Tensor


def lanczos(matrix: Tensor, first: Tensor, threshold: Tensor) -> Krylov:
    """Grow each member's Krylov space from ``first`` (n,) until its residual is at most ``threshold`` (B,)."""
    rows = (first / first.norm()).expand(len(matrix), 1, -1)
    running, residual = torch.ones_like(threshold, dtype=torch.bool), torch.zeros_like(threshold)
    size = torch.zeros_like(threshold, dtype=torch.long)
    for index in range(len(first)):
        vector = rows[:, -1:] @ matrix
        for _ in range(2):  # The three-term recurrence alone loses orthogonality.
            vector = vector - (vector @ rows.mT) @ rows
        length = vector[:, 0].norm(dim=1)
        size, residual = size + running, torch.where(running, length, residual)
        running = running & (length > threshold)
        if index + 1 == len(first) or (index % 2 and not bool(running.any())):
            break
        rows = torch.cat([rows, vector * torch.where(running, 1 / length, 0)[:, None, None]], 1)
    return Krylov(rows.mT, (rows @ matrix @ rows.mT).triu(-1).tril(1), size, residual)
