"""LPA-SD, after Liu, Wang and So: ascent along the direction that a linear program finds for the nearly worst users."""

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.tensors import energy, scaled, unit
from kmtorch.released.retired import iterate
from kmtorch.solvers.games import solve_game
from kmtorch.wireless.multicast.problem import Problem, gradients, pieces

_HALVINGS = 24
_ARMIJO = 0.01


def lpa_sd(
    problem: Problem, *, delta: float = 1.0, floor: float = 1e-5, epsilon: float = 1e-3, max_iterations: int = 1000
) -> State:
    """Users within ``delta`` of the worst are active. It halves whenever t* is below ``epsilon`` or a step gains under
    ``floor``, and the method ends once it is below ``floor`` itself.

    ``criticality`` is the root of t* at the result, for the users within 1% of the worst. By Proposition 1, it bounds
    the least norm in the hull of their gradients, which is 0 at a critical point.
    """
    check_number("delta", delta, positive=True)
    check_number("floor", floor, positive=True)
    check_number("epsilon", epsilon)
    check_integer("max_iterations", max_iterations)
    users, like = problem.users, problem.errors
    lengths = 0.5 ** torch.arange(_HALVINGS, dtype=like.dtype, device=like.device)

    def best_direction(s: State, samples: Tensor, values: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        sizes = (values <= level).sum(1).clamp_min(1)
        slopes = gradients(s, samples, values.topk(int(sizes.max()), largest=False).indices, users)
        flat = torch.view_as_real(slopes).flatten(2)
        weights, t = solve_game(flat @ flat.mT, sizes)
        return (weights[:, None].to(slopes.dtype) @ slopes)[:, 0], t

    def step(s: State, _: int) -> State:
        samples = _samples(s["u"], s["h"])
        values = pieces(samples, s["e"], users)[:, 0]
        lowest = values.amin(1, keepdim=True)
        direction, t = best_direction(s, samples, values, lowest + s["delta"][:, None])
        shrink = (1 + lengths.square() * energy(direction, 1)[:, None]).rsqrt()
        mixing = torch.stack([shrink, shrink * lengths], 2).to(samples.dtype)
        gains = pieces(mixing @ torch.cat([samples, _samples(direction, s["h"])], 1), s["e"], users).amin(2) - lowest
        passing = (gains > 0) & (gains >= _ARMIJO * lengths * t[:, None])
        length, first = (lengths * passing).max(1, keepdim=True)
        stalled = (t <= epsilon) | ~(gains.gather(1, first)[:, 0] * passing.any(1) > floor)
        new = torch.where(stalled, s["delta"] / 2, s["delta"])
        u = torch.where(length > 0, unit(s["u"] + scaled(direction, length)), s["u"])
        return {"u": u, "delta": new, "done": new < floor}

    last = iterate(step, problem.state() | {"delta": torch.full_like(like[:, 0], delta)}, max_iterations)
    samples = _samples(last["u"], last["h"])
    values = pieces(samples, like, users)[:, 0]
    lowest = values.amin(1, keepdim=True)
    t = best_direction(last, samples, values, lowest + 0.01 * lowest.abs())[1]
    return {"u": last["u"], "criticality": t.clamp_min(0).sqrt(), "iterations": last["iterations"]}


def _samples(u: Tensor, h: Tensor) -> Tensor:
    return (u.conj()[:, None] @ h.mT).conj().resolve_conj()
