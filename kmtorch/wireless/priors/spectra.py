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
    """For each of B members, a covariance (N, N) of unit mean power at first, made of the ``atoms`` (G, N).

    Attributes:
        powers: (B, G), of the atoms.
        determined: (B, G), how many independent samples the last update had of each atom, in effect.
    """

    def __init__(self, atoms: Tensor, batch: int) -> None:
        self.atoms = atoms.resolve_conj()
        self._mean = self.atoms.T @ self.atoms.conj() / len(atoms)
        self.powers = self._mean.real.new_full((batch, len(atoms)), (1 - _FIRST_DIFFUSE) / len(atoms))
        self.determined = torch.zeros_like(self.powers)
        self._diffuse = self.powers.new_full((batch, 1, 1), _FIRST_DIFFUSE)
        self._white = self.powers.new_full((batch, 1, 1), _FIRST_WHITE)

    def scale(self, factor: Tensor) -> None:
        """Multiply each member's covariance by its ``factor`` (B,)."""
        factor = factor.to(self.powers)[:, None]
        self.powers = self.powers * factor
        self._diffuse = self._diffuse * factor[..., None]
        self._white = self._white * factor[..., None]

    def _parts(self, beams: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The atoms, the diffuse covariance and the white one, as the ``beams`` (P, M, N) see them."""
        if beams is None:
            return self.atoms, self._mean, eye_like(self._mean)
        atoms = self.atoms @ beams.mT
        return atoms, atoms.mT @ atoms.conj() / len(self.atoms), beams @ beams.mH

    def covariance(self, beams: Tensor | None = None) -> Tensor:
        """(B, N, N), or (B, M, M) as the ``beams`` (P, M, N) see it."""
        if beams is not None and beams.shape[1] >= beams.shape[2]:
            return beams @ self.covariance() @ beams.mH
        atoms, mean, identity = self._parts(beams)
        return (atoms.mT * self.powers[:, None]) @ atoms.conj() + self._diffuse * mean + self._white * identity

    def learn(self, achieved: Tensor, expected: Tensor, rate: float, beams: Tensor | None = None) -> None:
        """The likelihood's gradient by ``covariance(beams)`` is ``achieved`` - ``expected``."""
        if beams is not None and beams.shape[1] >= beams.shape[2]:
            return self.learn(beams.mH @ achieved @ beams, beams.mH @ expected @ beams, rate)
        atoms, mean, identity = self._parts(beams)
        both = torch.stack([achieved, expected])
        of_atoms = ((atoms.conj() @ both) * atoms).sum(3).real
        of_diffuse = (both * mean.mT).sum((2, 3), keepdim=True).real
        of_white = (both * identity.mT).sum((2, 3), keepdim=True).real
        self.determined = self.powers * of_atoms[1]
        self.powers = self.powers * ratio(of_atoms[0], of_atoms[1], rate)
        total = self.powers.sum(1)[:, None, None]
        self._diffuse = (self._diffuse * ratio(of_diffuse[0], of_diffuse[1], rate)).maximum(_LEAST_DIFFUSE * total)
        self._white = (self._white * ratio(of_white[0], of_white[1], rate)).maximum(_LEAST_WHITE * total)
        return None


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
        self._rx_gram, self._tx_gram = self.rx.covariance(self.rx_beams), self.tx.covariance(self.tx_beams)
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
            spectrum.learn(achieved * other, expected * other, rate, beams)
        self.refresh()

    def noise_ratio(self, achieved: Tensor, expected: Tensor, rate: float) -> Tensor:
        """The factor (B,) for the noise's variance, from the arguments of ``learn``."""
        traces = [(each.diagonal(dim1=1, dim2=2).real * self.weights).sum(1) for each in (achieved, expected)]
        return ratio(traces[0], traces[1], rate)

    def channel(self, coefficients: Tensor) -> Tensor:
        """The posterior mean (B, Nr, Nt, K), from the precision times the samples (B, M, K)."""
        left = self.rx.covariance() @ self.rx_beams.mH * self._scale
        right = self.tx_beams.conj() @ self.tx.covariance().conj()
        return ((left[:, None] * coefficients.mT[:, :, None]) @ right[:, None]).permute(0, 2, 3, 1)
