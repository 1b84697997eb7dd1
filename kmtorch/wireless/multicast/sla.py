"""Successive linear approximation, with three inner solvers.

With the users' phases held, each amplitude is at least a linear function c'x of the real form x of the beam. A round
maximises the least of these over the unit ball. Errors and interference limits are met afterwards, by backing off.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.core.tensors import eye_like, times, unit
from kmtorch.released.retired import iterate
from kmtorch.solvers.dense import solve_hermitian
from kmtorch.solvers.simplex import project_to_simplex
from kmtorch.wireless.multicast.problem import Problem

# From C (B, K, n), the current x (B, n) and the last round's weights (B, K): the new x and weights.
Inner = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def sla(problem: Problem, *, rounds: int = 20) -> State:
    return _approximate(problem, interior_point, rounds)


def sla_mp(problem: Problem, *, rounds: int = 20, iterations: int = 1000) -> State:
    check_integer("iterations", iterations, 1)
    return _approximate(problem, partial(_capped, mirror_prox, iterations), rounds)


def sla_ladmm(problem: Problem, *, rounds: int = 20, iterations: int = 600) -> State:
    check_integer("iterations", iterations, 1)
    return _approximate(problem, partial(_capped, linearised_admm, iterations), rounds)


def _capped(
    solve: Callable[..., tuple[Tensor, Tensor]], iterations: int, C: Tensor, *start: Tensor
) -> tuple[Tensor, Tensor]:
    """The strongest user sets a first-order method's step, so none counts as over ten times the weakest."""
    norms = C.norm(dim=2, keepdim=True)
    return solve(C * (10 * norms.amin(1, keepdim=True) / norms).clamp_max(1), *start, iterations)


def _approximate(problem: Problem, inner: Inner, rounds: int) -> State:
    check_integer("rounds", rounds)

    def step(s: State, _: int) -> State:
        samples = times(s["h"].conj(), s["u"])
        C = torch.view_as_real(s["h"] * torch.where(samples == 0, 1, samples.sgn())[..., None]).flatten(2)
        x, weights = inner(C, torch.view_as_real(s["u"]).flatten(1), s["weights"])
        u = unit(torch.view_as_complex(x.reshape(len(x), -1, 2).contiguous()))
        gain = times(s["h"].conj(), u).abs().amin(1) / samples.abs().amin(1).clamp_min(1e-30)
        return {"u": torch.where(gain[:, None] > 1, u, s["u"]), "weights": weights, "done": (gain - 1).abs() < 1e-5}

    h = problem.channels[:, : problem.users]
    last = iterate(
        step, problem.state() | {"h": h, "weights": torch.full_like(h.real[..., 0], 1 / h.shape[1])}, rounds, 1
    )
    return {"u": last["u"], "iterations": last["iterations"]}


def interior_point(C: Tensor, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Exact: min |x|^2 / 2 subject to C x >= 1 has the same direction. Mehrotra's centring, in float64."""

    def step(s: State, _: int) -> State:
        C, x, y, slack = s["C"], s["x"], s["y"], s["slack"]
        primal, dual, gap = times(C, x) - s["b"] - slack, x - times(C.mT, y), (y * slack).mean(1, keepdim=True)
        push = (s["centring"] * gap - y * (slack + primal)) / slack
        matrix = C.mT @ (C * (y / slack)[..., None])
        dx = solve_hermitian(matrix + eye_like(matrix), times(C.mT, push) - dual)
        ds = times(C, dx) + primal
        dy = push - y * (ds - primal) / slack
        length = 0.98 / (-ds / slack).maximum(-dy / y).amax(1, keepdim=True).clamp_min(0.98)
        done = (gap[:, 0] * y.shape[1] < 1e-8 * x.square().sum(1)) & (primal.abs().amax(1) < 1e-8)
        new = {"x": x + length * dx, "y": y + length * dy, "slack": slack + length * ds}
        return new | {"centring": (1 - length).square().clamp(0.03, 0.5), "done": done}

    norms = C.double().norm(dim=2)
    b, ones = norms.amin(1, keepdim=True) / norms, torch.ones_like(norms)
    state = {
        "C": C.double() / norms[..., None],
        "b": b,
        "x": x.double(),
        "y": ones,
        "slack": ones,
        "centring": ones[:, :1] / 3,
    }
    return iterate(step, state | {"done": ones[:, 0] < 0}, 60, 2)["x"].to(x.dtype), weights


def _in_ball(x: Tensor) -> Tensor:
    return x / x.norm(dim=1, keepdim=True).clamp_min(1)


def mirror_prox(C: Tensor, x: Tensor, weights: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """Nemirovski's method on the saddle point of weights' C x, with entropy on the simplex. It returns the average."""
    rate = 1 / C.norm(dim=2).amax(1, keepdim=True)
    spread = math.sqrt(math.log(C.shape[1] + 1))
    forward, backward = C.mT * (rate * spread)[..., None], C * (rate / spread)[..., None]
    x, logs = x[:, None], (0.9 * weights + 0.1 / weights.shape[1]).log()[:, None]
    total = torch.zeros_like(x)
    for index in range(iterations):
        middle = torch.baddbmm(x, logs.softmax(2), backward), torch.baddbmm(logs, x, forward, alpha=-1).softmax(2)
        point = _in_ball(middle[0][:, 0])[:, None]
        x, logs = (
            _in_ball(torch.baddbmm(x, middle[1], backward)[:, 0])[:, None],
            torch.baddbmm(logs, point, forward, alpha=-1),
        )
        total.add_(point, alpha=int(index >= iterations // 2))
    return total[:, 0] / (iterations - iterations // 2), logs.softmax(2)[:, 0]


def linearised_admm(C: Tensor, x: Tensor, weights: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """ADMM on z = C x, with the step in x linearised. The multipliers of max(-z) are a projection onto the simplex."""
    largest = torch.linalg.eigvalsh(C.mT @ C)[:, -1:]
    rho = (largest * C.shape[1]).rsqrt() * 4
    back, ahead = C / (rho * largest)[..., None], C.mT.contiguous()
    for _ in range(iterations):
        new = project_to_simplex(weights - rho * (x[:, None] @ ahead)[:, 0])
        x, weights = _in_ball(x + ((2 * new - weights)[:, None] @ back)[:, 0]), new
    return x, weights
