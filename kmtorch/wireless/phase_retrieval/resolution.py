"""Multi-resolution estimation: with few probes, antennas are grouped, and the groups' channel is recovered."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import phasor
from kmtorch.wireless.arrays import Array, quantise_phases
from kmtorch.wireless.phase_retrieval import RecoveryResult, recover_channel

# From precoders (B, K, Nt) and combiners (B, K, Nr) to magnitudes (B, K).
Measure = Callable[[Tensor, Tensor], Tensor]
_PROBES_PER_UNKNOWN = 1.5


def random_beams(streams: Streams, count: int, size: int, bits: int = 2) -> Tensor:
    """Unit-norm beams (B, count, size) with random ``bits``-bit phases."""
    return phasor(streams.integers(2**bits, count, size).to(streams.dtype) * (2 * math.pi / 2**bits)) / math.sqrt(size)


def group_size(budget: int, n_rx: int, n_tx: int) -> int:
    """The fewest antennas to a group, a power of two, with which the ``budget`` is enough."""
    size = 1
    while _PROBES_PER_UNKNOWN * n_rx * n_tx > budget * size**2 and n_rx % (2 * size) == n_tx % (2 * size) == 0:
        size *= 2
    return size


def group_antennas(offsets: Tensor, size: int, bits: int = 2) -> Tensor:
    """Algorithm 5, for each antenna's phase ``offsets`` (B, N): weights (B, N, N / size) with orthonormal columns.

    The first free antenna takes the free ones whose phase, after the best shifter setting, is nearest to its own.
    """
    step, free, columns = 2 * math.pi / 2**bits, torch.ones_like(offsets), []
    for _ in range(offsets.shape[1] // size):
        apart = offsets - offsets.gather(1, free.argmax(1, keepdim=True))
        setting = (apart / step).round() * step
        members = (apart - setting).abs().masked_fill(free == 0, torch.inf).argsort(stable=True)[:, :size]
        chosen = torch.zeros_like(free).scatter(1, members, 1)
        columns.append(phasor(setting) * chosen / math.sqrt(size))
        free = free - chosen
    return torch.stack(columns, 2)


def sweep_beams(array: Array, count: int, calibration: Tensor, bits: int = 2) -> tuple[Tensor, Tensor]:
    """About ``count`` evenly spaced directional beams (B, K, N) for elements with this ``calibration`` (B, N).

    Also returns the phases (B, K, N) before they are quantised.
    """
    each = max(1, int(count ** (1 / len(array.shape)) + 1e-9))
    ideal = array.response(Array((each,) * len(array.shape)).grid(1, calibration)) * calibration[:, None]
    return quantise_phases(ideal, bits), ideal.angle()


def wide_beam(array: Array, calibration: Tensor, bits: int = 2) -> Tensor:
    """A nearly omnidirectional beam (B, 1, N): of many disturbed chirps, the one whose deepest null is shallowest."""
    places = array.positions(calibration)
    streams = Streams(0, places.new_zeros(1).long(), places.dtype)
    chirps = (
        math.pi * (places.square() / places.new_tensor(array.shape)).sum(1) * streams.uniform(256, 1, low=0.6, high=1.4)
    )
    beams = quantise_phases(phasor(chirps + 0.3 * streams.normal(256, array.size)) * calibration[:, None], bits)
    gains = ((beams * calibration.conj()[:, None]) @ array.response(array.grid(2, places)).mH).abs()
    return beams.take_along_dim(gains.amin(2).argmax(1)[:, None, None], 1)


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
    """Spend ``budget`` probes with ``group`` antennas to a group, by default as few as the budget allows.

    ``calibration`` holds the receive and transmit elements' hardware phase offsets as phasors (B, N). With groups, up
    to half the probes first find the strongest direction on each side.
    """
    check_integer("budget", budget, 8)
    size = group_size(budget, rx.size, tx.size) if group is None else group
    check_integer("group", size, 1, math.gcd(rx.size, tx.size))
    check_integer("antennas per group, left over", rx.size % size + tx.size % size, 0, 0)
    weights = [torch.diag_embed(torch.ones_like(side)) for side in calibration]
    arrays, scan = (rx, tx), budget // 4
    for k in range(2 if size > 1 else 0):
        beams, phases = sweep_beams(arrays[k], min(scan, arrays[k].size), calibration[k])
        other = wide_beam(arrays[1 - k], calibration[1 - k]).expand(-1, beams.shape[1], -1)
        best = (measure(beams, other) if k else measure(other, beams)).argmax(1)
        weights[k], budget = (
            group_antennas(phases.take_along_dim(best[:, None, None], 1)[:, 0], size),
            budget - beams.shape[1],
        )
    streams = Streams(seed, torch.zeros_like(calibration[0][:1, 0], dtype=torch.long), calibration[0].real.dtype)
    w, f = (random_beams(streams, budget, side.shape[2])[0] for side in weights)
    shapes = {"rx_shape": rx, "tx_shape": tx} if size == 1 else {}
    found = recover_channel(f, w, measure(f @ weights[1].mT, w @ weights[0].mT), method, seed=seed, **shapes, **options)
    return RecoveryResult(weights[0] @ found.channel @ weights[1].mH, found.confidence, found.details)
