"""What every completion method is given."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, scaled
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.priors.mixtures import Learned

# Chosen on simulated channels.
_FEWEST_KEPT = 2  # Samples that a row and a column must keep, if any of theirs is to be held out.
_SHORT_LINE = 3
# Near either end, a blend would only fit the noise. Shares are stretched about 1/2, so that those reach 0 or 1.
_SHARE_STRETCH = 1.4
_SHARE_SHIFT = 0.2


@dataclass(frozen=True)
class Problem:
    """Noisy entries of B channels, as in (42).

    Attributes:
        samples: (B, Nr, Nt), of unit mean power where sampled, and zero elsewhere.
        mask: (B, Nr, Nt), real: one where there is a sample, and zero elsewhere.
        noise_var: (B,), on the scale of the samples.
        rx: The receive array.
        tx: The transmit array.
        seed: Decides which samples are held out.
        learned: The site's own prior, if there is one.
    """

    samples: Tensor
    mask: Tensor
    noise_var: Tensor
    rx: Array
    tx: Array
    seed: int
    learned: Learned | None = None

    @property
    def count(self) -> Tensor:
        """The number of samples (B,)."""
        return self.mask.sum((1, 2))

    @property
    def uniform(self) -> bool:
        """Whether both arrays are lines or planes."""
        return self.rx.uniform and self.tx.uniform

    @property
    def axes(self) -> tuple[int, ...]:
        """The number of elements along each axis of the receive array, and then of the transmit array."""
        return (*self.rx.shape, *self.tx.shape)

    def select(self, members: Tensor) -> "Problem":
        """The problem of these ``members`` alone."""
        own = {name: getattr(self, name)[members] for name in ("samples", "mask", "noise_var")}
        return replace(self, **own, learned=self.learned and self.learned.select(members))

    def split(self, share: float) -> tuple["Problem", "Problem"]:
        """A part to fit, and a random ``share`` held out. The last two samples of a row or column stay.

        A line too short to spare any is not protected: only an array model can complete such a matrix anyway.
        """
        draws = Streams.shared(self.seed, self.mask).uniform(*self.mask.shape[1:])
        drawn = self.mask * (draws < share)
        kept = self.mask - drawn
        column_can_spare = (kept.sum(1, keepdim=True) >= _FEWEST_KEPT) | (kept.shape[1] <= _SHORT_LINE)
        row_can_spare = (kept.sum(2, keepdim=True) >= _FEWEST_KEPT) | (kept.shape[2] <= _SHORT_LINE)
        held = drawn * column_can_spare * row_can_spare
        return self._within(self.mask - held), self._within(held)

    def _within(self, mask: Tensor) -> "Problem":
        return replace(self, samples=self.samples * mask, mask=mask)

    def laid_out(self, channel: Tensor) -> Tensor:
        """A copy of ``channel`` in the samples' memory order, which decides how sums over the two are rounded."""
        return torch.empty_like(self.samples).copy_(channel)

    def misfit(self, channel: Tensor) -> Tensor:
        """The mean squared error (B,) on the samples."""
        errors = energy(channel - self.samples) * self.mask
        return errors.sum((1, 2)) / self.count.clamp_min(1)

    def best_share(self, first: Tensor, second: Tensor) -> Tensor:
        """The weight (B,) of ``second`` in the blend of two estimates that fits these samples best."""
        apart = scaled(second - first, self.mask)
        overlap = (apart.conj() * (self.samples - first)).real.sum((1, 2))
        share = overlap / energy(apart, 1, 2).clamp_min(1e-30)
        return (_SHARE_STRETCH * share - _SHARE_SHIFT).clamp(0, 1)
