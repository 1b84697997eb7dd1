"""Recovering a channel from the magnitudes of its samples alone."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State, in_chunks
from kmtorch.core.tensors import scaled
from kmtorch.released.retired import method_from
from kmtorch.wireless.phase_retrieval.auto import auto
from kmtorch.wireless.phase_retrieval.phaselift import phaselift
from kmtorch.wireless.phase_retrieval.readings import checked_problem
from kmtorch.wireless.phase_retrieval.sparse import sparse
from kmtorch.wireless.phase_retrieval.two_ace import nuclear, two_ace
from kmtorch.wireless.phase_retrieval.two_step import plgamp, plomp

__all__ = ["METHODS", "RecoveryResult", "recover_channel"]

METHODS: dict[str, Callable[..., State]] = {
    "2ace": two_ace,
    **{method.__name__: method for method in (auto, sparse, nuclear, phaselift, plomp, plgamp)},
}


@dataclass(frozen=True)
class RecoveryResult:
    """``channel`` (B, Nr, Nt), up to a global phase, and its ``confidence`` (B,) from 0 to 1.

    The confidence is one minus the relative error of the magnitudes on held-out probes. A blind guess has about 0.3.
    """

    channel: Tensor
    confidence: Tensor
    details: State = field(default_factory=dict)


def recover_channel(
    precoders: Any,
    combiners: Any,
    magnitudes: Any,
    method: str = "auto",
    *,
    rx_shape: Any = None,
    tx_shape: Any = None,
    seed: int = 0,
    **options: Any,
) -> RecoveryResult:
    """Find H from ``magnitudes`` (B, M) of w^H H f, for ``precoders`` (M, Nt) and ``combiners`` (M, Nr).

    The beams may have a leading B too. The shapes are (rows, columns) for planar arrays.
    """
    estimator = method_from("phase retrieval", METHODS, method, options)
    problem, scale = checked_problem(precoders, combiners, magnitudes, rx_shape, tx_shape, seed)
    probes, like = problem.probes, problem.probes.precoders
    if len(scale) == 0:
        return RecoveryResult(like.new_zeros(0, *probes.shape), scale)
    unknowns = problem.rx.size * problem.tx.size
    size = 60 * (len(probes) + unknowns) + 2 * len(probes) * unknowns * (len(like) > 1)
    members = torch.arange(len(scale), device=scale.device)
    found = in_chunks(
        lambda rows: estimator(problem.select(rows), **options), {"rows": members}, size * like.element_size()
    )
    confidence = found.pop("confidence").clamp(0, 1) * probes.evidence
    return RecoveryResult(scaled(found.pop("x"), scale[:, None]).view(-1, *probes.shape), confidence, found)
