"""What an estimator from complex samples is given, and what one prior makes of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from kmtorch.core import records
from kmtorch.core.tensors import energy, eye_like, per_member, scaled
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.priors.mixtures import Learned
from kmtorch.wireless.priors.sensing import Eigenbasis, Sensing, TwoWay

_MOST_DELAYS = 2048  # That are told apart. It bounds the grid for subcarriers of which two nearly coincide.


@dataclass(frozen=True)
class Band:
    """K subcarriers.

    Attributes:
        places: (K,), each one's distance from the middle, as a share of the band. A delay of 1 turns once over it.
        cells: How many delays their spacing can tell apart.
        stretch: (K,), each one's frequency over the carrier, if the beam squint is known.
    """

    places: Tensor
    cells: int
    stretch: Tensor | None = None

    @classmethod
    def of(cls, frequencies: Tensor, carrier: float | None = None) -> Self:
        """For distinct ``frequencies`` (K,) from the carrier."""
        if len(frequencies) == 1:
            return cls(torch.zeros_like(frequencies), 1)
        ordered = frequencies.sort().values
        spacing = ordered.diff().min()
        width = ordered[-1] - ordered[0] + spacing
        places = (frequencies - (ordered[0] + ordered[-1]) / 2) / width
        stretch = None if carrier is None else 1 + frequencies / carrier
        return cls(places, min(round(float(width / spacing)), _MOST_DELAYS), stretch)

    def delays(self) -> Tensor:
        """A grid (2 cells,) of all delays."""
        return torch.arange(2 * self.cells, dtype=self.places.dtype, device=self.places.device) / 2

    def tones(self, delays: Tensor) -> Tensor:
        """What ``delays`` (...) do to the subcarriers: (..., K)."""
        angles = -2 * torch.pi * delays[..., None] * self.places.to(delays.dtype)
        return torch.complex(angles.cos(), angles.sin())


@dataclass(frozen=True)
class Observed:
    """M samples on each of K subcarriers, of each of B channels.

    Attributes:
        samples: (B, M, K), of unit mean power.
        noise_var: (B,), on that scale.
        noise_is_known: If not, ``noise_var`` is only its least value.
        count: (B,), the samples that count, over all subcarriers.
        sensing: How they were taken.
        basis: The ``sensing``'s eigenbasis for paths from anywhere.
        rx: The receive array.
        tx: The transmit array.
        band: The subcarriers.
        learned: The site's own prior, if there is one.
    """

    samples: Tensor
    noise_var: Tensor
    noise_is_known: bool
    count: Tensor
    sensing: Sensing
    basis: Eigenbasis
    rx: Array
    tx: Array
    band: Band
    learned: Learned | None = None

    def select(self, rows: Tensor) -> Self:
        basis = self.basis if len(self.basis.values) == 1 else replace(self.basis, values=self.basis.values[rows])
        own = {name: getattr(self, name)[rows] for name in ("samples", "noise_var", "count")}
        learned = self.learned and self.learned.select(rows)
        return replace(self, **own, sensing=self.sensing.select(rows), basis=basis, learned=learned)

    @property
    def uniform(self) -> bool:
        """Whether both arrays are lines or planes."""
        return self.rx.uniform and self.tx.uniform

    @cached_property
    def energy(self) -> Tensor:
        """Of each member's samples: (B,)."""
        return energy(self.samples, 1, 2)

    @cached_property
    def layout(self) -> TwoWay | None:
        """The samples as matrices, for the CPU kernel."""
        return self.sensing.two_way(self.samples)

    def spread(self, coefficients: Tensor, rx_covariance: Tensor, tx_covariance: Tensor) -> Tensor:
        """The channel (B, Nr, Nt, K) that a prior with these covariances makes of ``coefficients`` (B, M, K)."""
        matrices = self.sensing.adjoint(coefficients.mT.to(self.samples.dtype))
        left, right = (each.to(matrices.dtype).unsqueeze(-3) for each in (rx_covariance, tx_covariance))
        return (left @ matrices @ right.mT).permute(0, 2, 3, 1)


def mean_covariances(rx: Array, tx: Array, like: Tensor) -> tuple[Tensor, Tensor]:
    """Of the two factors of a path from anywhere: (Nr, Nr) and (Nt, Nt)."""

    def mean(array: Array) -> Tensor:
        if array.uniform:
            return eye_like(like.new_empty(array.size, array.size))
        atoms = array.atoms(like)
        return atoms.T @ atoms.conj() / len(atoms)

    return mean(rx), mean(tx).conj()


@dataclass(frozen=True)
class Posterior:
    """What the samples say under one prior.

    Attributes:
        channel: The mean (B, Nr, Nt, K).
        evidence: (B,), the logarithm of the samples' probability, up to a constant that all priors share.
        variance: (B,), the expected squared error of an entry.
        noise_var: (B,), as given or as learned.
        freedom: (B,), the complex numbers that were fitted, in effect.
    """

    channel: Tensor
    evidence: Tensor
    variance: Tensor
    noise_var: Tensor
    freedom: Tensor

    def among(self, rows: Tensor, others: "Posterior") -> "Posterior":
        """This posterior of the members ``rows``, in a batch like ``others``, whose other members it rules out."""
        whole = {name: torch.zeros_like(value) for name, value in vars(others).items()}
        whole["evidence"] -= torch.inf
        return Posterior(**{name: value.index_copy_(0, rows, getattr(self, name)) for name, value in whole.items()})


def averaged(posteriors: list[Posterior], weights: Tensor) -> Posterior:
    """The mixture with these ``weights`` (B, posteriors). Its variance includes their disagreement."""
    # A prior with no weight may have failed, and must then not pass on its NaN.
    nothing = Posterior(**{name: torch.zeros_like(value) for name, value in vars(posteriors[0]).items()})
    parts = [
        (records.where(weight > 0, each, nothing), weight) for each, weight in zip(posteriors, weights.T, strict=True)
    ]

    def mean(name: str) -> Tensor:
        terms = [scaled(getattr(each, name), per_member(weight, getattr(each, name))) for each, weight in parts]
        return sum(terms[1:], terms[0])

    channel = mean("channel")
    apart = sum(weight * energy(each.channel - channel, 1, 2, 3) for each, weight in parts) / channel[0].numel()
    return Posterior(channel, mean("evidence"), mean("variance") + apart, mean("noise_var"), mean("freedom"))
