"""Symmetric matrix games: the linear program max t subject to G lambda >= t, with lambda on the simplex."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.core import records
from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import converge
from kmtorch.kernels import cpu

_TOLERANCE = 1e-11


def solve_game(G: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """lambda (B, n) and t (B,), where each member uses the first ``sizes`` (B,) rows and columns of ``G`` (B, n, n).

    Shifted to be positive, the game is max 1'y subject to G y <= 1, which the simplex method solves in float64. Its
    multipliers are lambda.
    """
    n = G.shape[1]
    used = torch.arange(n, device=G.device) < sizes[:, None]
    if use_kernels(G):
        weights = torch.zeros_like(G[:, 0], dtype=torch.float64)
        run_kernel(cpu.games.multipliers, G, sizes, weights, _TOLERANCE)
    else:
        weights = _multipliers(G.double() * (used[:, None] & used[..., None]), used)
    weights = (weights / weights.sum(1, keepdim=True)).to(G.dtype)
    return weights, (G @ weights[..., None])[..., 0].masked_fill(~used, torch.inf).amin(1)


@dataclass(frozen=True)
class _Tableau:
    """A condensed ``table`` (B, n + 1, n + 1), with the costs in its last row and the right sides in its last column.

    ``rows`` and ``columns`` (B, n) label its variables. Labels below n are the slacks, whose costs are the multipliers.
    """

    table: Tensor
    rows: Tensor
    columns: Tensor


def _multipliers(G: Tensor, used: Tensor) -> Tensor:
    batch, n = used.shape
    positive = G / G.abs().amax((1, 2), keepdim=True).clamp_min(1e-300) + 2
    table = torch.nn.functional.pad(positive * used[..., None], (0, 1, 0, 1), value=1.0)
    table[:, n, :n] = -used.double()
    labels = torch.arange(n, device=G.device).expand(batch, -1)
    first = _Tableau(table, labels, labels + n)
    last, _ = converge(_pivot, first, 20 * n, outcome=lambda tableau: tableau, done=~used[:, 0], check_every=8)
    by_label = table.new_zeros(batch, 2 * n).scatter(1, last.columns, last.table[:, n, :n].clamp_min(0))
    return by_label[:, :n]


def _pivot(tableau: _Tableau, _: int) -> tuple[_Tableau, Tensor]:
    table, n = tableau.table, tableau.rows.shape[1]
    cost, entering = table[:, n, :n].min(1, keepdim=True)
    column = table.take_along_dim(entering[:, None], 2)
    ratios = torch.where(column[:, :n, 0] > _TOLERANCE, table[:, :n, n] / column[:, :n, 0], torch.inf)
    leaving = ratios.argmin(1, keepdim=True)

    inverse = 1 / column.take_along_dim(leaving[..., None], 1)
    row = table.take_along_dim(leaving[..., None], 1).scatter(2, entering[:, None], 1) * inverse
    eliminated = table.scatter(2, entering[:, None].expand(-1, n + 1, 1), 0) - column * row
    pivoted = _Tableau(
        table=eliminated.scatter(1, leaving[..., None].expand_as(row), row),
        rows=tableau.rows.scatter(1, leaving, tableau.columns.gather(1, entering)),
        columns=tableau.columns.scatter(1, entering, tableau.rows.gather(1, leaving)),
    )
    improving = cost[:, 0] < -_TOLERANCE
    return records.where(improving, pivoted, tableau), ~improving
