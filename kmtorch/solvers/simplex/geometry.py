"""The probability simplex, and how far a point on it is from optimal."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.tensors import times


def project_to_simplex(points: Tensor) -> Tensor:
    """The nearest probability vector, in Euclidean distance, to each row of ``points`` (..., D).

    Example:
        >>> import torch
        >>> from kmtorch.solvers import project_to_simplex
        >>> project_to_simplex(torch.tensor([1.0, 0.5, -2.0])).tolist()
        [0.75, 0.25, 0.0]
    """
    points = points - points.amax(-1, keepdim=True)
    running = points.sort(descending=True).values.cumsum(-1)
    sizes = torch.arange(1, points.shape[-1] + 1, device=points.device)
    return (points - ((running - 1) / sizes).amax(-1, keepdim=True)).clamp_min(0)


@dataclass(frozen=True)
class Measured:
    """At ``x`` (B, D): half the ``gradient``, its mean ``level`` under x, the ``objective`` and the duality ``gap``."""

    x: Tensor
    gradient: Tensor
    level: Tensor
    objective: Tensor
    gap: Tensor

    @property
    def promising(self) -> Tensor:
        """The variables (B, D) whose growth would lower the objective."""
        return self.gradient < self.level[:, None]

    def result(self) -> State:
        return {"x": self.x, "objective": self.objective, "gap": self.gap}


def measure(Q: Tensor, w: Tensor, x: Tensor) -> Measured:
    gradient = times(Q, x) - w
    level = (gradient * x).sum(1)
    gap = 2 * (level - gradient.amin(1)).clamp_min(0)
    return Measured(x, gradient, level, level - (w * x).sum(1), gap)


def magnitude(Q: Tensor, w: Tensor) -> Tensor:
    """The size (B,) of each problem's data, to which tolerances are relative."""
    return torch.maximum(Q.diagonal(dim1=1, dim2=2), w.abs()).amax(1).clamp_min(1e-30)
