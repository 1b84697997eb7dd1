"""What every completion method is given."""

from dataclasses import dataclass, replace

from torch import Tensor

from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, scaled
from kmtorch.wireless.arrays import Array


@dataclass(frozen=True)
class Problem:
    """``samples`` (B, Nr, Nt) of unit mean power, zero where the real ``mask`` is, with ``noise_var`` (B,)."""

    samples: Tensor
    mask: Tensor
    noise_var: Tensor
    rx: Array
    tx: Array
    seed: int

    def select(self, members: Tensor) -> "Problem":
        return replace(self, samples=self.samples[members], mask=self.mask[members], noise_var=self.noise_var[members])

    def split(self, share: float) -> tuple["Problem", "Problem"]:
        """A part to fit, and a random ``share`` held out. The last two samples of a row or column always stay."""
        draws = Streams(self.seed, self.mask.new_zeros(1).long()).uniform(*self.mask.shape[1:])
        held = self.mask * (draws < share)
        kept = self.mask - held
        held = held * (kept.sum(1, keepdim=True) >= 2) * (kept.sum(2, keepdim=True) >= 2)
        first, second = (replace(self, samples=self.samples * part, mask=part) for part in (self.mask - held, held))
        return first, second

    def misfit(self, channel: Tensor) -> Tensor:
        """The mean squared error (B,) on the samples."""
        return (energy(channel - self.samples) * self.mask).sum((1, 2)) / self.mask.sum((1, 2)).clamp_min(1)

    def best_share(self, first: Tensor, second: Tensor) -> Tensor:
        """The weight (B,) of ``second`` in the blend of two estimates that fits these samples best."""
        apart = scaled(second - first, self.mask)
        share = (apart.conj() * (self.samples - first)).real.sum((1, 2)) / energy(apart, 1, 2).clamp_min(1e-30)
        return (1.4 * share - 0.2).clamp(0, 1)  # Near either end, a blend would only fit the noise.
