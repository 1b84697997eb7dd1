"""Hybrid beamforming: a bank of phase shifters behind a few digital chains."""

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.randomness import generator_for, normal
from kmtorch.core.tensors import energy, eye_like, phasor
from kmtorch.solvers.decompositions import eigh
from kmtorch.solvers.dense import singular_triplets
from kmtorch.wireless.arrays import quantise_phases

# Guards against rounding and dependent columns. Chosen on simulated channels, as were the rounds of PE-AltMin.
_LEAST_EIGENVALUE = 1e-7  # Times the largest.
_RIDGE = 1e-4  # For analog beams of unit norm.
_DITHER = 1e-5  # Relative. Derived: above single precision's rounding, and its square above double precision's.

_START_SPREAD = 7  # Derived: normal phases with a deviation above 2 pi radians are as good as uniform.


def _inverse_root(gram: Tensor) -> Tensor:
    values, vectors = eigh(gram)
    floor = _LEAST_EIGENVALUE * values[:, -1:] + 1e-30
    inverse_roots = values.clamp_min(floor).rsqrt()
    return (vectors * inverse_roots[:, None]) @ vectors.mH


def nearest_unitary(matrix: Tensor) -> Tensor:
    """The nearest matrices (B, m, n) with orthonormal columns."""
    return matrix @ _inverse_root(matrix.mH @ matrix)


def pe_altmin(target: Tensor, chains: int, bits: int | None, rounds: int = 20) -> tuple[Tensor, Tensor]:
    """Analog (B, N, chains) and digital (B, chains, streams) matrices whose product is near ``target`` (B, N, streams).

    This is the phase-extraction method of Yu, Shen, Zhang and Letaief. The last digital step is by least squares.
    """
    batch, antennas, streams = target.shape
    check_integer("the number of RF chains", chains, streams, antennas)
    start = _START_SPREAD * normal(generator_for(0), antennas, chains, like=target.real)
    analog = phasor(start).expand(batch, -1, -1)
    for _ in range(rounds):
        digital = nearest_unitary(analog.mH @ target)
        analog = phasor((target @ digital.mH).angle())
    analog = quantise_phases(analog.mT, bits).mT
    gram = analog.mH @ analog
    digital = torch.linalg.solve_ex(gram + _RIDGE * eye_like(gram), analog.mH @ target).result
    return analog, digital


def _realised(target: Tensor, chains: int, bits: int | None) -> Tensor:
    analog, digital = pe_altmin(target, chains, bits)
    return analog @ digital


def _modes(estimate: Tensor, streams: int) -> tuple[Tensor, Tensor, Tensor]:
    """The leading singular triplets. Beyond the estimate's rank, the vectors are orthonormal and arbitrary."""
    precise = estimate.to(torch.complex128)
    scale = energy(precise).mean((1, 2), keepdim=True).sqrt().clamp_min(1e-20)
    dither = normal(generator_for(0), *estimate.shape[1:], like=precise.real)
    left, values, right = singular_triplets(precise + _DITHER * scale * dither, streams)
    return left.to(estimate.dtype), values.to(estimate.real.dtype), right.to(estimate.dtype)


def water_filled(gains: Tensor) -> Tensor:
    """The shares (B, K) of a unit power that maximise the sum of log(1 + share * gain), for falling ``gains``."""
    floors = 1 / gains.double().clamp_min(1e-30)
    floors = floors - floors[:, :1]
    levels = (1 + floors.cumsum(1)) / torch.ones_like(floors).cumsum(1)  # If the first k streams are used.
    return (levels.amin(1, keepdim=True) - floors).clamp_min(0).to(gains.dtype)


def spectral_efficiency(
    channel: Tensor,
    estimate: Tensor,
    snr: float,
    streams: int,
    chains: tuple[int, int],
    bits: int | None,
    water_filling: bool = False,
) -> Tensor:
    """The rate (B,) over ``channel`` with hybrid beams made for ``estimate``. ``chains`` is (receive, transmit).

    The streams have equal power, or with ``water_filling`` the powers that would be best on the estimate.
    """
    rx_chains, tx_chains = chains
    left, values, right = _modes(estimate, streams)
    combiner = nearest_unitary(_realised(left, rx_chains, bits))  # An orthonormal combiner leaves the noise white.
    precoder = nearest_unitary(_realised(right, tx_chains, bits))
    shares = water_filled(snr * values.square()) if water_filling else torch.full_like(values, 1 / streams)
    link = combiner.mH @ channel @ precoder * shares.sqrt()[:, None]
    stream_gains = eigh(link @ link.mH)[0].clamp_min(0)
    return (1 + snr * stream_gains).log2().sum(1)
