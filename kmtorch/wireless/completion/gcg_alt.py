"""GCG-Alt: nuclear-norm completion that adds one rank at a time, and refines it by alternating least squares."""

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.tensors import energy, scaled, unit
from kmtorch.released.retired import iterate
from kmtorch.solvers.dense import leading_vector, solve_side_by_side
from kmtorch.wireless.completion.problem import Problem

_MAX_SWEEPS = 30


def gcg_alt(
    problem: Problem,
    *,
    mu: float = 1.5,
    tolerance: float = 0.01,
    inner_tolerance: float = 0.1,
    max_rank: int | None = None,
    trace: int = 0,
) -> State:
    """Minimise half the squared error plus ``mu`` noise deviations times the nuclear norm.

    A member stops when a new rank adds under ``tolerance`` of the energy, or when it fits down to the noise. With
    ``trace``, each rank gets exactly that many sweeps, and the relative progress of the first four ranks is returned.
    """
    check_number("mu", mu, positive=True)
    check_number("tolerance", tolerance)
    check_number("inner_tolerance", inner_tolerance)
    check_integer("trace", trace, 0, _MAX_SWEEPS)
    Y, limit = problem.samples, min(problem.samples.shape[1:])
    check_integer("max_rank", limit if max_rank is None else max_rank, 1)
    count = problem.mask.sum((1, 2))
    rank = torch.zeros_like(count, dtype=torch.long)
    found = {"channel": torch.zeros_like(Y), "rank": rank, "sweeps": rank.clone()}
    found |= {f"progress_{k}": count.new_zeros(len(Y), trace) for k in range(1, 5) if trace}
    s = {
        "Y": Y,
        "mask": problem.mask,
        "mu": mu * problem.noise_var.sqrt(),
        "floor": (count + (8 * count).sqrt()) * problem.noise_var,
        "left": Y[:, :0, :1].expand(-1, -1, Y.shape[1]),
        "right": Y[:, :0],
        "fitted": torch.zeros_like(Y),
        "energy": torch.zeros_like(count),
        "member": torch.arange(len(Y), device=Y.device),
    }
    for k in range(1, min(limit, max_rank or limit) + 1):
        refined = _alternate(s, *_grown(s, 2 / (k + 1)), inner_tolerance, trace)
        H, members = refined["left"].mT @ refined["right"], s["member"]
        found["channel"][members], found["rank"][members] = H, k
        found["sweeps"][members] += refined["iterations"]
        if f"progress_{k}" in found:
            found[f"progress_{k}"][members] = refined["progress"]
        size, fitted = energy(H, 1, 2), scaled(H, s["mask"])
        going = (size > (1 + tolerance) * s["energy"]) & (energy(s["Y"] - fitted, 1, 2) > s["floor"])
        s |= {"left": refined["left"], "right": refined["right"], "fitted": fitted, "energy": size}
        if len(rows := going.nonzero()[:, 0]) == 0:
            break
        s = s if len(rows) == len(going) else {name: tensor[rows] for name, tensor in s.items()}
    return found


def _grown(s: State, eta: float) -> tuple[Tensor, Tensor, Tensor]:
    """The conditional-gradient step: factors (B, k, N) with H = left' right, and their objective."""
    residual = s["Y"] - s["fitted"]
    if residual.shape[1] <= residual.shape[2]:
        u = leading_vector(residual @ residual.mH)
        v = unit(u.conj()[:, None] @ residual)[:, 0]
    else:
        v = leading_vector(residual.mT @ residual.conj())
        u = unit((residual @ v.conj()[..., None])[..., 0])
    target = residual.add_(s["fitted"], alpha=eta)
    overlap = (u.conj()[:, None] @ target @ v.conj()[..., None])[:, 0, 0].real
    weight = (energy(u)[:, None] @ s["mask"] @ energy(v)[..., None])[:, 0, 0]
    theta = ((overlap - s["mu"]) / weight.clamp_min(1e-20)).clamp_min(0)
    left, right = (
        torch.cat([s[name] * (1 - eta) ** 0.5, scaled(new, theta.sqrt()[:, None])[:, None]], 1)
        for name, new in (("left", u), ("right", v))
    )
    error = energy(target, 1, 2) - 2 * theta * overlap + theta.square() * weight
    return left, right, (error + s["mu"] * (energy(left, 1, 2) + energy(right, 1, 2))) / 2


def _best_factor(other: Tensor, Y: Tensor, mask: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
    """One ridge regression on ``other`` (B, k, I) for each column of ``Y`` (B, I, J), and the energy explained."""
    batch, k, _ = other.shape
    conjugate = other.conj().resolve_conj()
    pairs = torch.view_as_real(conjugate[:, :, None] * other[:, None]).flatten(1, 2).transpose(2, 3)
    parts = (pairs.flatten(1, 2) @ mask).view(batch, k, k, 2, mask.shape[2])
    parts[:, :, :, 0].diagonal(dim1=1, dim2=2).add_(mu[:, None, None])
    moments = conjugate @ Y
    factor = solve_side_by_side(torch.cat([torch.complex(*parts.unbind(3)), moments[:, :, None]], 2))
    return factor, (torch.view_as_real(moments) * torch.view_as_real(factor.contiguous())).sum((1, 2, 3))


def _alternate(outer: State, left: Tensor, right: Tensor, objective: Tensor, tolerance: float, trace: int) -> State:
    def sweep(s: State, index: int) -> State:
        right = _best_factor(s["left"], s["Y"], s["mask"], s["mu"])[0]
        left, explained = _best_factor(right, s["Y"].mT, s["mask"].mT, s["mu"])
        objective = (s["total"] - explained + s["mu"] * energy(right, 1, 2)) / 2
        progress = 1 - objective / s["objective"].clamp_min(1e-30)
        new = {"left": left, "right": right, "objective": objective, "done": ~(progress > tolerance) & (trace == 0)}
        return new | ({"progress": torch.cat([s["progress"][:, 1:], progress[:, None]], 1)} if trace else {})

    state = {name: outer[name] for name in ("Y", "mask", "mu")} | {"left": left, "right": right, "objective": objective}
    state |= {"total": energy(outer["Y"], 1, 2), "progress": objective.new_zeros(len(left), trace)}
    return iterate(sweep, state | {"done": torch.zeros_like(objective, dtype=torch.bool)}, trace or _MAX_SWEEPS, 1)
