"""Hybrid beamforming: a bank of phase shifters behind a few digital chains."""

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.randomness import generator_for, normal
from kmtorch.core.tensors import energy, eye_like, phasor
from kmtorch.solvers.dense import eigh, singular_triplets
from kmtorch.wireless.arrays import quantise_phases


def _inverse_root(gram: Tensor) -> Tensor:
    values, vectors = eigh(gram)
    return vectors * values.clamp_min(1e-7 * values[:, -1:] + 1e-30).rsqrt()[:, None] @ vectors.mH


def nearest_unitary(matrix: Tensor) -> Tensor:
    """The nearest matrices (B, m, n) with orthonormal columns."""
    return matrix @ _inverse_root(matrix.mH @ matrix)


def pe_altmin(target: Tensor, chains: int, bits: int | None, rounds: int = 20) -> tuple[Tensor, Tensor]:
    """Analog (B, N, chains) and digital (B, chains, streams) matrices whose product is near ``target`` (B, N, streams).

    This is the phase-extraction method of Yu, Shen, Zhang and Letaief. The last digital step is by least squares.
    """
    check_integer("the number of RF chains", chains, target.shape[2], target.shape[1])
    analog = phasor(7 * normal(generator_for(0), target.shape[1], chains, like=target.real)).expand(len(target), -1, -1)
    for _ in range(rounds):
        analog = phasor((target @ nearest_unitary(analog.mH @ target).mH).angle())
    analog = quantise_phases(analog.mT, bits).mT
    gram = analog.mH @ analog
    return analog, torch.linalg.solve_ex(gram + 1e-4 * eye_like(gram), analog.mH @ target).result


def spectral_efficiency(
    channel: Tensor, estimate: Tensor, snr: float, streams: int, chains: tuple[int, int], bits: int | None
) -> Tensor:
    """The rate (B,) over ``channel`` with hybrid beams made for ``estimate``. ``chains`` is (receive, transmit)."""
    left, _, right = singular_triplets(estimate, streams)
    combiner, precoder = (
        torch.matmul(*pe_altmin(side, k, bits)) for side, k in zip((left, right), chains, strict=True)
    )
    link = nearest_unitary(combiner).mH @ channel @ precoder
    power = snr / energy(precoder, 1, 2).clamp_min(1e-30)
    return (1 + power[:, None] * eigh(link @ link.mH)[0].clamp_min(0)).log2().sum(1)
