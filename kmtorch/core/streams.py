"""One stream of random numbers for each member of a batch, drawn for all members at once.

A number is a hash (SplitMix64) of the seed, the member's id and its place in the stream. It therefore does not
depend on the member's neighbours, on the batch size or on the device.
"""

import math
import zlib

import torch
from torch import Tensor

from kmtorch.core.backend import use_kernels
from kmtorch.core.blocks import blocks
from kmtorch.core.randomness import derived_seed

# SplitMix64's increment and its two multipliers, as signed 64-bit integers.
GOLDEN = 0x9E3779B97F4A7C15 - 2**64
FIRST = 0xBF58476D1CE4E5B9 - 2**64
SECOND = 0x94D049BB133111EB - 2**64
# A uniform number is the middle of one of 2^23 cells, which single precision holds exactly.
BITS = 23
_IN_CACHE = 2**17  # On a CPU, so many numbers are made at a time.


def mixed(z: Tensor) -> Tensor:
    """SplitMix64's output function. Torch's shift keeps the sign, so the bits that it brings in are masked."""

    def folded(z: Tensor, shift: int) -> Tensor:
        return (z >> shift).bitwise_and_(2 ** (64 - shift) - 1).bitwise_xor_(z)

    z = folded(z, 30).mul_(FIRST)
    z = folded(z, 27).mul_(SECOND)
    return folded(z, 31)


class Streams:
    """One stream of random numbers for each of the B members of a batch.

    Each draw has a leading axis B, and is independent of earlier draws. A member's numbers depend on the seed, its id
    and the order of the draws, and not on the other members.

    Args:
        seed: A whole number, zero or more.
        ids: The members' numbers (B,), as 64-bit integers. Draws are made on their device.
        dtype: The real precision of the draws. Both precisions give the same numbers, up to rounding.

    Attributes:
        device: The device of ``ids``. The three arguments are attributes too.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Streams
        >>> together = Streams(0, torch.arange(8)).uniform(3)
        >>> alone = Streams(0, torch.tensor([5])).uniform(3)
        >>> together.shape, torch.equal(together[5], alone[0])
        (torch.Size([8, 3]), True)
    """

    def __init__(self, seed: int, ids: Tensor, dtype: torch.dtype = torch.float32) -> None:
        self.seed = seed
        self.ids = ids
        self.dtype = dtype
        self.device = ids.device
        self._keys = mixed(mixed((ids + 1) * GOLDEN) + derived_seed(seed))
        self._draws = 0

    @classmethod
    def shared(cls, seed: int, like: Tensor) -> "Streams":
        """One stream for all members to share, on the device and in the real precision of ``like``."""
        return cls(seed, like.new_zeros(1, dtype=torch.long), like.real.dtype)

    def __len__(self) -> int:
        return len(self.ids)

    def branch(self, name: str) -> "Streams":
        """Other streams for the same members. The same name always gives the same numbers."""
        return Streams(derived_seed(self.seed, zlib.crc32(name.encode())), self.ids, self.dtype)

    def _hashes(self, draw: int, places: Tensor, members: slice = slice(None)) -> Tensor:
        return mixed(mixed(self._keys[members] + draw)[:, None] + places * GOLDEN)

    def _next(self, shape: tuple[int, ...]) -> Tensor:
        self._draws += 1
        places = torch.arange(1, math.prod(shape) + 1, device=self.device)
        return self._hashes(self._draws, places).view(len(self), *shape)

    def _unit(self, hashes: Tensor) -> Tensor:
        return (hashes & (2**BITS - 1)).to(self.dtype).add_(0.5).mul_(2.0**-BITS)

    def _circular(self, hashes: Tensor) -> Tensor:
        """Box and Muller's transform, with the radius from the low half of each hash and the angle from the high."""
        radius = self._unit(hashes).log_().neg_().sqrt_()
        angle = self._unit(hashes >> 32).mul_(2 * math.pi)
        return torch.complex(radius * angle.cos(), radius * angle.sin())

    def uniform(self, *shape: int, low: float = 0, high: float = 1) -> Tensor:
        """Numbers (B, *shape), uniform between ``low`` and ``high``."""
        return low + (high - low) * self._unit(self._next(shape))

    def integers(self, count: int, *shape: int) -> Tensor:
        """Whole numbers (B, *shape), uniform from 0 to ``count`` - 1."""
        return (self._next(shape) & (2**62 - 1)) % count

    def permutations(self, *shape: int) -> Tensor:
        """Indices (B, *shape), in a random order along the last axis."""
        return self._next(shape).argsort(-1)

    def normal(self, *shape: int) -> Tensor:
        """Real Gaussian numbers (B, *shape), with zero mean and unit variance."""
        return self.complex_normal(*shape).real * math.sqrt(2)

    def complex_normal(self, *shape: int) -> Tensor:
        """Circular Gaussian numbers (B, *shape), with unit variance."""
        size = math.prod(shape)
        if not use_kernels(self.ids) or len(self) * size <= _IN_CACHE:
            return self._circular(self._next(shape))
        self._draws += 1
        places = torch.arange(1, size + 1, device=self.device)
        numbers = torch.empty(len(self), size, dtype=self.dtype.to_complex(), device=self.device)
        for members in blocks(len(self), max(_IN_CACHE // size, 1)):
            numbers[members] = self._circular(self._hashes(self._draws, places, members))
        return numbers.view(len(self), *shape)

    def complex_normal_at(self, places: Tensor) -> Tensor:
        """The numbers at ``places`` (B, K) of one endless draw, for members that advance at their own pace."""
        return self._circular(self._hashes(0, places + 1))
