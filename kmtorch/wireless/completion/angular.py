"""The angular dictionary of a pair of arrays, applied by FFT. The Kronecker matrix is never formed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.wireless.arrays import Array


@dataclass(frozen=True)
class Dictionary:
    """Atom (p, q) is the outer product of the responses to the grid frequencies p and q, without a conjugate."""

    rx: Array
    tx: Array
    oversampling: int

    def __post_init__(self) -> None:
        check_integer("oversampling", self.oversampling, 1, 8)

    @property
    def sizes(self) -> list[int]:
        return [n * self.oversampling for n in (*self.rx.shape, *self.tx.shape)]

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = (side.size * self.oversampling ** len(side.shape) for side in (self.rx, self.tx))
        return rows, columns

    def analyse(self, matrix: Tensor) -> Tensor:
        """Each atom's inner product with ``matrix`` (B, Nr, Nt): (B, Gr, Gt)."""
        spectrum = matrix.reshape(len(matrix), *self.rx.shape, *self.tx.shape)
        return torch.fft.fftn(spectrum, self.sizes).reshape(len(matrix), *self.shape)

    def synthesise(self, weights: Tensor) -> Tensor:
        """The adjoint of ``analyse``."""
        whole = torch.fft.ifftn(weights.reshape(len(weights), *self.sizes), self.sizes, norm="forward")
        return whole[(slice(None), *map(slice, (*self.rx.shape, *self.tx.shape)))].reshape(
            -1, self.rx.size, self.tx.size
        )
