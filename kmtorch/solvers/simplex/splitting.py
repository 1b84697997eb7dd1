"""Many simplex QPs that share one matrix, by Douglas-Rachford splitting. A step is one matrix product for all."""

import torch
from torch import Tensor

from kmtorch.core.tensors import eye_like
from kmtorch.solvers.shared.shared_steps import relaxed_steps

_PENALTY = 0.018  # Times the total curvature along the plane. Chosen on 12 to 128 tastes of MovieLens and Jester.
_RELAXATION = 0.9  # At 1, an error along the simplex's normal would not decay.


def approach_on_simplex(Q: Tensor, w: Tensor, start: Tensor, steps: int) -> Tensor:
    """Points (B, D) on the simplex near the minimisers of x'Qx - 2w'x, for one definite ``Q`` (D, D) and ``w`` (B, D).

    The steps alternate between the plane sum(x) = 1 and the orthant x >= 0.
    """
    identity = eye_like(Q)
    penalty = _PENALTY * (Q.trace() - len(Q) * Q.mean()).clamp_min(2e-5 * Q.trace())
    inverse = torch.linalg.inv_ex(Q + penalty * identity).inverse
    spread = inverse.sum(0)
    centre = spread / spread.sum()
    on_plane = inverse - centre.outer(spread)

    # The positive part of a state is x, and its negative part holds the multipliers of the variables at 0.
    gradient = torch.addmm(w, start, Q, beta=-1)
    multipliers = gradient.sub_(torch.linalg.vecdot(gradient, start)[:, None]).clamp_min_(0).masked_fill_(start != 0, 0)
    state = multipliers.div_(-penalty).add_(start)
    reflection = 2 * penalty * on_plane - identity
    shift = torch.addmm(centre, w, on_plane, beta=2, alpha=2)
    state = relaxed_steps(reflection, shift, state, _RELAXATION, steps)

    # A state far from its end may have no positive part, so the largest entry always counts.
    is_largest = state == state.amax(1, keepdim=True)
    x = state.clamp_min_(0).add_(is_largest, alpha=1e-12)
    return x.div_(x.sum(1, keepdim=True))
