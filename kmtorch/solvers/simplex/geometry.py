"""The probability simplex, and how far a point on it is from optimal."""

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.tensors import times


def project_to_simplex(points: Tensor) -> Tensor:
    """The nearest probability vector to each row of ``points`` (..., D)."""
    points = points - points.amax(-1, keepdim=True)
    running = points.sort(descending=True).values.cumsum(-1)
    sizes = torch.arange(1, points.shape[-1] + 1, device=points.device)
    return (points - ((running - 1) / sizes).amax(-1, keepdim=True)).clamp_min(0)


def measure(Q: Tensor, w: Tensor, x: Tensor) -> State:
    """At ``x``: half the gradient, its mean under ``x`` (the level), the objective and the duality gap."""
    gradient = times(Q, x) - w
    level = (gradient * x).sum(1)
    gap = 2 * (level - gradient.amin(1)).clamp_min(0)
    return {"x": x, "gradient": gradient, "level": level, "objective": level - (w * x).sum(1), "gap": gap}


def magnitude(Q: Tensor, w: Tensor) -> Tensor:
    """The size (B,) of each problem's data, to which tolerances are relative."""
    return torch.maximum(Q.diagonal(dim1=1, dim2=2), w.abs()).amax(1).clamp_min(1e-30)
