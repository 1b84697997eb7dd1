"""Random channels H (B, Nr, Nt), whose entries have unit mean power."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.checks import choose
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, phasor
from kmtorch.wireless.arrays import Array

_MAX_CLUSTERS, _MAX_RAYS = 8, 20


@dataclass(frozen=True)
class Paths:
    """Complex ``gains`` (B, L) with mean ``powers``, and spatial frequencies (B, L, axes) on each side."""

    gains: Tensor
    powers: Tensor
    arrivals: Tensor
    departures: Tensor

    def channel(self, rx: Array, tx: Array) -> Tensor:
        return (rx.response(self.arrivals) * self.gains[..., None]).mT @ tx.response(self.departures).conj()

    def evolved(self, streams: Streams, rx: Array, tx: Array, correlation: float, transition: float) -> "Paths":
        """One block later: Gauss-Markov gains, and each path perhaps moved to a neighbouring beam pair."""
        count, axes = self.gains.shape[1], (*rx.shape, *tx.shape)
        fresh = self.powers.sqrt() * streams.complex_normal(count)
        code = 1 + streams.integers(3 ** len(axes) - 1, count)  # In base 3, any step but that of all zeros.
        steps = torch.stack([((code // 3**k + 1) % 3 - 1).to(streams.dtype) / n for k, n in enumerate(axes)], 2)
        steps = steps * (streams.uniform(count, 1) < transition)
        return replace(
            self,
            gains=correlation * self.gains + math.sqrt(1 - correlation**2) * fresh,
            arrivals=self.arrivals + steps[..., : len(rx.shape)],
            departures=self.departures + steps[..., len(rx.shape) :],
        )


def _fading(streams: Streams, powers: Tensor, arrivals: Tensor, departures: Tensor) -> Paths:
    return Paths(powers.sqrt() * streams.complex_normal(powers.shape[1]), powers, arrivals, departures)


def multipath(streams: Streams, rx: Array, tx: Array, count: int = 4) -> Paths:
    """Rayleigh paths from anywhere, each with half the mean power of the one before."""
    powers = 0.5 ** torch.arange(count, dtype=streams.dtype, device=streams.device)
    directions = (streams.uniform(count, len(side.shape)) for side in (rx, tx))
    return _fading(streams, (powers / powers.sum()).expand(len(streams), -1), *directions)


def off_grid(streams: Streams, rx: Array, tx: Array) -> Paths:
    """One Rayleigh path from anywhere."""
    return multipath(streams, rx, tx, 1)


def on_grid(streams: Streams, rx: Array, tx: Array) -> Paths:
    """One Rayleigh path that lies exactly on a pair of DFT beams."""
    powers = torch.ones_like(streams.uniform(1))
    return _fading(streams, powers, *(side.grid(1, powers)[streams.integers(side.size, 1)] for side in (rx, tx)))


def dominant(streams: Streams, rx: Array, tx: Array) -> Paths:
    """The 2ACE paper's model (23): one strong path and five at a tenth to a fifth of it, in a 120-degree sector."""
    strengths = streams.uniform(6, low=0.1, high=0.2)
    strengths[:, 0] = 1
    strengths = strengths / strengths.norm(dim=1, keepdim=True)
    angles = (streams.uniform(6, len(side.shape), low=-math.pi / 3, high=math.pi / 3) for side in (rx, tx))
    return Paths(
        strengths * phasor(streams.uniform(6, high=2 * math.pi)), strengths.square(), *(a.sin() / 2 for a in angles)
    )


