"""The posterior under learned spectra of arrival, of departure and of delay.

The samples form an array with up to three axes. Their covariance is a Kronecker product of one matrix for each axis,
plus the noise, so it is diagonal in the product of those matrices' eigenbases.
"""

from dataclasses import dataclass
from functools import reduce
from operator import mul

import torch
from torch import Tensor

from kmtorch.core.tensors import energy, eye_like, scaled
from kmtorch.solvers.decompositions import eigh
from kmtorch.wireless.priors.observed import Observed, Posterior
from kmtorch.wireless.priors.sensing import Entries, Grid, Pairs
from kmtorch.wireless.priors.spectra import Spectrum, ratio

# Chosen on CDL-C and the Talon's responses.
ROUNDS = 12
_RATE = 0.7
_DELAY_RATE = 0.5
_FIRST_NOISE = 0.1
_LEAST_FIRST_POWER = 0.02
# What the learning is charged, since the likelihood at learned powers overstates the evidence. Chosen on the channels
# of experiments/hard_channels.py, with another seed.
_COST_ON_ONE_SUBCARRIER = (14, 1.2)  # In nats: once, and for each atom.
_COST_IN_A_BAND = (0, 2.3)
_HALF_COST_AT = 0.5  # An atom with so many samples of its own is charged half.


@dataclass(frozen=True)
class _Factor:
    """A ``spectrum``, the ``beams`` (P, M, N) through which it is sampled if any, and its ``rate`` of learning."""

    spectrum: Spectrum
    beams: Tensor | None
    rate: float

    def squared(self) -> Tensor:
        """The samples' covariance if the spectrum's were squared."""
        half = self.spectrum.covariance() if self.beams is None else self.beams @ self.spectrum.covariance()
        return half @ half.mH


@dataclass(frozen=True)
class _Solved:
    """The samples' covariance C, solved.

    Attributes:
        coefficients: C^-1 times the samples.
        achieved: For each axis, a matrix. Less the ``expected`` one, it is the likelihood's gradient by that axis's.
        trace: (B,), of C^-1.
        log_determinant: (B,), of C.
    """

    coefficients: Tensor
    achieved: list[Tensor]
    expected: list[Tensor]
    trace: Tensor
    log_determinant: Tensor


def learned_spectra(observed: Observed, rounds: int = ROUNDS, directions: bool = True) -> Posterior:
    """Sparse Bayesian learning. All subcarriers share the directions, and all pilots the delays.

    Without ``directions``, paths come from anywhere, and only the power delay profile is learned.
    """
    samples = observed.samples.to(torch.complex128)
    factors = _factors(observed, samples)
    axes = [factors[:1], factors[1:2]] if isinstance(observed.sensing, Grid) else [factors[:2]]
    axes += [[delays] for delays in factors[2:]]
    sizes = [len(first.spectrum.atoms.T) if first.beams is None else first.beams.shape[1] for first, *_ in axes]
    samples = samples.reshape(-1, *sizes)
    unused = samples[0].numel() - observed.count

    least = observed.noise_var.to(samples.real.dtype)
    noise = least if observed.noise_is_known else least.clamp_min(_FIRST_NOISE)
    factors[0].spectrum.scale((1 - least).clamp_min(_LEAST_FIRST_POWER))
    for index in range(rounds + 1):
        grams = [[factor.spectrum.covariance(factor.beams) for factor in axis] for axis in axes]
        solved = _solved([reduce(mul, each) for each in grams], samples, noise)
        if index == rounds:
            break
        for axis, own, achieved, expected in zip(axes, grams, solved.achieved, solved.expected, strict=True):
            if directions or axis is axes[-1]:
                _learn(axis, own, achieved, expected)
        if not observed.noise_is_known:
            fall = ratio(energy(solved.coefficients.flatten(1), 1), solved.trace - unused / noise, 1)
            noise = (noise * fall).maximum(least)

    misfit = (samples.conj() * solved.coefficients).real.flatten(1).sum(1)
    determined = torch.cat([factor.spectrum.determined for factor in factors], 1)
    once, per_atom = _COST_IN_A_BAND if len(factors) > 2 else _COST_ON_ONE_SUBCARRIER
    cost = once + per_atom * (determined / (determined + _HALF_COST_AT)).sum(1)
    evidence = unused * noise.log() - solved.log_determinant - misfit - cost
    freedom = samples[0].numel() - noise * solved.trace
    covariances = [factor.spectrum.covariance() for factor in factors]
    coefficients = solved.coefficients.reshape(observed.samples.shape)
    if len(factors) > 2:
        coefficients = coefficients @ covariances[2].mT
    channel = observed.spread(coefficients, covariances[0], covariances[1])
    variance = _variance(axes, grams, covariances, noise) / channel[0].numel()
    return Posterior(channel, evidence.double(), variance.double(), noise.double(), freedom.double())


