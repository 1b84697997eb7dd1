"""Random channels H (B, Nr, Nt), whose entries have unit mean power."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.checks import choose
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, phasor
from kmtorch.kernels import cpu
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.arrays.geometry import spherical_cycles
from kmtorch.wireless.channels.cdl_tables import PROFILES, RAY_OFFSETS, Profile

# The model ``dominant``, from the text below (23) in the 2ACE paper. Angles are from broadside.
_DOMINANT_PATHS = 6
_WEAKEST = 0.1
_STRONGEST = 0.2
_HALF_SECTOR = math.pi / 3

# The model ``clustered``, from the matrix-completion paper: the text below (1), and Section IV-A. Spreads are in
# degrees, in azimuth and in zenith.
_MEAN_CLUSTERS = 1.8
_MAX_RAYS = 20
_ARRIVAL_SPREADS = (15.5, 6)
_DEPARTURE_SPREADS = (10.2, 0)
# For the clusters' powers that paper cites another. They are U^1.8 x 10^(-Z / 10), for uniform U and Z ~ N(0, 4^2).
_POWER_EXPONENT = 1.8
_SHADOWING_DB = 4
# Derived: the Poisson law gives more clusters than this to about one channel in 10,000.
_MAX_CLUSTERS = 8

# The models ``low_rank`` and ``near_field`` are this project's own, and these are definitions.
_LOW_RANK = 3
_NEAR_PATHS = 3
_NEAR_RANGE = (2, 8)  # A source's distance, in apertures of the larger array.

_CLUSTERS_PER_SUBCARRIER = 2  # With more, the clusters' own channels would take too much memory.


@dataclass(frozen=True)
class Paths:
    """A channel as a sum of L waves.

    Attributes:
        gains: Their complex gains (B, L).
        powers: The mean powers of those gains (B, L).
        arrivals: Their spatial frequencies at the receiver (B, L, axes).
        departures: Those at the transmitter (B, L, axes).
        delays: Over the delay spread (B, L), if the model has them.
        nearness: For spherical waves, 1 over the distance in wavelengths at the receiver and the transmitter (B, L, 2).
        rays: So many waves in a row form a cluster. If they have one delay, a wide band is made faster.
    """

    gains: Tensor
    powers: Tensor
    arrivals: Tensor
    departures: Tensor
    delays: Tensor | None = None
    nearness: Tensor | None = None
    rays: int = 1

    def _responses(self, rx: Array, tx: Array, stretch: Tensor | float = 1) -> tuple[Tensor, Tensor]:
        """The two factors (B, Nr, L) and (B, L, Nt), at a frequency of ``stretch`` times the carrier."""
        if self.nearness is None:
            return rx.response(self.arrivals * stretch).mT, tx.response(self.departures * stretch).conj()
        received = _spherical_cycles(rx, self.arrivals, self.nearness[..., :1])
        sent = _spherical_cycles(tx, -self.departures, self.nearness[..., 1:])
        return phasor(2 * math.pi * stretch * received).mT, phasor(2 * math.pi * stretch * sent)

    def channel(self, rx: Array, tx: Array) -> Tensor:
        """H (B, Nr, Nt) between these arrays: (1) of the matrix-completion paper."""
        return self._sums(rx, tx, 1)[:, 0]

    def _sums(self, rx: Array, tx: Array, groups: int) -> Tensor:
        """The channels (B, groups, Nr, Nt) of so many equal runs of the waves."""
        are_plain = type(rx) is type(tx) is Array and self.nearness is None
        if not (are_plain and use_kernels(self.gains)):
            received, sent = self._responses(rx, tx)
            weighted = (received * self.gains[:, None]).unflatten(2, (groups, -1))
            return weighted.transpose(1, 2) @ sent.unflatten(1, (groups, -1))
        gains = torch.view_as_real(self.gains.resolve_conj())
        waves = [each.unflatten(1, (groups, -1)).flatten(0, 1) for each in (gains, self.arrivals, -self.departures)]
        positions = [cpu.matrices.in_whole_vectors(array.positions(gains).T) for array in (rx, tx)]
        out = gains.new_empty(len(gains) * groups, rx.size, tx.size, 2)
        run_kernel(
            cpu.rays.sums, *(each.to(gains) for each in waves), *positions, out, cpu.rays.memory_for(waves[0], out)
        )
        return torch.view_as_complex(out).view(-1, groups, rx.size, tx.size)

    def wideband(
        self, rx: Array, tx: Array, delays: Tensor, frequencies: Tensor, carrier: float | None = None
    ) -> Tensor:
        """H (B, Nr, Nt, K) at ``frequencies`` (K,) from the carrier, for ``delays`` (B, L) in the inverse unit.

        Given the ``carrier``, for which the arrays are spaced, their beams squint.
        """
        rays = self._rays_of_one_delay(delays)
        clusters = delays.shape[1] // rays
        if carrier is None and clusters <= _CLUSTERS_PER_SUBCARRIER * len(frequencies):
            tones = phasor(-2 * math.pi * delays[:, ::rays, None] * frequencies)
            return (self._sums(rx, tx, clusters).flatten(2).mT @ tones).unflatten(1, (rx.size, tx.size))
        gains = self.gains[:, None] * phasor(-2 * math.pi * frequencies[:, None] * delays[:, None])
        factors: Iterable[tuple[Tensor, Tensor]]
        if carrier is None:
            factors = repeat(self._responses(rx, tx), len(frequencies))
        else:
            # A spatial frequency stands for the same wave as any a whole number away, but only at the carrier.
            physical = replace(self, arrivals=_wrapped(self.arrivals), departures=_wrapped(self.departures))
            factors = (physical._responses(rx, tx, stretch) for stretch in 1 + frequencies / carrier)
        return torch.stack(
            [(left * each[:, None]) @ right for (left, right), each in zip(factors, gains.unbind(1), strict=True)], 3
        )

    def _rays_of_one_delay(self, delays: Tensor) -> int:
        """A cluster's ``rays`` if these ``delays`` (B, L) are equal within every cluster, and else 1."""
        if self.rays == 1:
            return 1
        by_cluster = delays.unflatten(1, (-1, self.rays))
        return self.rays if bool((by_cluster == by_cluster[..., :1]).all()) else 1

    def evolved(self, streams: Streams, rx: Array, tx: Array, correlation: float, transition: float) -> "Paths":
        """One block later, by (31) and (32) of the beam-alignment paper.

        The gains are Gauss-Markov, and a path moves to a neighbouring beam pair with the probability ``transition``.
        """
        count = self.gains.shape[1]
        innovation = self.powers.sqrt() * streams.complex_normal(count)
        steps = _steps_to_neighbours(streams, count, (*rx.shape, *tx.shape))
        steps = steps * (streams.uniform(count, 1) < transition)  # (32)
        return replace(
            self,
            gains=gauss_markov(self.gains, innovation, correlation),
            arrivals=self.arrivals + steps[..., : len(rx.shape)],
            departures=self.departures + steps[..., len(rx.shape) :],
        )


