"""Annealed ascent on a soft minimum, from many starts at once, and the default method."""

from dataclasses import replace

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.core.tensors import energy, scaled, unit
from kmtorch.wireless.multicast.lpa_sd import lpa_sd
from kmtorch.wireless.multicast.problem import Problem

# Each pair is the value at the start and at the end. A temperature is relative to the worst users' amplitude.
_TEMPERATURE = (0.75, 0.002)
_LENGTH = (0.6, 0.001)
_LINGER = 2.0  # Basins are chosen early, so the schedule starts slowly.
_TIGHT = 300.0
_MOMENTUM = 0.85
_CULLS = (0.62, 0.7, 0.78, 0.86)  # How far into the run half of the starts are dropped.


def smoothed(problem: Problem, *, starts: int = 48, iterations: int = 240) -> State:
    check_integer("starts", starts, 1, 4096)
    check_integer("iterations", iterations, 1)
    u, protected = _anneal(problem, starts, iterations), problem.channels[:, problem.users :]
    if 0 < protected.shape[1] < protected.shape[2] and len(
        rows := (energy(protected, 2).amax(1) > _TIGHT).nonzero()[:, 0]
    ):
        # Tight limits make a valley too narrow to follow, so the beams that null those receivers are searched too.
        some = replace(problem, channels=problem.channels[rows], errors=problem.errors[rows])
        free = torch.linalg.qr(protected[rows].mT, mode="complete").Q[..., protected.shape[1] :]
        nulling = _anneal(replace(some, channels=some.channels @ free.conj()), starts, iterations)[:, None] @ free.mT
        u[rows] = some.best_of(torch.cat([u[rows, None], nulling], 1))[:, 0]
    return {"u": u}


def _anneal(problem: Problem, starts: int, iterations: int) -> Tensor:
    h, users = problem.channels, problem.users
    u = unit(problem.normals(starts, h.shape[2])).expand(len(h), -1, -1)
    velocity, level, adjoint = torch.zeros_like(u), torch.ones_like(u.real[..., :1]), h.mH.resolve_conj().contiguous()
    culls = {int(share * iterations) for share in _CULLS}
    for index in range(iterations):
        temperature, length = (
            first * (last / first) ** (index / iterations) ** _LINGER for first, last in (_TEMPERATURE, _LENGTH)
        )
        pulls, value, level = _soft_ascent(u @ adjoint, problem.errors[:, None], users, temperature, level)
        ascent = pulls @ h
        ascent = unit(ascent.addcmul_(u, (u.conj() * ascent).sum(2, keepdim=True), value=-1))
        velocity = ascent.add_(velocity, alpha=_MOMENTUM)
        u = unit(torch.add(u, velocity, alpha=length * (1 - _MOMENTUM) * 3))
        if index in culls:
            kept = value.topk(-(-u.shape[1] // 2), 1).indices
            u, velocity, level = (tensor.take_along_dim(kept, 1) for tensor in (u, velocity, level))
    return problem.best_of(u)[:, 0]


def _soft_ascent(
    samples: Tensor, errors: Tensor, users: int, temperature: float, level: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """How much of each channel is in the gradient (B, S, K + J), the soft objective, and the worst users' amplitude."""
    sizes = energy(samples).add_(1e-30).sqrt_()
    amplitudes = sizes[..., :users] - errors[..., :users]
    lowest, softness = amplitudes.amin(2, keepdim=True), temperature * level
    weights = (lowest - amplitudes).div_(softness).clamp_min_(-40).exp_()
    total = weights.sum(2, keepdim=True)
    value, weights = lowest - softness * total.log(), weights.div_(total)
    level = (weights[:, :, None] @ sizes[..., :users, None])[..., 0]
    if samples.shape[2] > users:
        loads = torch.nn.functional.pad(sizes[..., users:] + errors[..., users:], (1, 0), value=1.0)
        shares = (loads / (temperature * loads.amax(2, keepdim=True))).softmax(2)
        load, served = (shares * loads).sum(2, keepdim=True), (weights * amplitudes).sum(2, keepdim=True).clamp_min(0)
        weights, value = (
            torch.cat([weights, -served / load * shares[..., 1:]], 2),
            torch.where(value > 0, value / load, value * load),
        )
    return scaled(samples, weights.div_(sizes)), value, level


def auto(problem: Problem) -> State:
    """``smoothed``, finished by a few steps of ``lpa_sd``."""
    return {"u": lpa_sd(replace(problem, start=smoothed(problem)["u"]), delta=0.02, floor=1e-4, max_iterations=12)["u"]}
