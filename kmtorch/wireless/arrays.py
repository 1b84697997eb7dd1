"""Uniform linear and planar arrays with half-wavelength spacing, and their codebooks.

A direction is a spatial frequency along each axis of the array, in cycles per element. Elements and beams of a
planar array are numbered row by row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError, unknown
from kmtorch.core.tensors import phasor
from kmtorch.wireless.inputs import MAX_ANTENNAS


def quantise_phases(beams: Tensor, bits: int | None) -> Tensor:
    """The nearest unit-norm beams (..., N) that ``bits``-bit phase shifters make. None gives continuous phases."""
    angle = beams.angle()
    if bits is not None:
        check_integer("phase_bits", bits, 1, 16)
        # The offset settles phases that lie halfway alike in every precision.
        angle = (angle * (2**bits / (2 * math.pi)) + 1e-3).round() * (2 * math.pi / 2**bits)
    return phasor(angle) / math.sqrt(beams.shape[-1])


def join_axes(parts: Sequence[Tensor]) -> Tensor:
    """The Kronecker product of vectors (..., n), one for each axis."""
    return reduce(lambda left, right: (left[..., None] * right[..., None, :]).flatten(-2), parts)


def sector_beams(n: int, first: Tensor, width: int, constant_modulus: bool = False) -> Tensor:
    """Unit-norm beams (..., n) along one axis that cover the DFT beams ``first`` (...) to ``first + width - 1``.

    They are sums of those beams in phase. Where only phases can be set, they are chirps over the same span.
    """
    elements = torch.arange(n, dtype=first.dtype, device=first.device)
    offsets = elements - (n - 1) / 2
    steered = phasor(2 * math.pi / n * (first[..., None] + (width - 1) / 2) * elements)
    if constant_modulus and width > 1:
        return steered * phasor(math.pi * width / n**2 * offsets.square()) / math.sqrt(n)
    taper = torch.sinc(width * offsets / n) / torch.sinc(offsets / n)
    return steered * (taper / taper.norm())


@dataclass(frozen=True)
class Array:
    """``shape`` is (elements,), or (rows, columns) for a planar array."""

    shape: tuple[int, ...]

    @classmethod
    def of(cls, name: str, value: Any, size: int | None = None) -> "Array":
        """From a count or a pair of counts. With ``size``, None means linear, and the elements must number so many."""
        value = size if value is None else value
        shape = (
            value.shape if isinstance(value, Array) else tuple(value) if isinstance(value, tuple | list) else (value,)
        )
        for count in shape:
            check_integer(name, count, 1, MAX_ANTENNAS)
        if not 1 <= len(shape) <= 2 or math.prod(shape) > MAX_ANTENNAS:
            raise InputError(
                f"{name} must be a count or (rows, columns), of up to {MAX_ANTENNAS} antennas, not {value}."
            )
        if size is not None and math.prod(shape) != size:
            raise InputError(f"{name} is {value}, but the data have {size} antennas on that side.")
        return cls(tuple(map(int, shape)))

    @classmethod
    def laid_out(cls, name: str, size: int, layout: str) -> "Array":
        """``size`` elements in a line, or in the squarest plane."""
        line = cls.of(name, size)
        if layout not in ("linear", "planar"):
            raise unknown("array", layout, ("linear", "planar"))
        rows = max(k for k in range(1, math.isqrt(line.size) + 1) if line.size % k == 0)
        return line if layout == "linear" else cls((rows, line.size // rows))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def positions(self, like: Tensor) -> Tensor:
        """Each element's index along each axis: (N, axes)."""
        axes = (torch.arange(n, dtype=like.real.dtype, device=like.device) for n in self.shape)
        return torch.cartesian_prod(*axes).view(self.size, -1)

    def response(self, frequencies: Tensor) -> Tensor:
        """The response (..., N), of unit-modulus entries, to ``frequencies`` (..., axes)."""
        return phasor(2 * math.pi * (frequencies[..., None, :] * self.positions(frequencies)).sum(-1))

    def frequencies(self, azimuth: Tensor, zenith: Tensor) -> Tensor:
        """For angles in radians. A line lies along y, and a plane has its rows along y and its columns along z."""
        return torch.stack([azimuth.sin() * zenith.sin(), zenith.cos()][: len(self.shape)], -1) / 2

    def grid(self, oversampling: int, like: Tensor) -> Tensor:
        """Evenly spaced frequencies (G, axes), ``oversampling`` times as dense as the DFT beams on each axis."""
        dense = Array(tuple(n * oversampling for n in self.shape)).positions(like)
        return dense / (dense.amax(0) + 1)

    def codebook(self, like: Tensor) -> Tensor:
        """The DFT beams, one in each row: (N, N)."""
        return (self.response(self.grid(1, like.real.new_zeros((), dtype=torch.float64))) / math.sqrt(self.size)).to(
            like.dtype.to_complex()
        )

    def neighbours(self, like: Tensor) -> Tensor:
        """Whether two DFT beams are the same or adjacent, with the ends wrapping around: (N, N)."""
        places = self.positions(like)
        apart = (places[:, None] - places).abs()
        return (apart.minimum(places.amax(0) + 1 - apart) <= 1).all(2)
