"""Multi-resolution estimation: with few probes, antennas are grouped, and the groups' channel is recovered.

This is section 4.5 of the 2ACE paper.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import phasor
from kmtorch.wireless.arrays import Array, quantise_phases
from kmtorch.wireless.phase_retrieval import METHODS, RecoveryResult, recover_channel

# From precoders (B, K, Nt) and combiners (B, K, Nr) to magnitudes (B, K).
Measure = Callable[[Tensor, Tensor], Tensor]

_PROBES_PER_UNKNOWN = 1.5  # From the paper.
_ROOT_ROUNDING = 1e-9  # Not tuned: it keeps an exact root from being rounded down.

# Chosen on simulated channels and arrays.
_BUDGET_PER_SWEEP = 4  # Each side's sweep takes at most one probe in so many.
_CHIRPS = 256
_SLOWEST_CHIRP = 0.6  # Relative to the rate that just covers all directions.
_FASTEST_CHIRP = 1.4
_CHIRP_JITTER = 0.3  # The standard deviation of each element's phase, in radians.
_NULL_OVERSAMPLING = 2  # Of the grid on which a wide beam's nulls are sought.


def random_beams(streams: Streams, count: int, size: int, bits: int = 2) -> Tensor:
    """Unit-norm beams whose phases are drawn uniformly from the settings of a phase shifter: probes for recovery.

    Args:
        streams: The random streams of the B members. They decide the device and the precision.
        count: The number of beams for each member.
        size: The number of antennas.
        bits: The phase shifters have 2^bits evenly spaced settings.

    Returns:
        The beams (B, count, size). Each call draws new ones. For beams that a whole batch shares, use one stream.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Streams, random_beams
        >>> beams = random_beams(Streams(0, torch.arange(3)), 50, 16)
        >>> beams.shape
        torch.Size([3, 50, 16])
        >>> torch.allclose(beams.abs(), torch.tensor(0.25))
        True
    """
    check_integer("count", count)
    check_integer("size", size, 1)
    check_integer("bits", bits, 1, 16)
    settings = streams.integers(2**bits, count, size).to(streams.dtype)
    return phasor(settings * (2 * math.pi / 2**bits)) / math.sqrt(size)


def group_size(budget: int, n_rx: int, n_tx: int) -> int:
    """The fewest antennas to a group, a power of two, with which the ``budget`` is enough.

    If no size that divides both arrays is enough, it is the largest that does.
    """
    size = 1
    while _PROBES_PER_UNKNOWN * n_rx * n_tx > budget * size**2:
        if n_rx % (2 * size) or n_tx % (2 * size):
            break
        size *= 2
    return size


def group_antennas(offsets: Tensor, size: int, bits: int = 2) -> Tensor:
    """Algorithm 5, for each antenna's phase ``offsets`` (B, N): weights (B, N, N / size) with orthonormal columns.

    The first free antenna takes the free ones whose phase, after the best shifter setting, is nearest to its own.
    """
    spacing = 2 * math.pi / 2**bits
    free = torch.ones_like(offsets)
    columns = []
    for _ in range(offsets.shape[1] // size):
        reference = free.argmax(1, keepdim=True)  # Line 3
        apart = offsets - offsets.gather(1, reference)
        setting = (apart / spacing).round() * spacing
        leftover = (apart - setting).abs().masked_fill(free == 0, torch.inf)  # Line 5
        nearest = leftover.argsort(stable=True)[:, :size]  # Line 7
        chosen = torch.zeros_like(free).scatter(1, nearest, 1)
        columns.append(phasor(setting) * chosen / math.sqrt(size))
        free = free - chosen  # Line 8
    return torch.stack(columns, 2)


def sweep_beams(array: Array, count: int, calibration: Tensor, bits: int = 2) -> tuple[Tensor, Tensor]:
    """About ``count`` evenly spaced directional beams (B, K, N) for elements with this ``calibration`` (B, N).

    Also returns the phases (B, K, N) before they are quantised.
    """
    axes = len(array.shape)
    per_axis = max(1, int(count ** (1 / axes) + _ROOT_ROUNDING))
    directions = Array((per_axis,) * axes).grid(1, calibration)
    ideal = array.response(directions) * calibration[:, None]
    return quantise_phases(ideal, bits), ideal.angle()


def wide_beam(array: Array, calibration: Tensor, bits: int = 2) -> Tensor:
    """A nearly omnidirectional beam (B, 1, N): of many disturbed chirps, the one whose deepest null is shallowest."""
    places = array.positions(calibration)
    streams = Streams.shared(0, places)
    chirp = math.pi * (places.square() / places.new_tensor(array.shape)).sum(1)
    rates = streams.uniform(_CHIRPS, 1, low=_SLOWEST_CHIRP, high=_FASTEST_CHIRP)
    jitter = _CHIRP_JITTER * streams.normal(_CHIRPS, array.size)
    beams = quantise_phases(phasor(chirp * rates + jitter) * calibration[:, None], bits)

    responses = array.response(array.grid(_NULL_OVERSAMPLING, places))
    patterns = ((beams * calibration.conj()[:, None]) @ responses.mH).abs()
    widest = patterns.amin(2).argmax(1)
    return beams.take_along_dim(widest[:, None, None], 1)


class _End(NamedTuple):
    """One end of the link: its ``array``, and its elements' ``calibration`` (B, N)."""

    array: Array
    calibration: Tensor


