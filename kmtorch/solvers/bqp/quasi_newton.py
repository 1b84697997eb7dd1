"""BFGS on the dual."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch

from kmtorch.core.batching import State
from kmtorch.core.methods import shares_options
from kmtorch.core.tensors import times
from kmtorch.solvers.bqp.dual import Descent, Heading, Point, full_spectrum
from kmtorch.solvers.bqp.problem import Problem


@shares_options(Descent)
def quasi_newton(problem: Problem, **options: Any) -> State:
    """The inverse Hessian starts as I / gamma, since gamma bounds the curvature of h."""
    descent = Descent(problem, **options)
    start = descent.start()
    inverse = torch.diag_embed(torch.ones_like(start.u)) / descent.gamma
    return descent.run(replace(start, inverse=inverse), full_spectrum, partial(_turn, descent.gamma))


def _turn(gamma: float, last: Point, new: Point, heading: Heading) -> Heading:
    assert heading.inverse is not None
    move = new.u - last.u
    change = new.gradient - last.gradient
    curvature = (move * change).sum(1, keepdim=True)
    # Where C has no positive part, h is linear. The estimate then stays, and the step goes downhill, twice as far.
    curved = curvature > 1e-9 * gamma * move.square().sum(1, keepdim=True)
    weight = torch.where(curved, 1 / curvature, 0)
    image = times(heading.inverse, change)
    half = weight * ((1 + weight * (image * change).sum(1, keepdim=True)) * move / 2 - image)
    update = half[:, :, None] * move[:, None]
    inverse = heading.inverse + update + update.mT
    direction = -torch.where(curved, times(inverse, new.gradient), new.gradient)
    doubled = 2 * move.norm(dim=1) / direction.norm(dim=1).clamp_min(1e-30)
    return Heading(direction, torch.where(curved[:, 0], 1, doubled), inverse)