def _factors(observed: Observed, like: Tensor) -> list[_Factor]:
    """Of the receiver, the transmitter and, if there are several subcarriers, the delays."""
    sensing = observed.sensing.as_pairs(like) if isinstance(observed.sensing, Entries) else observed.sensing
    assert isinstance(sensing, Pairs)
    factors = [
        _Factor(Spectrum(observed.rx.atoms(like), len(like)), sensing.rx_beams.to(like.dtype), _RATE),
        _Factor(Spectrum(observed.tx.atoms(like).conj(), len(like)), sensing.tx_beams.to(like.dtype), _RATE),
    ]
    if like.shape[2] > 1:
        tones = observed.band.tones(observed.band.delays()).to(like.dtype)
        factors.append(_Factor(Spectrum(tones, len(like)), None, _DELAY_RATE))
    return factors


def _learn(axis: list[_Factor], grams: list[Tensor], achieved: Tensor, expected: Tensor) -> None:
    """An axis with two factors has the product of their ``grams``, entry by entry."""
    if len(axis) == 1:
        axis[0].spectrum.learn(achieved, expected, axis[0].rate, axis[0].beams)
        return
    for factor, other in zip(axis, reversed(grams), strict=True):
        factor.spectrum.learn(achieved * other.conj(), expected * other.conj(), factor.rate, factor.beams)


def _solved(grams: list[Tensor], samples: Tensor, noise: Tensor) -> _Solved:
    if len(grams) == 1:
        return _solved_by_cholesky(grams[0], samples, noise)
    values, vectors = zip(*map(eigh, grams), strict=True)
    along = [_along(axis, each.clamp_min(0), len(grams)) for axis, each in enumerate(values)]
    inverse = 1 / (reduce(mul, along) + _along(0, noise[:, None], len(grams)))
    whitened = scaled(_rotated(samples, [each.mH for each in vectors]), inverse)
    achieved, expected = [], []
    for axis, basis in enumerate(vectors):
        others = reduce(mul, along[:axis] + along[axis + 1 :])
        half = basis @ _rows(scaled(whitened, others.sqrt()), axis)
        achieved.append(half @ half.mH)
        expected.append(scaled(basis, _rows(inverse * others, axis).sum(2)[:, None]) @ basis.mH)
    flat = inverse.flatten(1)
    return _Solved(_rotated(whitened, list(vectors)), achieved, expected, flat.sum(1), -flat.log().sum(1))


def _solved_by_cholesky(gram: Tensor, samples: Tensor, noise: Tensor) -> _Solved:
    factor = torch.linalg.cholesky_ex(gram + noise[:, None, None] * eye_like(gram)).L
    half = torch.linalg.solve_triangular(factor, eye_like(factor), upper=False)
    precision = half.mH @ half
    coefficients = precision @ samples[..., None]
    log_determinant = 2 * factor.diagonal(dim1=1, dim2=2).real.log().sum(1)
    trace = precision.diagonal(dim1=1, dim2=2).real.sum(1)
    return _Solved(coefficients[..., 0], [coefficients @ coefficients.mH], [precision], trace, log_determinant)


def _along(axis: int, values: Tensor, axes: int) -> Tensor:
    """``values`` (B, n), laid along one of so many axes."""
    return values.view(len(values), *(-1 if each == axis else 1 for each in range(axes)))


def _rows(array: Tensor, axis: int) -> Tensor:
    """As matrices (B, n, rest), with a row for each place on that axis."""
    return array.movedim(axis + 1, 1).flatten(2)


def _rotated(array: Tensor, matrices: list[Tensor]) -> Tensor:
    """With one of the ``matrices`` applied along each axis."""
    for matrix in matrices:
        array = (array.flatten(2).mT @ matrix.mT).view(len(array), *array.shape[2:], -1)
    return array


def _variance(axes: list[list[_Factor]], grams: list[list[Tensor]], covariances: list[Tensor], noise: Tensor) -> Tensor:
    """The trace (B,) of the posterior covariance: the prior's, less what each eigenvector of the samples' tells."""
    before = reduce(mul, [each.diagonal(dim1=1, dim2=2).real.sum(1) for each in covariances])
    powers, told = [], []
    for place, (axis, own) in enumerate(zip(axes, grams, strict=True)):
        values, vectors = eigh(reduce(mul, own))
        squared = reduce(mul, [factor.squared() for factor in axis])
        powers.append(_along(place, values.clamp_min(0), len(axes)))
        told.append(_along(place, (vectors.conj() * (squared @ vectors)).real.sum(1), len(axes)))
    explained = reduce(mul, told) / (reduce(mul, powers) + _along(0, noise[:, None], len(axes)))
    return (before - explained.flatten(1).sum(1)).clamp_min(0)