def clustered(streams: Streams, rx: Array, tx: Array) -> Paths:
    """The 28 GHz model of the matrix-completion paper: Poisson(1.8) clusters, at least one, of 1 to 20 rays."""
    places = torch.arange(_MAX_RAYS, dtype=streams.dtype, device=streams.device)
    chances = (places * math.log(1.8) - 1.8 - (places + 1).lgamma()).exp().cumsum(0)
    clusters = (streams.uniform(1) > chances).sum(1, keepdim=True).clamp_min(1)
    powers = streams.uniform(_MAX_CLUSTERS) ** 1.8 * 10 ** (-0.4 * streams.normal(_MAX_CLUSTERS))
    powers = (powers * (places[:_MAX_CLUSTERS] < clusters))[..., None] * (places <= streams.integers(_MAX_RAYS, 1, 1))

    def angles(spread: float) -> Tensor:
        # Centres are at least one spread apart: spare arc is shared out at random between them.
        width = math.radians(spread)
        gaps = streams.uniform(_MAX_CLUSTERS)
        ranks = ((gaps[:, None] < gaps[..., None]) & (places[:_MAX_CLUSTERS] < clusters[..., None])).sum(2)
        centres = (
            gaps * (2 * math.pi - clusters.to(gaps) * width)
            + ranks.to(gaps) * width
            + streams.uniform(1, high=2 * math.pi)
        )
        return (centres[..., None] + width * streams.uniform(_MAX_CLUSTERS, _MAX_RAYS, low=-0.5, high=0.5)).flatten(1)

    def frequencies(side: Array, horizontal: float, vertical: float) -> Tensor:
        azimuth = angles(horizontal)
        return side.frequencies(
            azimuth, angles(vertical) if len(side.shape) == 2 else torch.full_like(azimuth, math.pi / 2)
        )

    powers = powers.flatten(1)
    return _fading(streams, powers / powers.sum(1, keepdim=True), frequencies(rx, 15.5, 6), frequencies(tx, 10.2, 0))


def low_rank(streams: Streams, rx: Array, tx: Array) -> Tensor:
    """Rank 3 with Gaussian factors, so with no array structure at all."""
    return streams.complex_normal(rx.size, 3) @ streams.complex_normal(3, tx.size) / math.sqrt(3)


def rayleigh(streams: Streams, rx: Array, tx: Array) -> Tensor:
    return streams.complex_normal(rx.size, tx.size)


MODELS: dict[str, Callable[[Streams, Array, Array], Paths | Tensor]] = {
    model.__name__: model for model in (on_grid, off_grid, multipath, dominant, clustered, low_rank, rayleigh)
}


def draw_channels(model: str, streams: Streams, n_rx: Any, n_tx: Any) -> Tensor:
    """One random channel for each stream: (B, Nr, Nt), with entries of unit mean power.

    Args:
        model: ``on_grid`` or ``off_grid`` (one Rayleigh path), ``multipath`` (four), ``dominant`` (one strong and five
            weak), ``clustered`` (28 GHz), ``low_rank`` (rank 3) or ``rayleigh``.
        streams: The random streams of the B channels. They decide the device and the precision.
        n_rx: The receive array: a count, (rows, columns) or an ``Array``.
        n_tx: The transmit array, likewise.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Streams, draw_channels
        >>> draw_channels("multipath", Streams(0, torch.arange(5)), 4, (2, 8)).shape
        torch.Size([5, 4, 16])
    """
    rx = Array.of("n_rx", n_rx)
    tx = Array.of("n_tx", n_tx)
    drawn = choose("channel", model, MODELS)(streams, rx, tx)
    return drawn.channel(rx, tx) if isinstance(drawn, Paths) else drawn


def element_errors(streams: Streams, size: int, gain: float, phase: float) -> Tensor:
    """Each element's error (B, size): a gain within 1 +- ``gain``, and a phase within +- ``phase`` radians."""
    return streams.uniform(size, low=1 - gain, high=1 + gain) * phasor(streams.uniform(size, low=-phase, high=phase))


def with_unit_power(channels: Tensor) -> Tensor:
    """Each channel scaled so that its entries have a mean power of exactly 1."""
    return channels * energy(channels).mean((-2, -1), keepdim=True).rsqrt()
