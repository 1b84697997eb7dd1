"""How M samples w^H H f are taken of a channel H (Nr, Nt): the measurement operator, in three structures.

A path is the outer product of two responses, without a conjugate. Its samples are ``paired(received(rx), sent(tx))``.
A first axis P is 1 if all members share the tensor, and otherwise B.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from kmtorch.core.tensors import energy, eye_like, scaled
from kmtorch.solvers.decompositions import eigh

_PIECE = 2**22  # Numbers.
_SMALL_MATRIX = 2**18  # Numbers.
_EXACT_UP_TO = 1024  # Entries. Chosen on simulated channels.


def through(vectors: Tensor, beams: Tensor) -> Tensor:
    """Each of the ``vectors`` (B, T, N) times each of the ``beams`` (P, M, N): (B, T, M)."""
    return vectors @ (beams[0] if len(beams) == 1 else beams).mT


@dataclass(frozen=True)
class Eigenbasis:
    """The ``values`` (P, M) of the samples' covariance, whose eigenvectors are a Kronecker product of ``factors``."""

    values: Tensor
    factors: tuple[Tensor, ...]

    def rotated(self, samples: Tensor, back: bool = False) -> Tensor:
        """``samples`` (B, M, K) in this basis, or with ``back`` out of it."""
        shape, before = samples.shape, 1
        for factor in self.factors:
            by_axis = samples.reshape(len(samples), before, factor.shape[1], -1)
            turn = (factor if back else factor.mH).to(samples.dtype)
            samples = through(by_axis.mT.flatten(1, 2), turn).unflatten(1, (before, -1)).mT
            before *= factor.shape[1]
        return samples.reshape(shape)


@dataclass(frozen=True)
class TwoWay:
    """Samples laid out as matrices, in which a path's are the outer product of two factors.

    Attributes:
        beams: Of the receiver and the transmitter (P, ., N), or None if the elements themselves are sampled.
        is_paired: Whether the matrices are pilots x subcarriers. If not, they are receiver x transmitter.
        samples: (B, rows, columns), which count where the ``mask`` (P, rows, columns) is 1.
    """

    beams: tuple[Tensor, Tensor] | None
    is_paired: bool
    samples: Tensor
    mask: Tensor

    @cached_property
    def margins(self) -> Tensor:
        """Weights (P, rows + columns) whose outer product stands in for the mask, where it only steers a search."""
        return torch.cat([self.mask.sum(2), self.mask.sum(1) / self.mask.sum((1, 2))[:, None]], 1)


class Sensing(ABC):
    """The measurement operator. A channel of unit mean power, with independent entries, gives samples of that power."""

    hears_evenly: ClassVar[bool] = False  # Whether paths from all directions give samples of the same energy.

    @abstractmethod
    def received(self, responses: Tensor) -> Tensor:
        """The receiver's factor of the samples of paths with these ``responses`` (B, T, Nr)."""

    @abstractmethod
    def sent(self, responses: Tensor) -> Tensor:
        """The transmitter's factor, for ``responses`` (B, T, Nt)."""

    def paired(self, received: Tensor, sent: Tensor) -> Tensor:
        """The samples (..., M), from the two factors."""
        return received * sent

    def gram(self, received: Tensor, sent: Tensor) -> Tensor:
        """The inner products (B, T, T) of the samples of T paths, from their factors."""
        return _inner(self.paired(received, sent))

    def overlaps(self, received: Tensor, sent: Tensor, samples: Tensor) -> Tensor:
        """Their inner products (B, T, K) with ``samples`` (B, M, K)."""
        return self.paired(received, sent).conj() @ samples

    def summed(self, received: Tensor, sent: Tensor, gains: Tensor) -> Tensor:
        """The samples (B, M, K) of those paths with these ``gains`` (B, T, K)."""
        return self.paired(received, sent).mT @ gains

    @abstractmethod
    def sampled(self, matrices: Tensor) -> Tensor:
        """The samples (P, C, M) of C ``matrices`` (C, Nr, Nt) that all members share."""

    def of_each(self, channels: Tensor) -> Tensor:
        """The samples (B, M, K) of each member's own ``channels`` (B, Nr, Nt, K)."""
        return self.sampled(channels.movedim(3, 1).flatten(0, 1))[0].unflatten(0, (len(channels), -1)).mT

    @abstractmethod
    def adjoint(self, samples: Tensor) -> Tensor:
        """From C sets of ``samples`` (B, C, M) to matrices (B, C, Nr, Nt)."""

    @abstractmethod
    def norms(self, rx_responses: Tensor, tx_responses: Tensor) -> Tensor:
        """The samples' energy (P, Gr, Gt) for each pair of responses, (P, Gr, Nr) and (P, Gt, Nt)."""

    @abstractmethod
    def eigenbasis(self, rx_covariance: Tensor, tx_covariance: Tensor) -> Eigenbasis:
        """For a channel whose covariance is the product of these two, (Nr, Nr) and (Nt, Nt)."""

    @abstractmethod
    def two_way(self, samples: Tensor) -> TwoWay | None:
        """The ``samples`` (B, M, K) in that layout, if they have one."""

    def flat(self, matrices: Tensor) -> Tensor:
        """From the layout of ``two_way`` back to samples (B, M, K)."""
        return matrices

    @abstractmethod
    def select(self, rows: Tensor) -> Self:
        """The operator of these members alone."""


