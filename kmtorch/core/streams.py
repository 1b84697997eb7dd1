"""One stream of random numbers for each member of a batch, drawn for all members at once.

A number is a hash (SplitMix64) of the seed, the member's id and its place in the stream. It therefore does not
depend on the member's neighbours, on the batch size or on the device.
"""

import math
import zlib

import torch
from torch import Tensor

from kmtorch.core.randomness import derived_seed

_GOLDEN, _FIRST, _SECOND = (n - 2**64 for n in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_BITS = 23


def _mixed(z: Tensor) -> Tensor:
    for shift, multiplier in ((30, _FIRST), (27, _SECOND), (31, 1)):
        z = (z >> shift).bitwise_and_(2 ** (64 - shift) - 1).bitwise_xor_(z).mul_(multiplier)
    return z


class Streams:
    """The streams of the members ``ids`` (B,). Each draw has a leading B, and is independent of earlier draws."""

    def __init__(self, seed: int, ids: Tensor, dtype: torch.dtype = torch.float32) -> None:
        self.seed, self.ids, self.dtype, self.device = seed, ids, dtype, ids.device
        self._keys, self._draws = _mixed(_mixed((ids + 1) * _GOLDEN) + derived_seed(seed)), 0

    @classmethod
    def shared(cls, seed: int, like: Tensor) -> "Streams":
        """One stream for all members to share, on the device and in the real precision of ``like``."""
        return cls(seed, like.new_zeros(1, dtype=torch.long), like.real.dtype)

    def __len__(self) -> int:
        return len(self.ids)

    def branch(self, name: str) -> "Streams":
        """Other streams for the same members. The same name always gives the same numbers."""
        return Streams(derived_seed(self.seed, zlib.crc32(name.encode())), self.ids, self.dtype)

    def _hashes(self, draw: int, places: Tensor) -> Tensor:
        return _mixed(_mixed(self._keys + draw)[:, None] + places * _GOLDEN)

    def _next(self, shape: tuple[int, ...]) -> Tensor:
        self._draws += 1
        return self._hashes(self._draws, torch.arange(1, math.prod(shape) + 1, device=self.device)).view(
            len(self), *shape
        )

    def _unit(self, hashes: Tensor) -> Tensor:
        return (hashes & (2**_BITS - 1)).to(self.dtype).add_(0.5).mul_(2.0**-_BITS)

    def _circular(self, hashes: Tensor) -> Tensor:
        radius, angle = self._unit(hashes).log_().neg_().sqrt_(), self._unit(hashes >> 32).mul_(2 * math.pi)
        return torch.complex(radius * angle.cos(), radius * angle.sin())

    def uniform(self, *shape: int, low: float = 0, high: float = 1) -> Tensor:
        return low + (high - low) * self._unit(self._next(shape))

    def integers(self, count: int, *shape: int) -> Tensor:
        """From 0 to ``count`` - 1."""
        return (self._next(shape) & (2**62 - 1)) % count

    def permutations(self, *shape: int) -> Tensor:
        """A random order along the last axis."""
        return self._next(shape).argsort(-1)

    def normal(self, *shape: int) -> Tensor:
        return self.complex_normal(*shape).real * math.sqrt(2)

    def complex_normal(self, *shape: int) -> Tensor:
        """Circular, with unit variance."""
        return self._circular(self._next(shape))

    def complex_normal_at(self, places: Tensor) -> Tensor:
        """The numbers at ``places`` (B, K) of one endless draw, for members that advance at their own pace."""
        return self._circular(self._hashes(0, places + 1))
