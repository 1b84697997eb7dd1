"""A mixture of zero-mean Gaussians, each of low rank above a white floor.

This is the mixture of probabilistic principal components of Tipping and Bishop. A channel's subcarriers are first
turned into T taps. A component divides those into J independent blocks: one in all, or one for each tap.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from kmtorch.core.tensors import energy, scaled
from kmtorch.solvers.decompositions import eigh, qr

# Channels are learned as if heard through noise of this variance, so that no fit is rewarded for what no pilot could
# see. Chosen on DeepMIMO's rays.
BLUR = 0.02


@dataclass(frozen=True)
class Mixture:
    """C components, for channels of unit mean power.

    Attributes:
        shares: Each one's probability (C,).
        directions: Orthonormal rows (C, J, R, T / J * Nr * Nt).
        powers: The variance (C, J, R) along each of them, above the floor.
        floors: The variance (C,) that every entry has beside those.
    """

    shares: Tensor
    directions: Tensor
    powers: Tensor
    floors: Tensor

    def __len__(self) -> int:
        return len(self.shares)

    def to(self, like: Tensor) -> Self:
        """On the device and in the precision of ``like``."""
        real = like.real
        directions = self.directions.to(like.device, real.dtype.to_complex())
        return type(self)(self.shares.to(real), directions, self.powers.to(real), self.floors.to(real))

    def select(self, components: Tensor | slice) -> Self:
        return type(self)(*(each[components] for each in vars(self).values()))

    def factors(self) -> Tensor:
        """The directions, each at the square root of its power."""
        return scaled(self.directions, self.powers.sqrt()[..., None])

    def coordinates(self, taps: Tensor) -> Tensor:
        """Of the channels ``taps`` (B, T * Nr * Nt) along the directions: (B, C, J, R)."""
        count, blocks, rank, _ = self.directions.shape
        rows = self.directions.transpose(0, 1).flatten(1, 2)
        products = taps.unflatten(1, (blocks, -1)).transpose(0, 1).conj() @ rows.mT
        return products.view(blocks, len(taps), count, rank).permute(1, 2, 0, 3).conj()

    def log_joint(self, coordinates: Tensor, entries: int) -> Tensor:
        """Of each component and each channel (B, C), which has so many ``entries``. Independent entries score 0."""
        floors = self.floors + BLUR
        gains = self.powers / floors[:, None, None]
        explained = ((energy(coordinates) + BLUR) * (gains / (1 + gains))).sum((2, 3))
        misfit = (entries * (1 + BLUR) - explained) / floors
        return self.shares.log() - gains.log1p().sum((1, 2)) - entries * (floors.log() - 1) - misfit


def principal(products: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """A covariance's leading eigenvectors (C, R, n) and values (C, R), from its ``products`` with ``directions``.

    This is Nystroem's approximation. Repeating it is a subspace iteration.
    """
    core = (directions.conj() @ products.mT).to(torch.complex128)
    values, vectors = eigh((core + core.mH) / 2)
    roots = values.maximum(1e-5 * values[:, -1:]).clamp_min(1e-20).rsqrt()
    factors = scaled(vectors, roots[:, None]).mT.to(products.dtype) @ products
    basis, triangle = qr(factors.mT)
    values, vectors = eigh((triangle @ triangle.mH).to(torch.complex128))
    return (basis @ vectors.to(basis.dtype)).mT.flip(1), values.clamp_min(0).flip(1).to(products.real.dtype)
