"""Symmetric matrix games: the linear program max t subject to G lambda >= t, with lambda on the simplex."""

import torch
from torch import Tensor

from kmtorch.core.backend import launch, use_kernels
from kmtorch.core.batching import State
from kmtorch.kernels import cpu
from kmtorch.released.retired import iterate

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
        launch(cpu.games.multipliers, G, sizes, weights, _TOLERANCE)
    else:
        weights = _multipliers(G.double() * (used[:, None] & used[..., None]), used)
    weights = (weights / weights.sum(1, keepdim=True)).to(G.dtype)
    return weights, (G @ weights[..., None])[..., 0].masked_fill(~used, torch.inf).amin(1)


def _multipliers(G: Tensor, used: Tensor) -> Tensor:
    batch, n = used.shape
    body = (G / G.abs().amax((1, 2), keepdim=True).clamp_min(1e-300) + 2) * used[..., None]
    table = torch.nn.functional.pad(body, (0, 1, 0, 1), value=1.0)
    table[:, n, :n] = -used.double()
    labels = torch.arange(n, device=G.device).expand(batch, -1)

    def pivot(s: State, _: int) -> State:
        table = s["table"]
        cost, j = table[:, n, :n].min(1, keepdim=True)
        column = table.take_along_dim(j[:, None], 2)
        i = torch.where(column[:, :n, 0] > _TOLERANCE, table[:, :n, n] / column[:, :n, 0], torch.inf).argmin(
            1, keepdim=True
        )
        inverse = 1 / column.take_along_dim(i[..., None], 1)
        row = table.take_along_dim(i[..., None], 1).scatter(2, j[:, None], 1) * inverse
        new = (table.scatter(2, j[:, None].expand(-1, n + 1, 1), 0) - column * row).scatter(
            1, i[..., None].expand_as(row), row
        )
        going = cost < -_TOLERANCE
        return {
            "table": torch.where(going[..., None], new, table),
            "rows": torch.where(going, s["rows"].scatter(1, i, s["columns"].gather(1, j)), s["rows"]),
            "columns": torch.where(going, s["columns"].scatter(1, j, s["rows"].gather(1, i)), s["columns"]),
            "done": ~going[:, 0],
        }

    last = iterate(pivot, {"table": table, "rows": labels, "columns": labels + n, "done": ~used[:, 0]}, 20 * n, 8)
    return table.new_zeros(batch, 2 * n).scatter(1, last["columns"], last["table"][:, n, :n].clamp_min(0))[:, :n]