@dataclass(frozen=True)
class Pairs(Sensing):
    """Each sample has its own two beams: w^H in ``rx_beams`` (P, M, Nr), and f in ``tx_beams`` (P, M, Nt)."""

    rx_beams: Tensor
    tx_beams: Tensor

    def received(self, responses: Tensor) -> Tensor:
        return through(responses, self.rx_beams)

    def sent(self, responses: Tensor) -> Tensor:
        return through(responses, self.tx_beams)

    def sampled(self, matrices: Tensor) -> Tensor:
        pieces = matrices.split(max(_PIECE // self.rx_beams[0].numel(), 1))
        return torch.cat([(each @ self.tx_beams[0].mT * self.rx_beams[0].mT).sum(1) for each in pieces])[None]

    @property
    def _is_shared(self) -> bool:
        return len(self.rx_beams) == len(self.tx_beams) == 1

    @cached_property
    def _probes(self) -> Tensor | None:
        """The adjoint as a matrix (M, Nr Nt), if all members share it and it is small."""
        if not self._is_shared or self.rx_beams.numel() * self.tx_beams.shape[2] > _SMALL_MATRIX:
            return None
        return (self.rx_beams[0, :, :, None] * self.tx_beams[0, :, None]).flatten(1).conj().resolve_conj()

    def adjoint(self, samples: Tensor) -> Tensor:
        if self._probes is not None:
            return (samples.flatten(0, 1) @ self._probes).view(*samples.shape[:2], self.rx_beams.shape[2], -1)
        spread = self.rx_beams.mH[:, None] * samples[:, :, None]
        return through(spread.flatten(1, 2), self.tx_beams.mH).unflatten(1, spread.shape[1:3])

    def norms(self, rx_responses: Tensor, tx_responses: Tensor) -> Tensor:
        return energy(self.received(rx_responses)) @ energy(self.sent(tx_responses)).mT

    def eigenbasis(self, rx_covariance: Tensor, tx_covariance: Tensor) -> Eigenbasis:
        values, vectors = eigh(_gram(self.rx_beams, rx_covariance) * _gram(self.tx_beams, tx_covariance))
        return Eigenbasis(values.clamp_min(0), (vectors,))

    def two_way(self, samples: Tensor) -> TwoWay | None:
        return TwoWay((self.rx_beams, self.tx_beams), True, samples, torch.ones_like(samples[:1].real))

    def select(self, rows: Tensor) -> Self:
        if self._is_shared:
            return self
        return type(self)(*(beams if len(beams) == 1 else beams[rows] for beams in (self.rx_beams, self.tx_beams)))


@dataclass(frozen=True)
class Grid(Pairs):
    """Y = W^H H F: each of the ``rx_beams`` (1, Mr, Nr) with each of the ``tx_beams`` (1, Mt, Nt), row by row."""

    def paired(self, received: Tensor, sent: Tensor) -> Tensor:
        return (received[..., None] * sent[..., None, :]).flatten(-2)

    def gram(self, received: Tensor, sent: Tensor) -> Tensor:
        return _inner(received) * _inner(sent)

    def overlaps(self, received: Tensor, sent: Tensor, samples: Tensor) -> Tensor:
        return _between(received, sent, samples.mT.unflatten(2, (received.shape[2], -1)))

    def summed(self, received: Tensor, sent: Tensor, gains: Tensor) -> Tensor:
        return _outer_sums(received, sent, gains).flatten(2).mT

    def sampled(self, matrices: Tensor) -> Tensor:
        return (self.rx_beams[0] @ matrices @ self.tx_beams[0].mT).flatten(1)[None]

    def adjoint(self, samples: Tensor) -> Tensor:
        return self.rx_beams[0].mH @ samples.unflatten(2, (self.rx_beams.shape[1], -1)) @ self.tx_beams[0].conj()

    def norms(self, rx_responses: Tensor, tx_responses: Tensor) -> Tensor:
        return energy(self.received(rx_responses), 2)[..., None] * energy(self.sent(tx_responses), 2)[:, None]

    def eigenbasis(self, rx_covariance: Tensor, tx_covariance: Tensor) -> Eigenbasis:
        rx_values, rx_vectors = eigh(_gram(self.rx_beams, rx_covariance))
        tx_values, tx_vectors = eigh(_gram(self.tx_beams, tx_covariance))
        return Eigenbasis(self.paired(rx_values.clamp_min(0), tx_values.clamp_min(0)), (rx_vectors, tx_vectors))

    def two_way(self, samples: Tensor) -> TwoWay | None:
        if samples.shape[2] > 1:
            return None
        matrices = samples.reshape(len(samples), self.rx_beams.shape[1], -1)
        return TwoWay((self.rx_beams, self.tx_beams), False, matrices, torch.ones_like(matrices[:1].real))

    def flat(self, matrices: Tensor) -> Tensor:
        return matrices.flatten(1)[..., None]


def _inner(rows: Tensor) -> Tensor:
    return rows.conj() @ rows.mT


def _between(left: Tensor, right: Tensor, matrices: Tensor) -> Tensor:
    """The inner products (B, T, K) of ``matrices`` (B, K, ., .) with outer products of two sets of rows (B, T, .)."""
    return ((matrices @ right.mH[:, None]) * left.mH[:, None]).sum(2).mT


def _outer_sums(left: Tensor, right: Tensor, gains: Tensor) -> Tensor:
    """The adjoint of ``_between``."""
    return (left.mT[:, None] * gains.mT[:, :, None]) @ right[:, None]


def _gram(beams: Tensor, covariance: Tensor) -> Tensor:
    beams = beams.to(torch.complex128)
    return beams @ covariance.to(torch.complex128) @ beams.mH


@dataclass(frozen=True)
class Entries(Sensing):
    """Each sample is the entry at one of the ``places`` (B, M) of the flat matrix of this ``shape``.

    A member with fewer samples than the others is filled up with places whose ``weights`` (B, M) are 0.
    """

    places: Tensor
    weights: Tensor
    shape: tuple[int, int]

    hears_evenly: ClassVar[bool] = True

    @classmethod
    def of(cls, mask: Tensor) -> Self:
        """The entries at which ``mask`` (B, Nr, Nt) is 1."""
        count = int(mask.sum((1, 2)).max())
        weights, places = mask.flatten(1).sort(descending=True, stable=True)
        return cls(places[:, :count], weights[:, :count], (mask.shape[1], mask.shape[2]))

    def taken(self, matrices: Tensor) -> Tensor:
        """The samples (B, M) of ``matrices`` (B, Nr, Nt)."""
        return matrices.flatten(1).gather(1, self.places) * self.weights

    @property
    def _is_small(self) -> bool:
        return self.shape[0] * self.shape[1] <= _EXACT_UP_TO

    @cached_property
    def _mask(self) -> Tensor:
        return self.adjoint(self.weights[:, None])[:, 0]

    def received(self, responses: Tensor) -> Tensor:
        return responses

    def sent(self, responses: Tensor) -> Tensor:
        return responses

    def paired(self, received: Tensor, sent: Tensor) -> Tensor:
        rows, columns = self.places[:, None] // self.shape[1], self.places[:, None] % self.shape[1]
        return received.take_along_dim(rows, 2) * sent.take_along_dim(columns, 2) * self.weights[:, None]

    def gram(self, received: Tensor, sent: Tensor) -> Tensor:
        """On a large matrix, the mask is taken to be the product of its margins. That only steers a search."""
        if self._is_small:
            return super().gram(received, sent)
        rows, columns = self._mask.sum(2), self._mask.sum(1) / self.weights.sum(1, keepdim=True)
        return _inner(scaled(received, rows.sqrt()[:, None])) * _inner(scaled(sent, columns.sqrt()[:, None]))

    def overlaps(self, received: Tensor, sent: Tensor, samples: Tensor) -> Tensor:
        return _between(received, sent, self.adjoint(samples.mT))

    def summed(self, received: Tensor, sent: Tensor, gains: Tensor) -> Tensor:
        return self.taken(_outer_sums(received, sent, gains)[:, 0])[..., None]

    def sampled(self, matrices: Tensor) -> Tensor:
        return scaled(matrices.flatten(1)[:, self.places].transpose(0, 1), self.weights[:, None])

    def of_each(self, channels: Tensor) -> Tensor:
        return self.taken(channels[..., 0])[..., None]

    def adjoint(self, samples: Tensor) -> Tensor:
        flat = samples.new_zeros(*samples.shape[:2], self.shape[0] * self.shape[1])
        flat.scatter_(2, self.places[:, None].expand_as(samples), samples * self.weights[:, None])
        return flat.unflatten(2, self.shape)

    def norms(self, rx_responses: Tensor, tx_responses: Tensor) -> Tensor:
        return energy(rx_responses) @ self._mask @ energy(tx_responses).mT

    def eigenbasis(self, rx_covariance: Tensor, tx_covariance: Tensor) -> Eigenbasis:
        """The samples are taken to be uncorrelated, as they are between lines and planes."""
        return Eigenbasis(self.weights.double(), ())

    def two_way(self, samples: Tensor) -> TwoWay | None:
        if self._is_small:
            return self.as_pairs(samples).two_way(samples)
        return TwoWay(None, False, self.adjoint(samples.mT)[:, 0], self._mask)

    def flat(self, matrices: Tensor) -> Tensor:
        return matrices if self._is_small else self.taken(matrices)[..., None]

    def select(self, rows: Tensor) -> Self:
        return type(self)(self.places[rows], self.weights[rows], self.shape)

    def as_pairs(self, like: Tensor) -> Pairs:
        """Each sample as a probe by one element on each side."""
        rx_elements, tx_elements = (eye_like(like.new_empty(size, size)) for size in self.shape)
        rows, columns = self.places // self.shape[1], self.places % self.shape[1]
        return Pairs(rx_elements[rows] * self.weights[..., None], tx_elements[columns])
