"""Estimating a channel matrix from some of its entries."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State, in_chunks
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.tensors import as_tensor, check_finite, magnitude, scaled
from kmtorch.released.retired import method_from
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.completion.auto import auto, noise_level
from kmtorch.wireless.completion.gcg_alt import gcg_alt
from kmtorch.wireless.completion.omp import omp
from kmtorch.wireless.completion.problem import Problem
from kmtorch.wireless.completion.self_calibrating import self_calibrating
from kmtorch.wireless.completion.two_stage import two_stage
from kmtorch.wireless.inputs import as_complex, non_negative

__all__ = ["METHODS", "CompletionResult", "estimate_channel"]

METHODS: dict[str, Callable[..., State]] = {m.__name__: m for m in (auto, gcg_alt, omp, two_stage, self_calibrating)}


@dataclass(frozen=True)
class CompletionResult:
    """``channel`` (B, Nr, Nt), its ``rank`` (B,) or number of paths, and the ``noise_var`` (B,) that was assumed.

    ``details`` holds what else the method found, such as ``rx_calibration`` (B, Nr) and ``tx_calibration`` (B, Nt).
    """

    channel: Tensor
    rank: Tensor
    noise_var: Tensor
    details: State = field(default_factory=dict)


def estimate_channel(
    samples: Any,
    mask: Any = None,
    noise_var: Any = None,
    method: str = "auto",
    *,
    rx_shape: Any = None,
    tx_shape: Any = None,
    seed: int = 0,
    **options: Any,
) -> CompletionResult:
    """Complete ``samples`` (B, Nr, Nt), which hold entries plus noise where ``mask`` is set and they are not NaN.

    ``noise_var`` is a number, one for each member, or None to estimate it. Real samples give a real result. The shapes
    are (rows, columns) for planar arrays.
    """
    estimator = method_from("completion", METHODS, method, options)
    check_integer("seed", seed)
    given = as_tensor("samples", samples, real=False)
    Y = as_complex("samples", given, "B, Nr, Nt", finite=False)
    seen = _checked_mask(mask, Y) & ~Y.isnan()
    Y = torch.where(seen, Y, 0)
    check_finite("samples", Y)
    _warn_of_gaps(seen)
    rx, tx = Array.of("rx_shape", rx_shape, Y.shape[1]), Array.of("tx_shape", tx_shape, Y.shape[2])
    noise = non_negative("noise_var", 0 if noise_var is None else noise_var, (len(Y),), Y.to(torch.complex128)[:0])

    def solve(Y: Tensor, seen: Tensor, noise: Tensor) -> State:
        weights = seen.to(Y.real.dtype)
        size = magnitude(Y) * weights.mean((1, 2)).rsqrt()
        floor = 1e-6 if Y.dtype == torch.complex64 else 1e-10
        problem = Problem(
            scaled(Y, 1 / size[:, None, None]), weights, (noise / size / size).clamp(floor, 1e6).to(size), rx, tx, seed
        )
        problem = replace(problem, noise_var=noise_level(problem)) if noise_var is None else problem
        found = estimator(problem, **options)
        return found | {
            "channel": scaled(found["channel"], size[:, None, None]),
            "noise_var": problem.noise_var * size.double().square(),
        }

    if len(Y) == 0:
        return CompletionResult(Y if given.is_complex() else Y.real, noise.long(), noise)
    found = in_chunks(solve, {"Y": Y, "seen": seen, "noise": noise}, 6 * Y[0].numel() * Y.element_size())
    channel = found.pop("channel")
    return CompletionResult(
        channel if given.is_complex() else channel.real, found.pop("rank"), found.pop("noise_var"), found
    )


def _checked_mask(mask: Any, Y: Tensor) -> Tensor:
    if mask is None:
        return torch.ones_like(Y, dtype=torch.bool)
    marks = as_tensor("mask", mask, Y)
    if marks.shape not in (Y.shape, Y.shape[1:], (1, *Y.shape[1:])):
        raise InputError(f"mask has shape {tuple(marks.shape)}, but samples has {tuple(Y.shape)}.")
    if marks.dtype != torch.bool and bool(((marks != 0) & (marks != 1)).any()):
        raise InputError("mask must hold zeros and ones alone.")
    return marks.bool().expand(Y.shape)


def _warn_of_gaps(seen: Tensor) -> None:
    for member in (~seen.flatten(1).any(1)).nonzero()[:1, 0].tolist():
        raise InputError(f"channel {member} has no samples.")
    for name, axis in (("row", 2), ("column", 1)):
        if len(gaps := (~seen.any(axis)).nonzero()):
            places = ", ".join(f"{name} {line} of channel {member}" for member, line in gaps[:5].tolist())
            more = f" and {len(gaps) - 5} more" * (len(gaps) > 5)
            warnings.warn(
                f"no sample in {places}{more}, counting from 0. Only an array model can fill it in.", stacklevel=3
            )