def _wrapped(frequencies: Tensor) -> Tensor:
    return frequencies - frequencies.round()


def _spherical_cycles(array: Array, frequencies: Tensor, nearness: Tensor) -> Tensor:
    positions = array.positions(frequencies)
    positions = positions - positions.mean(0)
    return spherical_cycles(frequencies @ positions.T, positions.square().sum(1) / 4, nearness)


def gauss_markov(previous: Tensor, innovation: Tensor, correlation: float) -> Tensor:
    """(31) of the beam-alignment paper. The mean power is kept if the ``innovation`` has that power too."""
    return correlation * previous + math.sqrt(1 - correlation**2) * innovation


def _steps_to_neighbours(streams: Streams, count: int, sizes: tuple[int, ...]) -> Tensor:
    """Random steps (B, count, axes) of -1, 0 or 1 DFT beams along axes of these ``sizes``, but never 0 along all."""
    code = 1 + streams.integers(3 ** len(sizes) - 1, count)  # One digit in base 3 for each axis.
    steps = []
    for axis, size in enumerate(sizes):
        direction = (code // 3**axis + 1) % 3 - 1
        steps.append(direction.to(streams.dtype) / size)
    return torch.stack(steps, 2)


def _fading(streams: Streams, powers: Tensor, arrivals: Tensor, departures: Tensor) -> Paths:
    gains = powers.sqrt() * streams.complex_normal(powers.shape[1])
    return Paths(gains, powers, arrivals, departures)


def multipath(streams: Streams, rx: Array, tx: Array, count: int = 4) -> Paths:
    """Rayleigh paths from anywhere, each with half the mean power of the one before."""
    powers = 0.5 ** torch.arange(count, dtype=streams.dtype, device=streams.device)
    powers = (powers / powers.sum()).expand(len(streams), -1)
    arrivals = streams.uniform(count, len(rx.shape))
    departures = streams.uniform(count, len(tx.shape))
    return _fading(streams, powers, arrivals, departures)


def off_grid(streams: Streams, rx: Array, tx: Array) -> Paths:
    """One Rayleigh path from anywhere."""
    return multipath(streams, rx, tx, 1)


def on_grid(streams: Streams, rx: Array, tx: Array) -> Paths:
    """One Rayleigh path that lies exactly on a pair of DFT beams."""
    powers = torch.ones_like(streams.uniform(1))  # Without this draw, a seed would give other channels.
    arrivals = rx.grid(1, powers)[streams.integers(rx.size, 1)]
    departures = tx.grid(1, powers)[streams.integers(tx.size, 1)]
    return _fading(streams, powers, arrivals, departures)


def dominant(streams: Streams, rx: Array, tx: Array) -> Paths:
    """The 2ACE paper's model (23): one strong path and five at a tenth to a fifth of it, in a 120-degree sector."""
    strengths = streams.uniform(_DOMINANT_PATHS, low=_WEAKEST, high=_STRONGEST)
    strengths[:, 0] = 1
    strengths = strengths / strengths.norm(dim=1, keepdim=True)
    gains = strengths * phasor(streams.uniform(_DOMINANT_PATHS, high=2 * math.pi))
    rx_angles = streams.uniform(_DOMINANT_PATHS, len(rx.shape), low=-_HALF_SECTOR, high=_HALF_SECTOR)
    tx_angles = streams.uniform(_DOMINANT_PATHS, len(tx.shape), low=-_HALF_SECTOR, high=_HALF_SECTOR)
    return Paths(gains, strengths.square(), _off_broadside(rx, rx_angles), _off_broadside(tx, tx_angles))


def _off_broadside(array: Array, angles: Tensor) -> Tensor:
    """The frequencies (B, paths, axes) of ``angles`` from broadside, one for each axis."""
    if array.uniform:
        return angles.sin() / 2
    azimuth = angles[..., 0]
    return array.frequencies(azimuth, torch.full_like(azimuth, math.pi / 2))


def near_field(streams: Streams, rx: Array, tx: Array) -> Paths:
    """Three Rayleigh paths in a 120-degree sector, as spherical waves from 2 to 8 of the larger apertures away."""
    if not (rx.uniform and tx.uniform):
        raise InputError("the channel near_field needs lines or planes.")
    powers = torch.full_like(streams.uniform(_NEAR_PATHS), 1 / _NEAR_PATHS)
    rx_angles = streams.uniform(_NEAR_PATHS, len(rx.shape), low=-_HALF_SECTOR, high=_HALF_SECTOR)
    tx_angles = streams.uniform(_NEAR_PATHS, len(tx.shape), low=-_HALF_SECTOR, high=_HALF_SECTOR)
    aperture = max(math.hypot(*rx.shape), math.hypot(*tx.shape)) / 2
    distances = aperture * streams.uniform(_NEAR_PATHS, 2, low=_NEAR_RANGE[0], high=_NEAR_RANGE[1])
    paths = _fading(streams, powers, _off_broadside(rx, rx_angles), _off_broadside(tx, tx_angles))
    return replace(paths, nearness=1 / distances)


def clustered(streams: Streams, rx: Array, tx: Array) -> Paths:
    """The 28 GHz model (1) of the matrix-completion paper: Poisson(1.8) clusters, at least one, of 1 to 20 rays."""
    places = torch.arange(_MAX_RAYS, dtype=streams.dtype, device=streams.device)
    poisson = (places * math.log(_MEAN_CLUSTERS) - _MEAN_CLUSTERS - (places + 1).lgamma()).exp()
    clusters = (streams.uniform(1) > poisson.cumsum(0)).sum(1, keepdim=True).clamp_min(1)  # (B, 1)
    present = places[:_MAX_CLUSTERS] < clusters  # (B, clusters)

    decay = streams.uniform(_MAX_CLUSTERS) ** _POWER_EXPONENT
    shadowing = 10 ** (-_SHADOWING_DB / 10 * streams.normal(_MAX_CLUSTERS))
    last_ray = streams.integers(_MAX_RAYS, 1, 1)
    powers = ((decay * shadowing * present)[..., None] * (places <= last_ray)).flatten(1)  # (B, clusters x rays)
    powers = powers / powers.sum(1, keepdim=True)

    arrivals = _ray_frequencies(streams, rx, clusters, present, _ARRIVAL_SPREADS)
    departures = _ray_frequencies(streams, tx, clusters, present, _DEPARTURE_SPREADS)
    return _fading(streams, powers, arrivals, departures)


def _ray_frequencies(
    streams: Streams, array: Array, clusters: Tensor, present: Tensor, spreads: tuple[float, float]
) -> Tensor:
    azimuth_spread, zenith_spread = spreads
    azimuth = _ray_angles(streams, clusters, present, azimuth_spread)
    if len(array.shape) == 2:
        zenith = _ray_angles(streams, clusters, present, zenith_spread)
    else:
        zenith = torch.full_like(azimuth, math.pi / 2)
    return array.frequencies(azimuth, zenith)


def _ray_angles(streams: Streams, clusters: Tensor, present: Tensor, spread: float) -> Tensor:
    """Angles (B, clusters x rays), uniform over one ``spread`` about centres that are at least a spread apart."""
    width = math.radians(spread)
    # Each cluster takes one width of the circle, and the spare arc is shared out at random between them.
    shares = streams.uniform(_MAX_CLUSTERS)
    clusters_before = ((shares[:, None] < shares[..., None]) & present[:, None]).sum(2)
    spare_arc = 2 * math.pi - clusters.to(shares) * width
    rotation = streams.uniform(1, high=2 * math.pi)
    centres = shares * spare_arc + clusters_before.to(shares) * width + rotation
    offsets = width * streams.uniform(_MAX_CLUSTERS, _MAX_RAYS, low=-0.5, high=0.5)
    return (centres[..., None] + offsets).flatten(1)


def cdl(profile: Profile, streams: Streams, rx: Array, tx: Array) -> Paths:
    """Section 7.7.1 of TR 38.901, in the downlink, for elements of one polarisation. Rays have random phases."""
    like = streams.uniform(1)
    table = like.new_tensor(profile.clusters)
    offsets = like.new_tensor([sign * offset for offset in RAY_OFFSETS for sign in (1, -1)])
    spreads = like.new_tensor(profile.spreads).repeat(len(table), 1)
    powers = (10 ** (table[:, 1] / 10))[:, None].repeat(1, len(offsets))
    if profile.line_of_sight:
        spreads[0] = 0
        powers[0, 0] *= len(offsets)
        powers[0, 1:] = 0
    # Within a cluster, the four angles of the rays are coupled at random.
    shuffled = offsets[streams.permutations(len(table), 4, len(offsets))]
    angles = (table[:, 2:, None] + spreads[..., None] * shuffled).deg2rad().transpose(1, 2).flatten(2)
    tx_azimuth, rx_azimuth, tx_zenith, rx_zenith = angles.unbind(1)
    powers = (powers / powers.sum()).flatten().expand(len(streams), -1)
    gains = powers.sqrt() * phasor(streams.uniform(powers.shape[1], high=2 * math.pi))
    delays = table[:, 0].repeat_interleave(len(offsets)).expand(len(streams), -1)
    arrivals, departures = rx.frequencies(rx_azimuth, rx_zenith), tx.frequencies(tx_azimuth, tx_zenith)
    return Paths(gains, powers, arrivals, departures, delays, rays=len(offsets))


def low_rank(streams: Streams, rx: Array, tx: Array) -> Tensor:
    """Rank 3 with Gaussian factors, so with no array structure at all."""
    left = streams.complex_normal(rx.size, _LOW_RANK)
    right = streams.complex_normal(_LOW_RANK, tx.size)
    return left @ right / math.sqrt(_LOW_RANK)


def rayleigh(streams: Streams, rx: Array, tx: Array) -> Tensor:
    """Independent Gaussian entries."""
    return streams.complex_normal(rx.size, tx.size)


MODELS: dict[str, Callable[[Streams, Array, Array], Paths | Tensor]] = {
    model.__name__: model
    for model in (on_grid, off_grid, multipath, dominant, clustered, near_field, low_rank, rayleigh)
}
MODELS |= {name: partial(cdl, profile) for name, profile in PROFILES.items()}


def draw_channels(model: str, streams: Streams, n_rx: Any, n_tx: Any) -> Tensor:
    """One random channel for each stream: (B, Nr, Nt), with entries of unit mean power.

    Args:
        model: ``on_grid`` or ``off_grid`` (one Rayleigh path), ``multipath`` (four), ``dominant`` (one strong and five
            weak), ``clustered`` (28 GHz), ``near_field`` (three spherical waves), ``low_rank`` (rank 3),
            ``rayleigh``, or 3GPP TR 38.901's ``cdl_a``, ``cdl_b``, ``cdl_c``, ``cdl_d`` and ``cdl_e``.
        streams: The random streams of the B channels. They decide the device and the precision.
        n_rx: The receive array: a count, (rows, columns) or an ``Array``.
        n_tx: The transmit array, likewise.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Streams, draw_channels
        >>> draw_channels("multipath", Streams(0, torch.arange(5)), 4, (2, 8)).shape
        torch.Size([5, 4, 16])
    """
    if not isinstance(streams, Streams):
        raise InputError(f"streams is a {type(streams).__name__}. For B channels, give Streams(seed, torch.arange(B)).")
    rx = Array.of("n_rx", n_rx)
    tx = Array.of("n_tx", n_tx)
    drawn = choose("channel", model, MODELS)(streams, rx, tx)
    return drawn.channel(rx, tx) if isinstance(drawn, Paths) else drawn


def element_errors(streams: Streams, size: int, gain: float, phase: float) -> Tensor:
    """Each element's error (B, size): a gain within 1 +- ``gain``, and a phase within +- ``phase`` radians."""
    gains = streams.uniform(size, low=1 - gain, high=1 + gain)
    phases = streams.uniform(size, low=-phase, high=phase)
    return gains * phasor(phases)


def with_unit_power(channels: Tensor) -> Tensor:
    """Each channel scaled so that its entries have a mean power of exactly 1."""
    return channels * energy(channels).mean((-2, -1), keepdim=True).rsqrt()
