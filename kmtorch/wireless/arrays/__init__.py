"""Arrays and their codebooks: lines and planes with half-wavelength spacing, and arrays that the user describes.

A direction is a spatial frequency along each axis of the array, in cycles per element. Elements and beams of a
planar array are numbered row by row.
"""

import hashlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError, unknown
from kmtorch.core.tensors import as_tensor, check_finite, energy, phasor
from kmtorch.wireless.arrays.geometry import fitted_beams, responses_at
from kmtorch.wireless.inputs import MAX_ANTENNAS, as_complex

ORDERS = ("rows", "columns")
MAX_DIRECTIONS = 65_536
_LEAST_APERTURE, _LARGEST_APERTURE = 0.1, 1000  # In wavelengths. Outside these, the unit is probably another.
_ATOMS_PER_ELEMENT, _FEWEST_ATOMS = 8, 256
_LAYOUTS = ("linear", "planar")
# In quantisation steps. Not tuned: it only has to exceed rounding, so that a phase that lies halfway between two steps
# goes the same way in both precisions.
_TIE_BREAK = 1e-3


def quantise_phases(beams: Tensor, bits: int | None) -> Tensor:
    """The nearest unit-norm beams (..., N) that ``bits``-bit phase shifters make. None gives continuous phases."""
    angle = beams.angle()
    if bits is not None:
        check_integer("phase_bits", bits, 1, 16)
        steps = (angle * (2**bits / (2 * math.pi)) + _TIE_BREAK).round()
        angle = steps * (2 * math.pi / 2**bits)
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
    centre = first[..., None] + (width - 1) / 2
    steered = phasor(2 * math.pi / n * centre * elements)
    if constant_modulus and width > 1:
        chirp = phasor(math.pi * width / n**2 * offsets.square())
        return steered * chirp / math.sqrt(n)
    taper = torch.sinc(width * offsets / n) / torch.sinc(offsets / n)
    return steered * (taper / taper.norm())