def _swept_groups(measure: Measure, end: _End, far_end: _End, most_probes: int, size: int) -> tuple[Tensor, int]:
    """The weights (B, N, N / size) that group one ``end`` for its strongest direction, and the probes spent on that.

    ``measure`` takes this end's beams first. The ``far_end`` holds one wide beam meanwhile.
    """
    beams, phases = sweep_beams(end.array, min(most_probes, end.array.size), end.calibration)
    spent = beams.shape[1]
    wide = wide_beam(far_end.array, far_end.calibration).expand(-1, spent, -1)
    strongest = measure(beams, wide).argmax(1)
    offsets = phases.take_along_dim(strongest[:, None, None], 1)[:, 0]
    return group_antennas(offsets, size), spent


def recover_at_resolution(
    measure: Measure,
    budget: int,
    rx: Array,
    tx: Array,
    calibration: tuple[Tensor, Tensor],
    method: str = "2ace",
    *,
    group: int | None = None,
    seed: int = 0,
    **options: Any,
) -> RecoveryResult:
    """Choose probes within a budget, and recover channels from their magnitudes as finely as that budget allows.

    With fewer than 1.5 probes for each entry of H, antennas of like phase are grouped, and the smaller channel between
    the groups is recovered. Up to half the probes then first find the strongest direction on each side.

    Args:
        measure: Takes precoders f (B, K, Nt) and combiners w (B, K, Nr), and returns |w^H H f|: (B, K). It is called
            once, or with groups three times.
        budget: The number of probes to spend on each channel, at least 8.
        rx: The receive ``Array``.
        tx: The transmit ``Array``.
        calibration: The hardware's phase offsets as phasors: (B, Nr) for the receive elements, then (B, Nt).
        method: ``2ace``, ``auto``, ``sparse``, ``nuclear``, ``phaselift``, ``plomp`` or ``plgamp``, as in
            ``recover_channel``. Groups form no uniform array, which ``sparse``, ``plomp`` and ``plgamp`` assume.
        group: The number of antennas to a group, which must divide both arrays. By default it is the smallest power
            of two that the budget allows.
        seed: Decides the random probes, and is passed on to ``recover_channel``.
        options: The options of the method.

    Returns:
        A ``RecoveryResult``. Its ``channel`` (B, Nr, Nt) is the part of H that the groups can see. The ``confidence``
        (B,) and the ``details`` are those of the groups' channel.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Array, Streams, draw_channels, recover_at_resolution
        >>> H = draw_channels("off_grid", Streams(0, torch.arange(2)), 8, 8)
        >>> spent = []
        >>> def measure(f, w):
        ...     spent.append(f.shape[1])
        ...     return ((w.conj() @ H) * f).sum(2).abs()
        >>> no_offsets = torch.ones(2, 8, dtype=H.dtype)
        >>> line = Array((8,))
        >>> calibration = (no_offsets, no_offsets)
        >>> found = recover_at_resolution(measure, 80, line, line, calibration, "phaselift", max_iterations=40)
        >>> found.channel.shape, spent
        (torch.Size([2, 8, 8]), [8, 8, 64])
    """
    METHODS.find(method, options)  # Before any probe is spent.
    check_integer("budget", budget, 8)
    size = group_size(budget, rx.size, tx.size) if group is None else group
    check_integer("group", size, 1, math.gcd(rx.size, tx.size))
    check_integer("antennas per group, left over", rx.size % size + tx.size % size, 0, 0)
    receiver = _End(rx, calibration[0])
    transmitter = _End(tx, calibration[1])

    if size > 1:
        per_sweep = budget // _BUDGET_PER_SWEEP
        rx_weights, rx_spent = _swept_groups(lambda w, f: measure(f, w), receiver, transmitter, per_sweep, size)
        tx_weights, tx_spent = _swept_groups(measure, transmitter, receiver, per_sweep, size)
        budget -= rx_spent + tx_spent
        layouts: dict[str, Any] = {}  # The groups lie in no known pattern.
    else:
        rx_weights = torch.diag_embed(torch.ones_like(receiver.calibration))
        tx_weights = torch.diag_embed(torch.ones_like(transmitter.calibration))
        layouts = {"rx_shape": rx, "tx_shape": tx}

    streams = Streams.shared(seed, receiver.calibration)
    combiners = random_beams(streams, budget, rx_weights.shape[2])[0]
    precoders = random_beams(streams, budget, tx_weights.shape[2])[0]
    magnitudes = measure(precoders @ tx_weights.mT, combiners @ rx_weights.mT)
    found = recover_channel(precoders, combiners, magnitudes, method, seed=seed, **layouts, **options)
    channel = rx_weights @ found.channel @ tx_weights.mH
    return RecoveryResult(channel, found.confidence, found.details)
