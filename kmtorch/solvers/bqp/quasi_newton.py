"""BFGS on the dual."""

import torch

from kmtorch.core.batching import State
from kmtorch.core.tensors import times
from kmtorch.solvers.bqp.dual import GAMMA, MAX_EVALUATIONS, TOLERANCE, Descent, full_spectrum
from kmtorch.solvers.bqp.problem import Problem


def quasi_newton(
    problem: Problem,
    *,
    gamma: float = GAMMA,
    normalise: bool = True,
    tolerance: float = TOLERANCE,
    max_evaluations: int = MAX_EVALUATIONS,
    draws: int = 100,
    polish: bool = False,
) -> State:
    """The inverse Hessian starts as I / gamma, since gamma bounds the curvature of h."""
    descent = Descent(problem, gamma, normalise, tolerance, max_evaluations)
    state = descent.start()
    state["inverse"] = torch.diag_embed(torch.ones_like(state["u"])) / gamma

    def turn(old: State, new: State) -> State:
        move, change = new["u"] - old["u"], new["gradient"] - old["gradient"]
        curvature, image = (move * change).sum(1, keepdim=True), times(old["inverse"], change)
        curved = curvature > 1e-9 * gamma * move.square().sum(
            1, keepdim=True
        )  # h is linear where C has no positive part.
        weight = torch.where(curved, 1 / curvature, 0)
        half = weight * ((1 + weight * (image * change).sum(1, keepdim=True)) * move / 2 - image)
        update = half[:, :, None] * move[:, None]
        inverse = old["inverse"] + update + update.mT
        direction = -torch.where(curved, times(inverse, new["gradient"]), new["gradient"])
        length = torch.where(curved[:, 0], 1, 2 * move.norm(dim=1) / direction.norm(dim=1).clamp_min(1e-30))
        return {"inverse": inverse, "direction": direction, "length": length}

    return descent.rounded(descent.run(state, full_spectrum, turn), draws, polish)
