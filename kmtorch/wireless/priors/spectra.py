"""A Gaussian prior on a channel whose angular power spectra are learned from the samples themselves.

The covariance of H is a product of one for each array. Each is a sum of that array's responses with unknown powers,
plus a diffuse part like the array's mean covariance, plus a white part for what the array's description misses. The
powers rise and fall to make the samples likelier, by MacKay's updates for sparse Bayesian learning. It needs no more of
an array than a list of responses, and works on M x M matrices for M samples, in double precision.
"""

import torch
from torch import Tensor

from kmtorch.core.tensors import energy, eye_like
from kmtorch.wireless.arrays import Array

MAX_SAMPLES = 4096
WORKING_SQUARES = 16 * 10  # The bytes that a member holds for each entry of its M x M matrices.

# Chosen on channels of the Talon's measured responses, and on CDL-C.
_FIRST_DIFFUSE = 0.3
_FIRST_WHITE = 0.01
_LEAST_DIFFUSE = 0.003  # As a share of the atoms' power.
_LEAST_WHITE = 1e-6
_LARGEST_STEP = 20  # The most by which a ratio counts, either way.
_TINY = 1e-30


def ratio(achieved: Tensor, expected: Tensor, rate: float) -> Tensor:
    """The factor for a variance whose part of the samples has the ``achieved`` energy, and not the ``expected``."""
    share = achieved.clamp_min(_TINY) / expected.clamp_min(_TINY)
    return share.clamp(1 / _LARGEST_STEP, _LARGEST_STEP) ** rate


class Spectrum:
    """For each of B members, a covariance (N, N) of unit mean power at first, made of the ``atoms`` (G, N)."""

    def __init__(self, atoms: Tensor, batch: int) -> None:
        self.atoms = atoms.to(torch.complex128).resolve_conj()
        self._mean = self.atoms.T @ self.atoms.conj() / len(atoms)
        self.powers = self._mean.real.new_full((batch, len(atoms)), (1 - _FIRST_DIFFUSE) / len(atoms))
        self._diffuse = self.powers.new_full((batch, 1, 1), _FIRST_DIFFUSE)
        self._white = self.powers.new_full((batch, 1, 1), _FIRST_WHITE)

    def covariance(self) -> Tensor:
        of_atoms = (self.atoms.T * self.powers[:, None]) @ self.atoms.conj()
        return of_atoms + self._diffuse * self._mean + self._white * eye_like(self._mean)

    def learn(self, achieved: Tensor, expected: Tensor, rate: float) -> None:
        """The likelihood's gradient by the covariance is ``achieved`` - ``expected``, each (B, N, N)."""
        both = torch.stack([achieved, expected])
        of_atoms = ((self.atoms.conj() @ both) * self.atoms).sum(3).real
        of_diffuse = (both * self._mean.T).sum((2, 3), keepdim=True).real
        of_white = both.diagonal(dim1=2, dim2=3).sum(2).real[..., None, None]
        self.powers = self.powers * ratio(of_atoms[0], of_atoms[1], rate)
        total = self.powers.sum(1)[:, None, None]
        self._diffuse = (self._diffuse * ratio(of_diffuse[0], of_diffuse[1], rate)).maximum(_LEAST_DIFFUSE * total)
        self._white = (self._white * ratio(of_white[0], of_white[1], rate)).maximum(_LEAST_WHITE * total)


class ChannelPrior:
    """The prior for samples w^H H f through ``precoders`` (P, M, Nt) and ``combiners`` (P, M, Nr), with P 1 or B.

    Samples of unit mean power suit its start. Those whose ``weights`` (B, M) are 0 do not count.
    """

    def __init__(self, precoders: Tensor, combiners: Tensor, weights: Tensor, rx: Array, tx: Array) -> None:
        self.weights = weights.double()
        beams = [each.to(torch.complex128).resolve_conj() for each in (combiners.conj(), precoders)]
        sizes = [(energy(each).sum(2) * self.weights).sum(1) / self.weights.sum(1).clamp_min(1) for each in beams]
        self._scale = (sizes[0] * sizes[1]).clamp_min(_TINY).rsqrt()[:, None, None]
        self.rx_beams = beams[0] * (self._scale * self.weights[..., None])
        self.tx_beams = beams[1]
        self.rx = Spectrum(rx.atoms(self.weights), len(weights))
        self.tx = Spectrum(tx.atoms(self.weights).conj(), len(weights))
        self.refresh()

    def refresh(self) -> None:
        """Work out ``gram`` (B, M, M), the covariance of the samples without their noise."""
        self._rx_covariance, self._tx_covariance = self.rx.covariance(), self.tx.covariance()
        self._rx_gram = self.rx_beams @ self._rx_covariance @ self.rx_beams.mH
        self._tx_gram = self.tx_beams @ self._tx_covariance @ self.tx_beams.mH
        self.gram = self._rx_gram * self._tx_gram

    def precision(self, noise_var: Tensor) -> Tensor:
        """The inverse (B, M, M) of the samples' covariance, with noise of ``noise_var`` (B,)."""
        factor = torch.linalg.cholesky_ex(self.gram + noise_var[:, None, None] * eye_like(self.gram)).L
        half = torch.linalg.solve_triangular(factor, eye_like(factor), upper=False)
        return half.mH @ half

    def learn(self, achieved: Tensor, expected: Tensor, rate: float) -> None:
        """The likelihood's gradient by ``gram`` is ``achieved`` - ``expected``, each (B, M, M)."""
        sides = ((self.rx, self.rx_beams, self._tx_gram), (self.tx, self.tx_beams, self._rx_gram))
        for spectrum, beams, other_gram in sides:
            other = other_gram.conj()
            spectrum.learn(beams.mH @ (achieved * other) @ beams, beams.mH @ (expected * other) @ beams, rate)
        self.refresh()

    def noise_ratio(self, achieved: Tensor, expected: Tensor, rate: float) -> Tensor:
        """The factor (B,) for the noise's variance, from the arguments of ``learn``."""
        traces = [(each.diagonal(dim1=1, dim2=2).real * self.weights).sum(1) for each in (achieved, expected)]
        return ratio(traces[0], traces[1], rate)

    def channel(self, coefficients: Tensor) -> Tensor:
        """The posterior mean (B, Nr, Nt, K), from the precision times the samples (B, M, K)."""
        left = self._rx_covariance @ self.rx_beams.mH * self._scale
        right = self.tx_beams.conj() @ self._tx_covariance.conj()
        return ((left[:, None] * coefficients.mT[:, :, None]) @ right[:, None]).permute(0, 2, 3, 1)


def fit_samples(
    prior: ChannelPrior, samples: Tensor, noise_var: Tensor, learn_noise: bool, rounds: int = 12
) -> tuple[Tensor, Tensor]:
    """The channel (B, Nr, Nt) for complex ``samples`` (B, M) of unit mean power, and the noise's variance (B,).

    With ``learn_noise``, ``noise_var`` is only its least value.
    """
    samples = (samples * prior.weights)[..., None]
    least = noise_var.double()
    noise = least.clamp_min(0.1) if learn_noise else least
    for _ in range(rounds):
        precision = prior.precision(noise)
        coefficients = precision @ samples
        achieved = coefficients @ coefficients.mH
        if learn_noise:
            noise = (noise * prior.noise_ratio(achieved, precision, 1)).maximum(least)
        prior.learn(achieved, precision, 0.7)
    return prior.channel(prior.precision(noise) @ samples)[..., 0], noise