@dataclass(frozen=True)
class Array:
    """A uniform line or plane of N antennas, half a wavelength apart.

    ``from_positions`` and ``from_responses`` give any other array. Its codebook has N beams that are fitted to it.

    A uniform array's response to the spatial frequencies u, in cycles per element, is exp(2 pi i u . p) at the element
    with the indices p. Methods that take a tensor ``like`` answer on its device and in its precision.

    Attributes:
        shape: (elements,) for a line, or (rows, columns) for a plane, whose elements are numbered row by row.
            ``Array((rows, columns)).numbered("columns")`` is such a plane as Sionna numbers and mounts it.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Array
        >>> array = Array((2, 4))
        >>> response = array.response(torch.tensor([0.5, 0.25]))
        >>> gains = (array.codebook(response).conj() @ response).abs().square()
        >>> array.size, int(gains.argmax()), round(float(gains.max()))
        (8, 5, 8)
    """

    shape: tuple[int, ...]

    @classmethod
    def of(cls, name: str, value: Any, size: int | None = None) -> "Array":
        """The array for the argument ``name``, whose ``value`` is a count, a pair, ``"4x8"`` or an ``Array``.

        With ``size``, the elements must number so many, and None means a line.
        """
        if value is None:
            value = size
        if isinstance(value, ManifoldArray) and size in (None, value.size):
            return value
        if isinstance(value, Array):
            shape = value.shape
        elif isinstance(value, str) and re.fullmatch(r"[0-9]{1,4}x[0-9]{1,4}", value):
            shape = tuple(map(int, value.split("x")))
        elif isinstance(value, tuple | list):
            shape = tuple(value)
        else:
            shape = (value,)
        for count in shape:
            check_integer(name, count, 1, MAX_ANTENNAS)
        if not 1 <= len(shape) <= 2 or math.prod(shape) > MAX_ANTENNAS:
            wanted = f"a count or (rows, columns), of up to {MAX_ANTENNAS} antennas"
            raise InputError(f"{name} must be {wanted}, not {value}.")
        if size is not None and math.prod(shape) != size:
            raise InputError(f"{name} is {value}, but the data have {size} antennas on that side.")
        return cls(tuple(map(int, shape)))

    @staticmethod
    def from_positions(positions: Any, polarisations: int = 1) -> "Array":
        """Isotropic elements at ``positions`` (N, 3), in wavelengths.

        With two ``polarisations`` there are 2 N ports: all of the first polarisation, and then all of the second.
        """
        places = as_tensor("positions", positions).double().cpu()
        check_finite("positions", places)
        check_integer("polarisations", polarisations, 1, 2)
        if places.dim() != 2 or places.shape[1] != 3 or not 1 <= polarisations * len(places) <= MAX_ANTENNAS:
            raise InputError(
                f"positions must have shape (N, 3), with up to {MAX_ANTENNAS} ports, not {tuple(places.shape)}."
            )
        if len(places) > 1 and not _LEAST_APERTURE < float(torch.pdist(places).max()) < _LARGEST_APERTURE:
            raise InputError(f"the positions span {float(torch.pdist(places).max()):.3g}. Give them in wavelengths.")
        directions, responses = responses_at(places)
        responses = torch.block_diag(*[responses] * polarisations) * math.sqrt(polarisations)
        return ManifoldArray((responses.shape[1],), responses, directions, polarisations)

    @staticmethod
    def from_responses(responses: Any) -> "Array":
        """The array with these complex ``responses`` (G, N) in G directions, at any scale.

        Give the directions in the order of their angle, since alignment takes runs of them as its sectors. Responses to
        two polarisations are (2, G, N).

        A path's channel is a_rx a_tx^H. So conjugate a transmitter's measured pattern, whose field is response . f.
        """
        table = as_complex("responses", responses, "G, N", "P, G, N").cpu().to(torch.complex128)
        polarisations = len(table) if table.dim() == 3 else 1
        table = table.flatten(end_dim=-2)
        table = table[table.ne(0).any(1)]
        if not 2 <= len(table) <= MAX_DIRECTIONS:
            raise InputError(
                f"responses needs from 2 to {MAX_DIRECTIONS:,} directions that are not zero, not {len(table):,}."
            )
        table = table / table.abs().max()
        return ManifoldArray((table.shape[1],), table * energy(table).mean().rsqrt(), None, polarisations)

    @classmethod
    def laid_out(cls, name: str, size: int, layout: str) -> "Array":
        """``size`` elements in a line (``"linear"``) or the squarest plane (``"planar"``). Errors say ``name``."""
        line = cls.of(name, size)
        if layout not in _LAYOUTS:
            raise unknown("array", layout, _LAYOUTS)
        if layout == "linear":
            return line
        rows = max(divisor for divisor in range(1, math.isqrt(line.size) + 1) if line.size % divisor == 0)
        return cls((rows, line.size // rows))

    def numbered(self, order: str) -> "Array":
        """This plane, with its elements numbered by ``"rows"``, or by ``"columns"`` as Sionna and MATLAB do."""
        if order not in ORDERS:
            raise unknown("element_order", order, ORDERS)
        return self if order == "rows" or len(self.shape) == 1 else Array(self.shape[::-1])

    @property
    def size(self) -> int:
        """The number of elements, N."""
        return math.prod(self.shape)

    def positions(self, like: Tensor) -> Tensor:
        """Each element's index along each axis: (N, axes)."""
        axes = [torch.arange(count, dtype=like.real.dtype, device=like.device) for count in self.shape]
        return torch.cartesian_prod(*axes).view(self.size, -1)

    def response(self, frequencies: Tensor) -> Tensor:
        """The response (..., N), of unit-modulus entries, to ``frequencies`` (..., axes)."""
        cycles = (frequencies[..., None, :] * self.positions(frequencies)).sum(-1)
        return phasor(2 * math.pi * cycles)

    def frequencies(self, azimuth: Tensor, zenith: Tensor) -> Tensor:
        """The spatial frequencies (..., axes) of angles (...) in radians.

        A line lies along y. So does the first axis of a plane's ``shape``, and its second lies along z.
        """
        cosines = [azimuth.sin() * zenith.sin(), zenith.cos()]
        return torch.stack(cosines[: len(self.shape)], -1) / 2

    def grid(self, oversampling: int, like: Tensor) -> Tensor:
        """Evenly spaced frequencies (G, axes), ``oversampling`` times as dense as the DFT beams on each axis."""
        dense = Array(tuple(count * oversampling for count in self.shape)).positions(like)
        return dense / (dense.amax(0) + 1)

    def codebook(self, like: Tensor) -> Tensor:
        """The unit-norm DFT beams, one in each row: (N, N)."""
        double = like.real.new_zeros((), dtype=torch.float64)
        beams = self.response(self.grid(1, double)) / math.sqrt(self.size)
        return beams.to(like.dtype.to_complex())

    @property
    def uniform(self) -> bool:
        """Whether it is a line or a plane, and not known by its positions or its responses."""
        return True

    def atoms(self, like: Tensor) -> Tensor:
        """Responses (G, N) that lie close enough together to stand for every direction."""
        return self.response(self.grid(2, like))

    def sectors(self, axis: int, first: Tensor, width: int, constant_modulus: bool) -> Tensor:
        """Unit-norm beams along one ``axis`` that cover ``width`` beams of the codebook from ``first`` (...) on."""
        return sector_beams(self.shape[axis], first, width, constant_modulus)

    def neighbours(self, like: Tensor) -> Tensor:
        """Whether two DFT beams are the same or adjacent, with the ends wrapping around: (N, N)."""
        places = self.positions(like)
        apart = (places[:, None] - places).abs()
        around = places.amax(0) + 1 - apart
        return (apart.minimum(around) <= 1).all(2)


@dataclass(frozen=True, eq=False, repr=False)
class ManifoldArray(Array):
    """An array that is known by a list of its ``responses`` (G, N), of unit mean power.

    It has one axis, whose frequency from 0 to 1 runs through that list. ``directions`` (G / polarisations, 3) are known
    only if it came from positions.
    """

    responses: Tensor
    directions: Tensor | None
    polarisations: int

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self.responses.to(torch.complex64).numpy().tobytes()).hexdigest()[:12]

    def __repr__(self) -> str:
        return f"Array({self.size} elements, {len(self.responses)} responses, {self._digest})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ManifoldArray) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def uniform(self) -> bool:
        return False

    def _like(self, tensor: Tensor, like: Tensor) -> Tensor:
        return tensor.to(like.device, like.dtype.to_complex())

    def response(self, frequencies: Tensor) -> Tensor:
        """The responses (..., N) at ``frequencies`` (..., 1). Beam k of the codebook is centred on k / N."""
        count = len(self.responses)
        places = ((frequencies[..., 0] + 0.5 / self.size) * count).floor().long() % count
        return self._like(self.responses, frequencies)[places]

    def frequencies(self, azimuth: Tensor, zenith: Tensor) -> Tensor:
        """Those of the nearest directions. Where none are known, the list is spread over the angles as a line's are.

        Of two polarisations, a path has one or the other, as its azimuth happens to fall.
        """
        if self.directions is None:
            share = (azimuth.sin() * zenith.sin() + 1).clamp(0, 1.999) / 2
        else:
            wanted = torch.stack([azimuth.cos() * zenith.sin(), azimuth.sin() * zenith.sin(), zenith.cos()], -1)
            nearest = [(each @ self.directions.to(wanted).T).argmax(-1) for each in wanted.view(-1, 3).split(2048)]
            share = (torch.cat(nearest).view(azimuth.shape).to(azimuth) + 0.5) / len(self.directions)
        polarisation = (1000 * azimuth).floor() % self.polarisations
        return ((polarisation + share) / self.polarisations - 0.5 / self.size)[..., None]

    def atoms(self, like: Tensor) -> Tensor:
        stride = -(-len(self.responses) // max(_ATOMS_PER_ELEMENT * self.size, _FEWEST_ATOMS))
        return self._like(self.responses[::stride], like)

    @cached_property
    def _beams(self) -> dict[int, Tensor]:
        return {}

    def _of_width(self, width: int) -> Tensor:
        if width not in self._beams:
            self._beams[width] = fitted_beams(self.responses, width)
        return self._beams[width]

    def codebook(self, like: Tensor) -> Tensor:
        """N unit-norm beams (N, N), each the best for its run of the responses."""
        return self._like(self._of_width(1), like)

    def sectors(self, axis: int, first: Tensor, width: int, constant_modulus: bool) -> Tensor:
        return self._like(self._of_width(width), first)[first.long() % self.size]
