"""Checking a user's probes and readings, and bringing them to unit size."""

from typing import Any

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.tensors import as_tensor, energy, magnitude, scaled
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.inputs import as_complex, non_negative
from kmtorch.wireless.phase_retrieval.probes import Probes, Problem

MAX_UNKNOWNS = 4096
MAX_PROBES = 16_384


def checked_readings(precoders: Any, combiners: Any, magnitudes: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Beams (P, M, N), where P is 1 or B, and magnitudes (B, M), all in one precision."""
    f = as_complex("precoders", precoders, "M, Nt", "B, M, Nt")
    w, b = as_complex("combiners", combiners, "M, Nr", "B, M, Nr", like=f), as_tensor("magnitudes", magnitudes, f)
    if b.dim() != 2 or any(side.shape[:-1] not in (b.shape, b.shape[1:], (1, b.shape[1])) for side in (f, w)):
        raise InputError(
            "magnitudes must have shape (B, M), and the beams (M, N) or (B, M, N); "
            f"magnitudes has {tuple(b.shape)}, precoders {tuple(f.shape)} and combiners {tuple(w.shape)}."
        )
    if f.shape[-1] * w.shape[-1] > MAX_UNKNOWNS or b.shape[1] > MAX_PROBES:
        raise InputError(
            f"the limits are {MAX_UNKNOWNS:,} channel entries and {MAX_PROBES:,} probes; "
            f"this is {w.shape[-1]} x {f.shape[-1]} with {b.shape[1]:,}."
        )
    count = len(b) if any(side.dim() == 3 and len(side) != 1 for side in (f, w)) else 1
    return f.expand(count, -1, -1), w.expand(count, -1, -1), non_negative("magnitudes", b, b.shape, f)


def checked_problem(
    precoders: Any,
    combiners: Any,
    magnitudes: Any,
    rx_shape: Any,
    tx_shape: Any,
    seed: int,
    weights: Tensor | None = None,
) -> tuple[Problem, Tensor]:
    """The problem at unit size, and what to multiply its channels by (B,)."""
    check_integer("seed", seed)
    f, w, b = checked_readings(precoders, combiners, magnitudes)
    sides = Array.of("rx_shape", rx_shape, w.shape[2]), Array.of("tx_shape", tx_shape, f.shape[2])
    weights = torch.ones_like(b) if weights is None else weights
    sizes = [magnitude(side) for side in (f, w)]
    f, w = (scaled(side, 1 / size[:, None, None]) for side, size in zip((f, w), sizes, strict=True))
    gain = (energy(f, 2) * energy(w, 2)).mean(1).sqrt()
    if bool((gain == 0).any()):
        raise InputError("every probe has a precoder or a combiner of zeros.")
    level = magnitude(b * weights) * b.shape[1] ** 0.5
    problem = Problem(
        Probes(scaled(f, 1 / gain[:, None, None]), w), b * weights / level[:, None], weights, *sides, seed
    )
    return problem, level / gain / sizes[0] / sizes[1] * b.any(1)
