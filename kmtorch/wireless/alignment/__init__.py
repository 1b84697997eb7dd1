"""Beam alignment and tracking from received powers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.released.retired import method_from
from kmtorch.wireless.alignment.adaptive import auto
from kmtorch.wireless.alignment.kolmogorov import km, nnm
from kmtorch.wireless.alignment.link import Link, SimulatedSound, Sound
from kmtorch.wireless.alignment.sweeps import best_sounded, exhaustive, hierarchical, random
from kmtorch.wireless.alignment.tracking import neighbours, realign
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.inputs import non_negative

__all__ = ["METHODS", "TRACKERS", "AlignmentResult", "SimulatedSound", "align_beams", "track_beams"]

METHODS: dict[str, Callable[..., State]] = {
    method.__name__: method for method in (auto, km, nnm, exhaustive, random, best_sounded, hierarchical)
}
TRACKERS: dict[str, Callable[..., State]] = {method.__name__: method for method in (auto, km, nnm, neighbours, realign)}


@dataclass(frozen=True)
class AlignmentResult:
    """``precoder`` (B, Nt) and ``combiner`` (B, Nr) from the DFT codebook, and the slots used, ``soundings`` (B,).

    ``failed`` (B,) marks members for which ``sound`` gave something other than a power. ``details`` holds the number
    of the chosen ``"pair"``, tx * Nr + rx, and what the method learned.
    """

    precoder: Tensor
    combiner: Tensor
    soundings: Tensor
    failed: Tensor | None = None
    details: State = field(default_factory=dict)


def align_beams(
    sound: Sound,
    *,
    batch: int,
    n_tx: Any,
    n_rx: Any,
    noise_var: Any,
    block_length: int = 512,
    method: str = "auto",
    **options: Any,
) -> AlignmentResult:
    """Choose a pair of DFT beams for each of ``batch`` links.

    ``sound(precoders (B, K, Nt), combiners (B, K, Nr))`` returns the received powers (B, K), at one slot each. A beam
    has unit norm, or is zero to skip the slot. ``n_tx`` and ``n_rx`` are counts, or (rows, columns).

    Beside its own ``options``, every method takes ``seed``, ``phase_bits`` to use phase shifters alone, and the
    ``device`` and real ``dtype`` of the beams, which by default are those of ``noise_var`` if it is a tensor.
    """
    link, options = _link(sound, batch, n_tx, n_rx, noise_var, block_length, **options)
    return _result(link, method_from("alignment", METHODS, method, options)(link, **options))


def track_beams(
    sound: Sound,
    previous: AlignmentResult | None,
    *,
    batch: int,
    n_tx: Any,
    n_rx: Any,
    noise_var: Any,
    block_length: int = 512,
    method: str = "auto",
    **options: Any,
) -> AlignmentResult:
    """``align_beams`` for one block of a moving channel, given the same method's result for the ``previous`` one."""
    link, options = _link(sound, batch, n_tx, n_rx, noise_var, block_length, **options)
    tracker = method_from("tracking", TRACKERS, method, options)
    if previous is not None:
        needed = {"auto": "belief", "km": "psi", "nnm": "psi"}.get(method, "pair")
        shapes = previous.precoder.shape, previous.combiner.shape
        if needed not in previous.details or shapes != ((batch, link.tx.size), (batch, link.rx.size)):
            raise InputError(f"previous must be a result of the method {method} for the same links.")
    return _result(link, tracker(link, None if previous is None else previous.details, **options))


def _link(
    sound: Sound,
    batch: int,
    n_tx: Any,
    n_rx: Any,
    noise_var: Any,
    block_length: int,
    seed: int = 0,
    phase_bits: int | None = None,
    device: Any = None,
    dtype: torch.dtype | None = None,
    **options: Any,
) -> tuple[Link, dict[str, Any]]:
    check_integer("batch", batch)
    check_integer("block_length", block_length, 1)
    check_integer("seed", seed)
    given = noise_var if isinstance(noise_var, Tensor) else torch.zeros((), dtype=torch.float32, device="cpu")
    like = given.new_zeros(
        (), dtype=dtype or torch.promote_types(given.dtype, torch.float32), device=device or given.device
    )
    noise = non_negative("noise_var", noise_var, (batch,), like)
    return Link(sound, Array.of("n_tx", n_tx), Array.of("n_rx", n_rx), noise, block_length, phase_bits, seed), options


def _result(link: Link, found: State) -> AlignmentResult:
    tx, rx = found["pair"] // link.rx.size, found["pair"] % link.rx.size
    return AlignmentResult(link.codebooks[0][tx], link.codebooks[1][rx], link.soundings, link.failed, found)
