"""A channel of a few separate paths off the grid: H = diag(rx) sum g a(p) a(q)' diag(tx).

A round adds the peaks of the residual's angular spectrum, moves all gains and directions by a Gauss-Newton step, and
refits the elements.
"""

import math

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.tensors import energy, phasor, scaled
from kmtorch.solvers.dense import solve_hermitian
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.completion.angular import Dictionary
from kmtorch.wireless.completion.elements import fit_elements, with_errors
from kmtorch.wireless.completion.problem import Problem

MAX_PATHS = 16
_FALSE_ALARM = 1.15  # Times the level that the noise's highest peak reaches.
_DAMPING = 0.02


def fit_paths(problem: Problem, start: State, rounds: int) -> State:
    """From the elements' errors or an earlier fit, until a member gains no path and hardly fits better."""
    Y, axes = problem.samples, len(problem.rx.shape) + len(problem.tx.shape)
    blank = {"ideal": torch.zeros_like(Y), "gains": Y.new_zeros(len(Y), MAX_PATHS)}
    blank["directions"] = Y.real.new_zeros(len(Y), MAX_PATHS, axes)
    found = blank | {name: tensor.clone() for name, tensor in start.items()}
    s, members = dict(found), torch.arange(len(Y), device=Y.device)
    s["residual"] = _residual(problem, s)
    for _ in range(rounds):
        before = energy(s["residual"], 1, 2)
        added = _add_paths(problem, s, MAX_PATHS, 3)
        _move_paths(problem, s)
        s |= fit_elements(
            s["ideal"],
            problem.samples,
            problem.mask,
            problem.noise_var.maximum(before / problem.mask.sum((1, 2)) / 2),
            s,
        )
        s["residual"] = _residual(problem, s)
        width = s["gains"].shape[1]
        for name, tensor in found.items():
            if name == "gains":
                tensor[members] = 0
            (tensor[:, :width] if name in ("gains", "directions") else tensor)[members] = s[name]
        after = energy(s["residual"], 1, 2)
        going = added | (before - after > 0.01 * after)
        if len(rows := going.nonzero()[:, 0]) == 0:
            break
        if len(rows) < len(going):
            problem, members, s = problem.select(rows), members[rows], {name: t[rows] for name, t in s.items()}
    return found


def _residual(problem: Problem, s: State) -> Tensor:
    return problem.samples - scaled(with_errors(s["ideal"], s), problem.mask)


def _back_projected(s: State) -> Tensor:
    return s["rx"].conj().resolve_conj()[:, :, None] * s["residual"] * s["tx"].conj().resolve_conj()[:, None]


def _centred(side: Array, like: Tensor) -> Tensor:
    places = side.positions(like)
    return 2 * math.pi * (places - places.mean(0))


def _add_paths(problem: Problem, s: State, limit: int, most: int) -> Tensor:
    """Drop the paths that the noise could have made, and add up to ``most`` peaks. Returns who got any."""
    count, like = problem.mask.sum((1, 2)).clamp_min(1), problem.noise_var
    floor = _FALSE_ALARM * math.log(2 + problem.samples[0].numel()) / count
    noise = like.maximum(energy(s["residual"], 1, 2) / count)
    heights = energy(Dictionary(problem.rx, problem.tx, 2).analyse(_back_projected(s)))
    ridge = heights.amax(1)
    box = ridge.view(len(ridge), *(2 * n for n in problem.tx.shape))
    for axis in range(1, box.dim()):
        box = box.maximum(box.roll(1, axis)).maximum(box.roll(-1, axis))
    peaks, columns = (ridge * (ridge >= box.flatten(1)) / count[:, None].square()).topk(min(most, ridge.shape[1]))
    rows = heights.take_along_dim(columns[:, None], 2).argmax(1)
    strengths = energy(s["gains"])
    strengths = strengths * (strengths > (0.25 * floor * like)[:, None])
    room = (count / 4).clamp(1, limit) - (strengths > 0).sum(1)
    fresh = (
        (peaks > (floor * noise)[:, None])
        & (peaks > 0.1 * peaks[:, :1])
        & (torch.ones_like(peaks).cumsum(1) <= room[:, None])
    )
    live, order = torch.cat([strengths > 0, fresh], 1).sort(descending=True, stable=True)
    width = max(int(live.sum(1).max()), 1)
    directions = torch.cat([problem.rx.grid(2, like)[rows], problem.tx.grid(2, like)[columns]], 2)
    s["live"], order = live[:, :width], order[:, :width]
    s["directions"] = torch.cat([s["directions"], directions], 1).take_along_dim(order[..., None], 1)
    s["gains"] = torch.cat([s["gains"], torch.zeros_like(peaks)], 1).gather(1, order) * s["live"]
    s["powers"] = torch.cat([strengths, peaks], 1).gather(1, order)
    return fresh.any(1)


