"""Beam alignment and tracking from received powers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.methods import MethodTable
from kmtorch.wireless.alignment.adaptive import auto
from kmtorch.wireless.alignment.halving import sequential_halving
from kmtorch.wireless.alignment.kolmogorov import km, nnm
from kmtorch.wireless.alignment.link import Link, SimulatedSound, Sound
from kmtorch.wireless.alignment.sweeps import best_sounded, exhaustive, hierarchical, random
from kmtorch.wireless.alignment.tracking import neighbours, realign
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.inputs import non_negative

__all__ = ["METHODS", "TRACKERS", "AlignmentResult", "SimulatedSound", "align_beams", "track_beams"]

METHODS: MethodTable[Callable[..., State]] = MethodTable(
    "alignment",
    {
        "auto": auto,
        "km": km,
        "nnm": nnm,
        "exhaustive": exhaustive,
        "random": random,
        "best_sounded": best_sounded,
        "hierarchical": hierarchical,
        "sequential_halving": sequential_halving,
    },
)
TRACKERS: MethodTable[Callable[..., State]] = MethodTable(
    "tracking",
    {"auto": auto, "km": km, "nnm": nnm, "neighbours": neighbours, "realign": realign},
)

# The detail by which a tracker knows a result that it can go on from. The others need only the pair.
_CARRIED_OVER = {"auto": "belief", "km": "psi", "nnm": "psi"}


@dataclass(frozen=True)
class AlignmentResult:
    """The pair of DFT beams that ``align_beams`` or ``track_beams`` chose for each of B links.

    Attributes:
        precoder: The transmit beam f (B, Nt), of unit norm.
        combiner: The receive beam w (B, Nr), of unit norm.
        soundings: The slots used (B,).
        failed: Marks the links for which ``sound`` gave something other than a power (B,).
        details: The number of the chosen ``"pair"`` (B,), which is tx * Nr + rx, and what the method learned.
            ``auto`` adds its ``"belief"`` (B, levels, transmit cells, receive cells) and the ``"mean_power"`` (B,)
            that it assumed, and marks in ``"misfit"`` (B,) the links that its model did not fit. ``km`` and ``nnm`` add
            ``"theta"`` (B, Nt, D) and ``"psi"`` (B, Nr, D); the ``"mask"`` of the pairs sounded, and the
            ``"observed"`` and ``"predicted"`` chances (B, Nt, Nr) of reaching the ``"threshold"`` (B,). A method that
            may repeat its pairs counts the distinct ones in ``"pairs_sounded"`` (B,).

    Example:
        >>> import torch
        >>> from kmtorch.wireless import SimulatedSound, Streams, align_beams, draw_channels
        >>> streams = Streams(0, torch.arange(3))
        >>> sound = SimulatedSound(draw_channels("off_grid", streams, 4, 8), 0.1, streams)
        >>> found = align_beams(sound, batch=3, n_tx=8, n_rx=4, noise_var=0.1, method="exhaustive")
        >>> found.precoder.shape, found.combiner.shape
        (torch.Size([3, 8]), torch.Size([3, 4]))
        >>> found.soundings.tolist()
        [32, 32, 32]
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
    n_tx: int | tuple[int, ...] | Array,
    n_rx: int | tuple[int, ...] | Array,
    noise_var: float | Tensor | np.ndarray,
    block_length: int = 512,
    method: str = "auto",
    seed: int = 0,
    phase_bits: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    **options: Any,
) -> AlignmentResult:
    """Find the DFT beams f and w with the highest |w^H H f|^2 on each of B links, from noisy received powers alone.

    Args:
        sound: Takes precoders (B, K, Nt) and combiners (B, K, Nr), and returns the received powers (B, K), at one slot
            each. A beam has unit norm, or is zero to skip the slot. ``SimulatedSound`` is one.
        batch: The number of links, B.
        n_tx: The transmit array: a count, (rows, columns) or an ``Array``. One from positions or responses has its
            own codebook in place of the DFT beams.
        n_rx: The receive array, likewise.
        noise_var: The variance of the noise in a received sample: a number, or (B,).
        block_length: The slots in a block, which sounding and data share. ``auto`` and ``sequential_halving`` plan
            by it.
        method: One of these, with its options in brackets.

            - ``auto`` (``mean_power``, ``prior``): keeps a posterior over the strongest path, sounds the sectors that
              tell the most, and stops when a slot costs more rate than it may gain. It finds each link's scale from its
              first four soundings, unless ``mean_power`` gives that of the entries of H, within about 6 dB. A ``prior``
              from ``learn_prior``, or its file, tells it where to look. It takes up to 16,384 pairs. Where one path on
              these arrays does not fit the readings, it goes on without a model.
            - ``km`` (``dim``, ``sampling``, ``repeats``, ``threshold_db``, ``rounds``, ``solver``, ``simplex``,
              ``break_ties``): sounds a share of the pairs, and predicts the rest with a Kolmogorov model.
            - ``nnm`` (as ``km``, without the two solvers): the same with psi anywhere in [0, 1].
            - ``exhaustive``: every pair once.
            - ``random`` (``sampling``): a share of the pairs, once each.
            - ``best_sounded`` (``sampling``, ``repeats``): the soundings of ``km``, and no model.
            - ``hierarchical`` (``branching``): splits the best sector until it is one beam wide.
            - ``sequential_halving`` (``budget``, ``candidates``): sounds random pairs, drops the weaker half, and
              repeats, within the share ``budget`` of the block.
        seed: For the method's random choices, which all links share.
        phase_bits: Make every beam with phase shifters of this resolution. Without it, wide beams use amplitudes too.
        device: Where the beams are. By default that of ``noise_var`` if it is a tensor, and otherwise the CPU.
        dtype: The beams' real precision. By default float32, or float64 if ``noise_var`` is such a tensor.
        options: The method's own options. ``kmtorch methods alignment`` lists their defaults.

    Returns:
        An ``AlignmentResult``: ``precoder`` (B, Nt), ``combiner`` (B, Nr), the slots used in ``soundings`` (B,),
        ``failed`` (B,) and the method's ``details``.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import SimulatedSound, Streams, align_beams, draw_channels
        >>> streams = Streams(0, torch.arange(20))
        >>> sound = SimulatedSound(draw_channels("off_grid", streams, 16, 16), 0.1, streams)
        >>> found = align_beams(sound, batch=20, n_tx=16, n_rx=16, noise_var=0.1)
        >>> found.precoder.shape
        torch.Size([20, 16])
        >>> bool(found.soundings.float().mean() < 64)  # There are 256 pairs.
        True
    """
    link = _link(sound, batch, n_tx, n_rx, noise_var, block_length, seed, phase_bits, device, dtype)
    align = METHODS.find(method, options)
    return _result(link, align(link, **options))


