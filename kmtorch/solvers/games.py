"""Symmetric matrix games: the linear program max t subject to G lambda >= t, with lambda on the simplex."""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import converge
from kmtorch.core.tensors import eye_like
from kmtorch.kernels import cpu

_TOLERANCE = 1e-11  # Of the simplex method's pivots.
_GAPS = {torch.float32: 1e-6, torch.float64: 1e-13}  # The duality gap at which the interior-point method stops.
_UNCHECKED_STEPS = 5  # Few games are solved in fewer, so the host does not wait to ask.
_FURTHER_STEPS = 40  # At most.
_CHECK_EVERY = 2
_INSIDE = 1.02  # The first point is this far from being tight.
_TO_BOUNDARY = 0.999  # A step goes at most this share of the way to where a variable is 0.


def solve_game(G: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """lambda (B, n) and t (B,), where each member uses the first ``sizes`` (B,) rows and columns of ``G`` (B, n, n).

    Shifted to be positive, the game is max 1'y subject to G y <= 1, whose multipliers are lambda. The CPU kernel
    solves it by the simplex method. Its hundreds of pivots would each be a dozen launches, so the torch path takes
    about ten interior-point steps. Both work in float64.
    """
    n = G.shape[1]
    used = torch.arange(n, device=G.device) < sizes[:, None]
    if use_kernels(G):
        weights = torch.zeros_like(G[:, 0], dtype=torch.float64)
        run_kernel(cpu.games.multipliers, G, sizes, weights, _TOLERANCE)
    else:
        weights = _multipliers(G.detach().double(), used, _GAPS[G.dtype])
    weights = (weights / weights.sum(1, keepdim=True)).to(G.dtype)
    return weights, (G @ weights[..., None])[..., 0].masked_fill(~used, torch.inf).amin(1)


class _Iterate(NamedTuple):
    """A strictly feasible point of min 1'x subject to A x - s = 1, with x and s non-negative, and of its dual.

    Attributes:
        constraints: [A, -I]: (B, n, 2n).
        variables: The primal (x, s), and the dual slacks of those below them: (B, 2, 2n).
        products: Of each primal variable and its slack: (B, 1, 2n). Their sum is the duality gap.
        scratch: Room for a change of the variables: (B, 2, 2n).
    """

    constraints: Tensor
    variables: Tensor
    products: Tensor
    scratch: Tensor


def _multipliers(G: Tensor, used: Tensor, gap: float) -> Tensor:
    n = used.shape[1]
    G = G * (used[:, None] & used[..., None])
    A = G / G.abs().amax((1, 2), keepdim=True).clamp_min(1e-300) + 2
    # The padding is a column that is never worth having, and a row that never binds.
    A = A.masked_fill_(~used[:, None], 0.5).masked_fill_(~used[..., None], 4)
    constraints = torch.cat([A, -eye_like(A).expand_as(A)], 2)

    row_sums, column_sums = A.sum(2), A.sum(1)
    x = _INSIDE / row_sums.amin(1, keepdim=True)
    y = 1 / (_INSIDE * column_sums.amax(1, keepdim=True))
    parts = [x.expand(-1, n), x * row_sums - 1, 1 - y * column_sums, y.expand(-1, n)]
    variables = torch.cat(parts, 1).view(len(G), 2, 2 * n)
    state = _Iterate(constraints, variables, variables.prod(1, keepdim=True), torch.empty_like(variables))
    for _ in range(_UNCHECKED_STEPS):
        state = _newton_step(state)[0]

    def step(state: _Iterate, index: int) -> tuple[_Iterate, Tensor]:
        state, done = _newton_step(state)
        if (index + 1) % _CHECK_EVERY == 0:
            done = done | (state.products.sum((1, 2)) <= gap)
        return state, done

    variables, _ = converge(
        step, state, _FURTHER_STEPS, outcome=lambda last: last.variables, check_every=_CHECK_EVERY, in_step=True
    )
    return variables[:, 0, :n] * used


def _newton_step(state: _Iterate) -> tuple[_Iterate, Tensor]:
    """Mehrotra's predictor and corrector, in changes relative to each variable. Also who has failed (B,).

    A primal change and its dual one must add up to a given share. Scaled by the roots of the variables' products, the
    dual change is that share's projection onto the row space of the scaled constraints.
    """
    constraints, variables, products, scratch = state
    roots = products.sqrt()
    scaled = constraints * (variables[:, :1] / roots)
    factor, faults = torch.linalg.cholesky_ex(torch.bmm(scaled, scaled.mT))
    basis = torch.linalg.solve_triangular(factor, scaled, upper=False)

    def falls(share: Tensor | float, scaled_share: Tensor) -> Tensor:
        """The share (B, 2, 2n) that each variable loses, when each product is to lose ``share`` of itself.

        The result lies in the scratch, so the next call overwrites it.
        """
        projected = torch.bmm(torch.bmm(scaled_share, basis.mT), basis)
        of_dual = torch.div(projected, roots, out=scratch[:, 1:])
        torch.sub(share, of_dual, out=scratch[:, :1])
        return scratch

    predicted = falls(1, roots)
    # The further the predictor overshoots, the nearer to the centre the step aims.
    centring = predicted.amax((1, 2), keepdim=True).reciprocal_().sub_(1).square_()
    mean = products.mean(2, keepdim=True)
    share = predicted.prod(1, keepdim=True).add_(1).addcdiv_(centring.mul_(mean), products, value=-1)
    corrected = falls(share, share * roots)
    steepest = corrected.amax(2, keepdim=True).clamp_min_(_TO_BOUNDARY)
    failed = faults.bool()  # Rounding has ended the progress, so the member stays where it is.
    shares = corrected.div_(steepest).masked_fill_(failed[:, None, None], 0)
    variables = variables.addcmul(variables, shares, value=-_TO_BOUNDARY)
    return _Iterate(constraints, variables, variables.prod(1, keepdim=True), scratch), failed
