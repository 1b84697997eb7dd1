"""Iterated tabu search."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_integer
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import times
from kmtorch.kernels import cpu, gpu
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.self_check import Candidate, use_triton
from kmtorch.solvers.bqp.problem import Problem

WALKERS = 4


def local_search(problem: Problem, *, episodes: int | None = None, steps: int | None = None) -> State:
    """In each episode, four walkers leave the best point so far by some random flips, then take ``steps`` tabu steps.

    A tabu step makes the best single flip, uphill if need be, among the variables not flipped lately. The first random
    flip favours strongly coupled variables, and is held for half the steps: the search would otherwise undo it at
    once, and never leave its basin. The result is never worse than the start, and no single flip improves it.
    """
    S, v = problem.S, problem.v
    dim = v.shape[1]
    episodes = 128 if episodes is None else episodes
    steps = max(12, dim // 2) if steps is None else steps
    check_integer("episodes", episodes, 0, 100_000)
    check_integer("steps", steps, 1, 1_000_000)
    kicks, tenures = _plan(dim, episodes, problem.streams())
    x = v.new_zeros(v.shape) if problem.start is None else problem.start.clone(memory_format=torch.contiguous_format)
    if use_kernels(S):
        run_kernel(cpu.tabu.tabu_search, S, v, x, kicks, tenures, steps)
        return {"x": x}
    diagonal = S.diagonal(dim1=1, dim2=2)
    couplings = 2 * (S - torch.diag_embed(diagonal))
    linear = diagonal - 2 * v
    order = couplings.abs().sum(2).argsort(dim=1, descending=True, stable=True)
    if use_triton(KERNEL, S):
        gpu.tabu.tabu_search(couplings, times(couplings, x) + linear, order, x, kicks, tenures, int(steps))
        return {"x": x}

    ranks = order.argsort(1)
    kicked = v.new_zeros(episodes, WALKERS, dim + 1)
    kicked.scatter_(2, kicks % (dim + 1), 1)  # The padding lands in the spare last place.
    for flips, held, tenure in zip(kicked, kicks[..., :1], tenures, strict=True):
        free_from = (ranks[:, None] == held) * (steps // 2)
        x = _episode(couplings, linear, x, flips[:, ranks].transpose(0, 1), free_from, tenure, steps)
    return {"x": _descend(couplings, linear, x)}


def _plan(dim: int, episodes: int, streams: Streams) -> tuple[Tensor, Tensor]:
    """Each walker's first flips (episodes, walkers, K), and for how many steps it bars a flipped variable.

    A flip names a variable by its rank, from the most strongly coupled down. Rows are padded with -1.
    """

    uniform = streams.uniform(episodes, WALKERS, dim + 3)[0]
    for_size, for_first, for_tenure = uniform[..., dim:].unbind(2)
    longest = max(1, dim // 3, min(dim, 12))
    sizes = (1 + for_size.square() * longest).long()
    sizes[:1, 0] = 0
    kicks = uniform[..., :dim].scatter(2, (for_first[..., None] ** 2 * dim).long(), 2).topk(longest).indices
    tenures = (2 + dim / 100 + for_tenure * min(dim / 3, 10)).long().clamp_max(max(dim - 2, 0))
    return kicks.masked_fill(torch.arange(longest, device=kicks.device) >= sizes[..., None], -1), tenures


def _episode(
    couplings: Tensor, linear: Tensor, best: Tensor, flips: Tensor, free_from: Tensor, tenure: Tensor, steps: int
) -> Tensor:
    """The best point (B, D) that the walkers meet. ``free_from`` (B, walkers, D) bars a variable until that step."""

    def field_and_value(x: Tensor) -> tuple[Tensor, Tensor]:
        field = x @ couplings + linear[:, None]
        return field, ((field + linear[:, None]) * x).sum(2, keepdim=True) / 2

    x = (best[:, None] - flips).abs()
    field, value = field_and_value(x)
    sign = 1 - 2 * x  # The way in which each variable can flip.
    record = field_and_value(best[:, None])[1].expand_as(value)
    record_sign = (1 - 2 * best[:, None]).expand_as(sign)
    for step in range(steps):
        record_sign = torch.where(value < record, sign, record_sign)
        record = torch.minimum(value, record)
        flipped = (sign * field).masked_fill(free_from > step, torch.inf).argmin(2, keepdim=True)
        direction = sign.gather(2, flipped)
        value = value + direction * field.gather(2, flipped)
        field = field.addcmul(couplings.gather(1, flipped.expand_as(field)), direction)
        sign = sign.scatter(2, flipped, -direction)
        free_from.scatter_(2, flipped, (step + 1 + tenure)[:, None].expand_as(flipped))
    winner = record.argmin(1, keepdim=True)
    return (1 - record_sign.take_along_dim(winner, 1)[:, 0]) / 2


class _Climb(NamedTuple):
    couplings: Tensor
    linear: Tensor
    x: Tensor


def _descend(couplings: Tensor, linear: Tensor, x: Tensor) -> Tensor:
    """Make the best flip while it helps."""

    def step(state: _Climb, _: int) -> tuple[_Climb, Tensor]:
        sign = 1 - 2 * state.x
        field = (state.x[:, None] @ state.couplings)[:, 0] + state.linear
        change, flipped = (sign * field).min(1, keepdim=True)
        x = state.x.scatter_add(1, flipped, sign.gather(1, flipped) * (change < 0))
        return state._replace(x=x), change[:, 0] >= 0

    return converge(step, _Climb(couplings, linear, x), 4 * x.shape[1], outcome=lambda state: state.x)[0]


def _case(sample: Sample) -> Callable[[], Tensor]:
    problem = Problem(*sample.least_squares())
    return lambda: local_search(problem, episodes=2, steps=12)["x"]


KERNEL = Candidate("tabu search", _case, sizes=(33, 70, 130), largest=256)