def track_beams(
    sound: Sound,
    previous: AlignmentResult | None,
    *,
    batch: int,
    n_tx: int | tuple[int, ...] | Array,
    n_rx: int | tuple[int, ...] | Array,
    noise_var: float | Tensor | np.ndarray,
    block_length: int = 512,
    method: str = "auto",
    seed: int = 0,
    phase_bits: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    **options: Any,
) -> AlignmentResult:
    """``align_beams`` for one block of B moving channels, which saves slots by using what the last block found.

    Args:
        sound: Takes precoders (B, K, Nt) and combiners (B, K, Nr), and returns this block's received powers (B, K), at
            one slot each. A beam has unit norm, or is zero to skip the slot.
        previous: The same method's result for the last block, or None for the first.
        batch: The number of links, B.
        n_tx: The transmit array: a count, (rows, columns) or an ``Array``.
        n_rx: The receive array, likewise.
        noise_var: The variance of the noise in a received sample: a number, or (B,).
        block_length: The slots in a block, which sounding and data share.
        method: One of these, with its options in brackets.

            - ``auto`` (``mobility``, ``mean_power``, ``prior``): carries its posterior over. ``mobility`` is the
              assumed chance that the path has moved by up to a beam.
            - ``km`` (``alpha``, and those in ``align_beams``): sounds the pairs that were good in at least the share
              ``alpha`` of their repeats, those that they imply, and those around the last choice.
            - ``nnm`` (as ``km``, without the two solvers): the same with psi anywhere in [0, 1].
            - ``neighbours`` (``repeats``, ``km_sampling``): sounds the last pair and the pairs around it. ``auto``
              aligns the first block, or ``km`` does if its sampling rate is given.
            - ``realign``: ``auto`` afresh in every block.
        seed: For the method's random choices, which all links share.
        phase_bits: Make every beam with phase shifters of this resolution. Without it, wide beams use amplitudes too.
        device: Where the beams are. By default that of ``noise_var`` if it is a tensor, and otherwise the CPU.
        dtype: The beams' real precision. By default float32, or float64 if ``noise_var`` is such a tensor.
        options: The method's own options. ``kmtorch methods tracking`` lists their defaults.

    Returns:
        An ``AlignmentResult``, to pass on to the next block: ``precoder`` (B, Nt), ``combiner`` (B, Nr), this block's
        slots in ``soundings`` (B,), ``failed`` (B,) and the method's ``details``.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import SimulatedSound, Streams, draw_channels, track_beams
        >>> streams = Streams(0, torch.arange(20))
        >>> sound = SimulatedSound(draw_channels("off_grid", streams, 16, 16), 1.0, streams)
        >>> links = {"batch": 20, "n_tx": 16, "n_rx": 16, "noise_var": 1.0}
        >>> first = track_beams(sound, None, **links)
        >>> second = track_beams(sound, first, **links)
        >>> bool(second.soundings.sum() < first.soundings.sum())
        True
    """
    link = _link(sound, batch, n_tx, n_rx, noise_var, block_length, seed, phase_bits, device, dtype)
    track = TRACKERS.find(method, options)
    if previous is None:
        return _result(link, track(link, None, **options))
    _check_previous(previous, link, method)
    return _result(link, track(link, previous.details, **options))


