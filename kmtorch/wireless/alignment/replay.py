"""Choosing one beam of a fixed codebook from a few soundings, given full sweeps recorded at the same site."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError, naming
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import as_tensor
from kmtorch.io.array_files import read_arrays
from kmtorch.io.files import PathLike
from kmtorch.kolmogorov.learning.blocks import SolverSettings
from kmtorch.kolmogorov.learning.small_models import fit_many, fit_rows
from kmtorch.released.retired import method_from
from kmtorch.wireless.inputs import non_negative

# From the levels in dB (B, beams) and the mask of those sounded: how promising each beam is.
Promise = Callable[[Tensor, Tensor], Tensor]
# How many evenly spaced beams to sound first, and how to choose the rest.
Policy = tuple[int, Promise]


def read_sweeps(path: PathLike) -> tuple[Tensor, Tensor]:
    """Linear powers (sweeps, beams) in two parts: alternate passes, or without passes alternate tenths of the file.

    Passes are named by a variable ``seq_index``, or by DeepSense 6G's file of that name beside this one.
    """
    file = read_arrays(path)
    with naming(path):
        powers = as_tensor("powers", file.get("powers", "pwr", sole=True)).double()
        if powers.dim() != 2 or len(powers) < 10 or powers.shape[1] < 2:
            raise InputError(
                f"the powers must have shape (sweeps, beams), with 10 sweeps or more, not {tuple(powers.shape)}."
            )
        non_negative("powers", powers, powers.shape, powers, positive=True)
    beside = Path(path).with_name(re.sub(r"unit\d+_pwr_\d+ghz", "seq_index", Path(path).name))
    passes = (
        read_arrays(beside).get("seq_index", sole=True)
        if beside != Path(path) and beside.exists()
        else file.optional("seq_index")
    )
    passes = (
        np.arange(len(powers)) * 10 // len(powers)
        if passes is None
        else np.unique(passes.ravel(), return_inverse=True)[1]
    )
    if len(passes) != len(powers) or passes.max() == 0:
        raise InputError(
            f"{path}: seq_index must name the pass of each of the {len(powers)} sweeps, and two passes or more."
        )
    return powers[passes % 2 == 0], powers[passes % 2 == 1]


def uniform(history: Tensor, budget: int) -> Policy:
    """Evenly spaced beams."""
    return budget, lambda levels, mask: levels


def random(history: Tensor, budget: int, *, seed: int = 0) -> Policy:
    order = Streams(seed, history.new_zeros(1, dtype=torch.long)).uniform(history.shape[1]).to(history)
    return 0, lambda levels, mask: order.expand_as(levels)


def hierarchical(history: Tensor, budget: int) -> Policy:
    """A coarse sweep, then the middle of the wider gap beside the best beam so far."""
    places = torch.arange(history.shape[1], dtype=history.dtype, device=history.device)

    def promise(levels: Tensor, mask: Tensor) -> Tensor:
        best = levels.masked_fill(~mask, -torch.inf).argmax(1, keepdim=True)
        room = (places[:, None] - places).abs().masked_fill(~mask[:, None], torch.inf).amin(2)
        return 1.9 * room - (places - best).abs()

    return max(budget - 4, (budget + 1) // 2), promise


def km(history: Tensor, budget: int, relaxed: bool = False, *, dim: int = 16) -> Policy:
    """A sweep plays the user and a beam the item. Theta is refitted, and the best prediction is sounded next."""
    low, span = history.min(), (history.max() - history.min()).clamp_min(1e-9)
    targets = ((history[:: 1 + len(history) // 600] - low) / span)[None]
    psi = fit_many(targets, torch.ones_like(targets, dtype=torch.bool), dim, 10, SolverSettings(), 0, relaxed)[1][0]
    return (budget + 1) // 2, lambda levels, mask: fit_rows((levels - low) / span, mask, psi, 0.01) @ psi.T


def nnm(history: Tensor, budget: int, *, dim: int = 16) -> Policy:
    return km(history, budget, True, dim=dim)


def auto(history: Tensor, budget: int) -> Policy:
    """Weigh the recorded sweeps by how well they match the soundings, and sound where they promise the most gain."""
    history = history[:: 1 + len(history) // 2000]
    floor, closeness = 0.05 * history.var(0).mean() + 1e-6, (0.7 * (history - history.amax(1, keepdim=True))).exp()

    def promise(levels: Tensor, mask: Tensor) -> Tensor:
        seen, count = mask.to(levels), mask.sum(1, keepdim=True)
        misfit = (
            (levels.square() * seen).sum(1, keepdim=True) - 2 * (levels * seen) @ history.T + seen @ history.square().T
        )
        weights = (-(count + 2) / 2 * (misfit.clamp_min(0) + 2 * floor).log()).softmax(1)
        return weights @ closeness

    return min(budget // 2, 3), promise


METHODS: dict[str, Callable[..., Policy]] = {m.__name__: m for m in (auto, km, nnm, hierarchical, uniform, random)}


def select_beam(
    measure: Callable[[Tensor], Tensor],
    *,
    batch: int,
    history: Tensor,
    budget: int,
    method: str = "auto",
    **options: Any,
) -> Tensor:
    """The strongest of ``budget`` sounded beams: (B,).

    ``measure(beams (B, K))`` returns their linear powers, and ``history`` (sweeps, beams) holds earlier full sweeps.
    """
    count = non_negative("history", history, history.shape, history, positive=True).shape[1]
    check_integer("budget", budget, 1, count)
    first, promise = method_from("replay", METHODS, method, options)(10 * history.log10(), budget, **options)
    levels, mask = history.new_zeros(batch, count), history.new_zeros(batch, count, dtype=torch.bool)
    for step in range(budget):
        if step < first:
            beams = torch.full((batch, 1), (2 * step + 1) * count // (2 * first), device=history.device)
        else:
            beams = promise(levels, mask).masked_fill(mask, -torch.inf).argmax(1, keepdim=True)
        powers = non_negative("the measured power", measure(beams), beams.shape, history).clamp_min(
            1e-3 * history.min()
        )
        levels, mask = levels.scatter(1, beams, 10 * powers.log10()), mask.scatter(1, beams, True)
    return levels.masked_fill(~mask, -torch.inf).argmax(1)
