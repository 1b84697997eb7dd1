"""PhaseLift: the convex relaxation to a positive semidefinite W in place of x x^H."""

import math

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.tensors import energy, scaled
from kmtorch.released.retired import iterate
from kmtorch.solvers.dense import singular_triplets
from kmtorch.wireless.phase_retrieval.admm import spectral_start
from kmtorch.wireless.phase_retrieval.probes import Problem, apply


def phaselift(problem: Problem, *, weight: float = 1e-3, max_iterations: int = 400) -> State:
    """The leading eigenvector of W, at the size that fits best. ``weight`` is that of W's trace."""
    check_number("weight", weight)
    check_integer("max_iterations", max_iterations, 1)
    part, held = problem.split()
    factor = lift(part, spectral_start(part, math.isqrt(len(problem.probes)) + 1), weight, max_iterations)
    confidence = 1 - held.misfit(leading(part, factor))
    return {"x": leading(problem, lift(problem, factor, weight, max_iterations // 2)), "confidence": confidence}


def leading(problem: Problem, factor: Tensor) -> Tensor:
    x = singular_triplets(factor.mT, 1)[0].mT
    predicted = problem.probes.forward(x)[:, 0].abs() * problem.weights
    return scaled(
        x[:, 0], ((predicted * problem.magnitudes).sum(1) / predicted.square().sum(1).clamp_min(1e-30))[:, None]
    )


def lift(problem: Problem, start: Tensor, weight: float, max_iterations: int) -> Tensor:
    """X (B, r, n) whose W = X' conj(X) minimises |a^H W a - b^2|^2 / 2 + ``weight`` trace(W) / n.

    With r^2 above the number of probes, the factor's local minima are those of the convex problem (Burer and
    Monteiro). They are found by conjugate gradients; along a line the objective is a quartic.
    """
    shared, penalty = len(problem.probes.precoders) == 1, weight / start.shape[2]

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (torch.view_as_real(a) * torch.view_as_real(b)).sum((1, 2, 3))

    def step(s: State, _: int) -> State:
        matrix = problem.probes.matrix if shared else s["A"]
        residual = (energy(s["ax"]).sum(1) - s["target"]) * s["weights"]
        descent = apply(scaled(s["ax"], -residual[:, None]), matrix.conj()).sub_(s["x"], alpha=penalty)
        size = energy(descent, 1, 2)
        memory = ((size - dot(descent, s["descent"])) / s["size"].clamp_min(1e-36)).clamp_min(0)
        direction = descent + scaled(s["direction"], memory[:, None, None])
        image = apply(direction, matrix.mT)
        linear, square = 2 * (s["ax"].conj() * image).real.sum(1) * s["weights"], energy(image).sum(1) * s["weights"]
        # The derivative along the line, by power of the step, and Newton's method from beyond its last root.
        c0, c1 = (
            -2 * dot(descent, direction),
            (linear.square() + 2 * residual * square).sum(1) + 2 * penalty * energy(direction, 1, 2),
        )
        c2, c3 = 3 * (linear * square).sum(1), (2 * square.square().sum(1)).clamp_min(1e-36)
        t = 2 * torch.stack([(c0 / c3).abs() ** (1 / 3), (c1 / c3).abs().sqrt(), (c2 / c3).abs()]).amax(0)
        t = torch.where(c1 > 0, t.minimum(2 * c0.abs() / c1), t)
        for _ in range(8):
            t = (
                t - (c0 + t * (c1 + t * (c2 + t * c3))) / (c1 + t * (2 * c2 + 3 * t * c3)).abs().clamp_min(1e-36)
            ).clamp_min(0)
        t = t.nan_to_num(0, 0, 0)[:, None, None]
        new = {
            "x": s["x"] + scaled(direction, t),
            "ax": s["ax"] + scaled(image, t),
            "descent": descent,
            "direction": direction,
        }
        return new | {"size": size, "done": ~(size > (1e-3 * penalty + 1e-9) ** 2 * energy(s["x"], 1, 2))}

    ax, b = problem.probes.forward(start), problem.magnitudes
    ratio = (b.norm(dim=1) * energy(ax, 1, 2).clamp_min(1e-30).rsqrt())[:, None, None]
    state = {"x": scaled(start, ratio), "ax": scaled(ax, ratio), "target": b.square(), "weights": problem.weights}
    state |= {
        "descent": torch.zeros_like(state["x"]),
        "direction": torch.zeros_like(state["x"]),
        "size": torch.ones_like(b[:, 0]),
    }
    state |= {"done": b[:, 0] < 0} | ({} if shared else {"A": problem.probes.matrix})
    return iterate(step, state, max_iterations, check_every=1)["x"]