def _link(
    sound: Sound,
    batch: int,
    n_tx: int | tuple[int, ...] | Array,
    n_rx: int | tuple[int, ...] | Array,
    noise_var: float | Tensor | np.ndarray,
    block_length: int,
    seed: int,
    phase_bits: int | None,
    device: torch.device | str | None,
    dtype: torch.dtype | None,
) -> Link:
    check_integer("batch", batch)
    check_integer("block_length", block_length, 1)
    check_integer("seed", seed)
    given = noise_var if isinstance(noise_var, Tensor) else torch.zeros((), dtype=torch.float32, device="cpu")
    dtype = dtype or torch.promote_types(given.dtype, torch.float32)
    like = given.new_zeros((), dtype=dtype, device=device or given.device)
    noise = non_negative("noise_var", noise_var, (batch,), like)
    return Link(sound, Array.of("n_tx", n_tx), Array.of("n_rx", n_rx), noise, block_length, phase_bits, seed)


def _check_previous(previous: AlignmentResult, link: Link, method: str) -> None:
    same_method = _CARRIED_OVER.get(method, "pair") in previous.details
    same_tx = previous.precoder.shape == (link.batch, link.tx.size)
    same_rx = previous.combiner.shape == (link.batch, link.rx.size)
    if not (same_method and same_tx and same_rx):
        raise InputError(f"previous must be a result of the method {method} for the same links.")


def _result(link: Link, found: State) -> AlignmentResult:
    precoder, combiner = link.beams_of(found["pair"])
    return AlignmentResult(precoder, combiner, link.soundings, link.failed, found)
