"""Discrete monotonic optimisation: the branch, reduce and bound of Duan, Ghauch and Kim.

The objective is cost(x) - gain(x), where both increase with x: the positive and the negative terms of the quadratic.
On a box [a, b] it is therefore at least cost(a) - gain(b). A box is a pair of bit sets.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.solvers.bqp.problem import Problem

_MAX_NODES = 200_000


class _Boxes(NamedTuple):
    """Each member's boxes (B, K): their corners as bit sets, and their ``bounds``, which are infinite once closed."""

    lower: Tensor
    upper: Tensor
    bounds: Tensor


def pool_size(v: Tensor) -> int:
    """About how many numbers a member's open boxes take."""
    return 4 * min(2 ** v.shape[1], _MAX_NODES)


def dmo(problem: Problem, *, max_nodes: int = _MAX_NODES) -> State:
    """Exact, unless a member needs more than ``max_nodes`` boxes; its lower bound then tells the gap left.

    Each pass splits a member's most promising boxes. Their number grows with the passes, where the paper takes one.
    """
    check_integer("max_nodes", max_nodes, 1, 100_000_000)
    S, v = problem.S.double(), problem.v.double()
    # x^2 = x puts the paper's 2v'x on the diagonal of the gain.
    costs = S.clamp_min(0) + torch.diag_embed((-2 * v).clamp_min(0))
    gains = (-S).clamp_min(0) + torch.diag_embed((2 * v).clamp_min(0))
    terms = costs - gains
    bits = 1 << torch.arange(v.shape[1], device=v.device)

    best = torch.zeros_like(v) if problem.start is None else problem.start.double()
    record = _values(terms, best[:, None])
    empty = torch.zeros_like(record, dtype=torch.long)
    pool = _Boxes(empty, empty + (2 ** v.shape[1] - 1), -gains.sum((1, 2))[:, None])
    used = torch.ones_like(empty)
    most_so_far = 1
    while True:
        # Close the boxes that cannot beat the record, and take the most promising of the rest.
        bounds, order = pool.bounds.masked_fill(pool.bounds >= record, torch.inf).sort(stable=True)
        alive = bounds.isfinite().sum(1, keepdim=True)
        pace = min(most_so_far, 16 + most_so_far // 8)
        taken = alive.clamp_max(pace).minimum((max_nodes - used) // 2)
        longest, width = torch.cat([alive, taken], 1).amax(0).tolist() if len(v) else (0, 0)
        if width == 0:
            break
        lower = pool.lower.gather(1, order[:, :longest])
        upper = pool.upper.gather(1, order[:, :longest])
        split = torch.arange(width, device=v.device) < taken
        unused = ~split.repeat(1, 2)

        a, b = _halves(lower[:, :width], upper[:, :width], bits)
        a, b = _reduced(costs, gains, a, b, record)
        value, place = _values(terms, b).masked_fill(unused, torch.inf).min(1, keepdim=True)
        best = torch.where(value < record, b.take_along_dim(place[..., None], 1)[:, 0], best)
        record = record.minimum(value)

        new_bounds = (_values(costs, a) - _values(gains, b)).masked_fill(unused | (a == b).all(2), torch.inf)
        pool = _Boxes(
            lower=torch.cat([lower, (a.long() * bits).sum(2)], 1),
            upper=torch.cat([upper, (b.long() * bits).sum(2)], 1),
            bounds=torch.cat(
                [bounds[:, :width].masked_fill(split, torch.inf), bounds[:, width:longest], new_bounds], 1
            ),
        )
        used = used + 2 * taken
        most_so_far += 2 * pace
    lowest = bounds[:, 0].minimum(record[:, 0])
    return {"x": best.to(problem.v.dtype), "lower_bound": lowest, "proved": alive[:, 0] == 0, "nodes": used[:, 0]}


def _halves(lower: Tensor, upper: Tensor, bits: Tensor) -> tuple[Tensor, Tensor]:
    """Split each of K boxes at its first free variable. Returns the corners a and b (B, 2K, D), as zeros and ones."""
    free = upper & ~lower
    first_free = free & -free
    lower = torch.cat([lower, lower | first_free], 1)
    upper = torch.cat([upper ^ first_free, upper], 1)
    return ((lower[..., None] & bits) > 0).double(), ((upper[..., None] & bits) > 0).double()


def _values(matrix: Tensor, points: Tensor) -> Tensor:
    return ((points @ matrix) * points).sum(2)


def _reduced(costs: Tensor, gains: Tensor, a: Tensor, b: Tensor, record: Tensor) -> tuple[Tensor, Tensor]:
    """Fix each variable whose other value would lift the box's bound above the ``record``."""
    gain_field = b @ gains
    gain = (gain_field * b).sum(2)
    lost = 2 * gain_field - gains.diagonal(dim1=1, dim2=2)[:, None]
    a = torch.where((_values(costs, a) - gain - record)[..., None] + lost > 0, b, a)
    cost_field = a @ costs
    added = 2 * cost_field + costs.diagonal(dim1=1, dim2=2)[:, None]
    return a, torch.where(((cost_field * a).sum(2) - gain - record)[..., None] + added > 0, a, b)
