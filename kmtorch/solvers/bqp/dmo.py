"""Discrete monotonic optimisation: the branch, reduce and bound of Duan, Ghauch and Kim.

The objective is cost(x) - gain(x), where both increase with x: the positive and the negative terms of the quadratic.
On a box [a, b] it is therefore at least cost(a) - gain(b). A box is a pair of bit sets.
"""

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.solvers.bqp.problem import Problem

_MAX_NODES = 200_000


def pool_size(v: Tensor) -> int:
    """About how many numbers a member's open boxes take."""
    return 4 * min(2 ** v.shape[1], _MAX_NODES)


def dmo(problem: Problem, *, max_nodes: int = _MAX_NODES) -> State:
    """Exact, unless a member needs more than ``max_nodes`` boxes; its lower bound then tells the gap left.

    Each pass splits a member's most promising boxes. Their number grows with the passes, where the paper takes one.
    """
    check_integer("max_nodes", max_nodes, 1, 100_000_000)
    S, v = problem.S.double(), problem.v.double()
    dim = v.shape[1]
    bits = 1 << torch.arange(dim, device=v.device)
    # x^2 = x puts the paper's 2v'x on the diagonal of the gain.
    costs = S.clamp_min(0) + torch.diag_embed((-2 * v).clamp_min(0))
    gains = (-S).clamp_min(0) + torch.diag_embed((2 * v).clamp_min(0))
    terms = costs - gains
    best = torch.zeros_like(v) if problem.start is None else problem.start.double()
    record = _values(terms, best[:, None])
    lower = torch.zeros_like(record, dtype=torch.long)
    upper, bounds, nodes = lower + (2**dim - 1), -gains.sum((1, 2))[:, None], 1
    used = torch.ones_like(lower)
    while True:
        bounds, order = bounds.masked_fill(bounds >= record, torch.inf).sort(stable=True)
        alive = bounds.isfinite().sum(1, keepdim=True)
        taken = alive.clamp_max(min(nodes, 16 + nodes // 8)).minimum((max_nodes - used) // 2)
        longest, width = torch.cat([alive, taken], 1).amax(0).tolist() if len(v) else (0, 0)
        if width == 0:
            break
        lower, upper, bounds = (
            lower.gather(1, order[:, :longest]),
            upper.gather(1, order[:, :longest]),
            bounds[:, :longest],
        )
        split = torch.arange(width, device=v.device) < taken
        free = upper[:, :width] & ~lower[:, :width]
        bit = free & -free
        corners = (
            torch.cat([lower[:, :width], lower[:, :width] | bit], 1),
            torch.cat([upper[:, :width] ^ bit, upper[:, :width]], 1),
        )
        a, b = (((corner[..., None] & bits) > 0).double() for corner in corners)
        a, b = _reduced(costs, gains, a, b, record)
        unused = ~split.repeat(1, 2)
        value, place = _values(terms, b).masked_fill(unused, torch.inf).min(1, keepdim=True)
        best = torch.where(value < record, b.take_along_dim(place[..., None], 1)[:, 0], best)
        record = record.minimum(value)
        new = (_values(costs, a) - _values(gains, b)).masked_fill(unused | (a == b).all(2), torch.inf)
        bounds = torch.cat([bounds[:, :width].masked_fill(split, torch.inf), bounds[:, width:], new], 1)
        lower, upper = torch.cat([lower, (a.long() * bits).sum(2)], 1), torch.cat([upper, (b.long() * bits).sum(2)], 1)
        used, nodes = used + 2 * taken, nodes + 2 * min(nodes, 16 + nodes // 8)
    lowest = bounds[:, 0].minimum(record[:, 0])
    return {"x": best.to(problem.v.dtype), "lower_bound": lowest, "proved": alive[:, 0] == 0, "nodes": used[:, 0]}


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