def _move_paths(problem: Problem, s: State) -> None:
    """One Gauss-Newton step. Its matrix takes the mask as the product of its margins, which makes it separable."""
    like, mask, split = problem.noise_var, problem.mask, len(problem.rx.shape)
    places, count = [_centred(side, like) for side in (problem.rx, problem.tx)], mask.sum((1, 2)).clamp_min(1)
    (batch, width), axes = s["gains"].shape, s["directions"].shape[2]

    def responses() -> list[Tensor]:
        return [phasor(part @ p.T) for part, p in zip(s["directions"].tensor_split([split], 2), places, strict=True)]

    # On each side: the responses, then their derivatives along each axis over i, as (B, kinds * L, N).
    left, right = (
        torch.cat([response, *(scaled(response, axis) for axis in p.T)], 1)
        for response, p in zip(responses(), places, strict=True)
    )
    margins = mask.sum(2) * energy(s["rx"]), mask.sum(1) * energy(s["tx"]) / count[:, None]
    grams = [scaled(side, m[:, None]).conj() @ side.mT for side, m in zip((left, right), margins, strict=True)]
    grams = [gram.view(batch, -1, width, gram.shape[1] // width, width) for gram in grams]
    kinds = [[0, *range(1, split + 1), *[0] * (axes - split)], [0, *[0] * split, *range(1, axes - split + 1)]]
    gram = grams[0][:, kinds[0]][:, :, :, kinds[0]] * grams[1][:, kinds[1]][:, :, :, kinds[1]]
    halves = (right.conj() @ _back_projected(s).mT).view(batch, -1, width, left.shape[2])
    slopes = (left.view(batch, -1, width, left.shape[2]).conj()[:, kinds[0]] * halves[:, kinds[1]]).sum(3)

    # The real unknowns of a path: both parts of its gain, then its direction.
    live = s["live"].to(gram.dtype)[:, None]
    factors = torch.cat([live, 1j * live, 1j * s["gains"][:, None].expand(-1, axes, -1)], 1)
    order = [0, *range(axes + 1)]
    matrix = (factors.conj()[..., None, None] * gram[:, order][:, :, :, order] * factors[:, None, None]).real
    matrix = matrix.reshape(batch, (axes + 2) * width, -1)
    noise = like.maximum(0.3 * energy(s["residual"], 1, 2) / count)[:, None]
    ridge, diagonal = noise / s["powers"].clamp_min(1e-12), matrix.diagonal(dim1=1, dim2=2).view(batch, -1, width)
    sizes = like.new_tensor([*problem.rx.shape, *problem.tx.shape])[:, None]
    diagonal[:, :2] += (ridge + 1e-4 * count[:, None])[:, None]
    diagonal[:, 2:] += _DAMPING * diagonal[:, 2:] + 8 * noise[:, None] * sizes.square()
    pull = (factors.conj() * slopes[:, order]).real
    pull[:, :2] -= ridge[:, None] * torch.view_as_real(s["gains"]).mT
    step = solve_hermitian(matrix, pull.flatten(1)).view(batch, -1, width)
    s["gains"] = s["gains"] + torch.complex(step[:, 0], step[:, 1])
    s["directions"] = s["directions"] + step[:, 2:].clamp(-0.3 / sizes, 0.3 / sizes).mT
    left, right = responses()
    s["ideal"] = (left * s["gains"][..., None]).mT @ right
