"""The arrays and channels that the point-to-point scenarios share."""

import math
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor

from kmtorch.campaigns.scenario import Case, Origin, Output, Part, Scenario
from kmtorch.core.checks import check_integer, check_number, choose
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.channels import MODELS, Paths, element_errors, gauss_markov
from kmtorch.wireless.files.antenna_files import read_array
from kmtorch.wireless.files.channel_axes import parse_axes as parse_axes
from kmtorch.wireless.files.channel_files import Stack, read_channels
from kmtorch.wireless.files.ray_traces import Traces

_Content = TypeVar("_Content")
_MAX_BLOCKS = 10_000
_MAX_DECIBELS = 100
_MOST_DRAWS = 2**14
_SIGNED = 64  # A signature has about so many numbers, each rounded to one part in so many.
# By a mark in the description of a file of matrices: the advice on a plane whose sides differ.
_ELEMENT_ORDERS = {
    "Sionna": "Sionna numbers a plane's elements by columns. Set element_order=columns.",
    "user.channel": (
        "DeepMIMO numbers a panel's elements with its first size fastest, so its [8, 4] is 8x4 with "
        "element_order=columns. If you have swapped the sizes instead, set element_order=rows."
    ),
}


def read_once(reader: Callable[..., _Content], path: str, *arguments: Any, **keywords: Any) -> _Content:
    """``reader(path, ...)``, remembered until the file changes."""
    try:
        status = Path(path).stat()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    stamp = (status.st_ino, status.st_mtime_ns, status.st_size)
    return _read(reader, path, stamp, *arguments, **keywords)


@lru_cache(4)
def _read(reader: Callable[..., Any], path: str, stamp: tuple[int, ...], *arguments: Any, **keywords: Any) -> Any:
    """The ``stamp`` is only a part of the cache's key."""
    return reader(path, *arguments, **keywords)


def described_array(name: str, value: Any) -> Array:
    """The array for a count, a shape, an ``Array`` or the name of a file."""
    if isinstance(value, Path) or (isinstance(value, str) and Path(value).suffix):
        return read_once(read_array, str(value))
    return Array.of(name, value)


def stored_channels(
    scenario: Any, n_rx: int | None, n_tx: int, frequencies: tuple[float, ...] | None = None
) -> Stack | Traces | None:
    """What is in the scenario's ``channel_file``, read as its other fields say."""
    if scenario.channel_file is None:
        return None
    options = {
        "axes": parse_axes(scenario.channel_axes),
        "carrier": scenario.carrier,
        "variable": scenario.channel_variable,
    }
    stored = read_once(read_channels, scenario.channel_file, n_rx, n_tx, frequencies=frequencies, **options)
    return stored if scenario.part is None else _part_of(stored, scenario.part)


@lru_cache(2)
def _part_of(stored: Stack | Traces, part: Part) -> Stack | Traces:
    return stored.select(part.links, in_turn=part.trained_on is None)


def signatures_of(stored: Stack | Traces | Tensor | None) -> set[bytes]:
    """A few numbers of each channel, rounded so that a copy in another precision, unit or phase mostly agrees."""
    if stored is None:
        return set()
    if isinstance(stored, Traces):
        rows = torch.cat([stored.angles[:, :, 0], torch.view_as_real(stored.gains).flatten(1)], 1)
    elif isinstance(stored, Stack):
        flat = stored.matrices.flatten(1)
        first = flat.gather(1, flat.ne(0).byte().argmax(1, keepdim=True))  # A zero has no phase to refer to.
        rows = torch.view_as_real(flat[:, 1:] * first.sgn().conj()).flatten(1)
    else:
        rows = stored - stored.mean(1, keepdim=True)
    rounded = (_SIGNED * rows[:, :: max(rows.shape[1] // _SIGNED, 1)]).round().long()
    return {row.tobytes() for row in rounded.numpy() if row.size}


def draws_of(stored: Stack | Traces | None, wideband: bool = False) -> int:
    """A whole number of turns through the links, which reaches their time steps and subcarriers up to a limit."""
    if not isinstance(stored, Stack):
        return 0 if stored is None else stored.links
    places = stored.steps * (1 if wideband else stored.subcarriers)
    return stored.links * min(places, max(_MOST_DRAWS // stored.links, 1))


def origin_of(stored: Stack | Traces | None, path: str | None) -> Origin | None:
    if stored is None:
        return None
    if isinstance(stored, Traces):
        return Origin(f"{path}: {stored.description}.")
    return Origin(f"{path}: {stored.description}.", stored.guessed, reordered=stored.links < len(stored))


def check_motion(name: str, blocks: int, correlation: float, transition: float) -> None:
    """Check the parameters of a moving channel, whose number of ``blocks`` is called ``name``."""
    check_integer(name, blocks, 1, _MAX_BLOCKS)
    check_number("correlation", correlation, 0, 1)
    check_number("transition", transition, 0, 1)


def check_decibels(name: str, decibels: float) -> None:
    """Refuse anything but a number within 100 dB of 0."""
    check_number(name, decibels, -_MAX_DECIBELS, _MAX_DECIBELS)


def noise_variance(name: str, decibels: float) -> float:
    """The power of noise that is so many ``decibels`` below a signal of unit power."""
    check_decibels(name, decibels)
    return 10 ** (-decibels / 10)


@dataclass(frozen=True)
class Mimo(Scenario[Case, Output]):
    """A link between two arrays.

    Attributes:
        n_tx: The transmit antennas: their number Nt, rows and columns as ``"4x8"``, an ``Array``, or a file for
            ``kmtorch.wireless.read_array``.
        n_rx: The receive antennas, likewise.
        array: ``"linear"``, or ``"planar"`` for the squarest plane of so many antennas.
        channel: A model of ``kmtorch.wireless.draw_channels``, unless there is a ``channel_file``.
        channel_file: The user's channels: matrices in a .npy, .npz or .mat file, or rays of DeepMIMO or NIST Q-D.
        channel_axes: What that file's axes are, such as ``"user_rx_tx_subcarrier"``. Without it, they are guessed.
        gain_error: Each element's gain is within this much of 1.
        phase_error: Each element's phase is within this many degrees of 0.
        channel_variable: The name of the channels in that file, if it holds several arrays that could be.
        carrier: In Hz, for a ray trace (by default 60 GHz) and for Sionna's ``Paths.a``.
        element_order: A plane's elements are numbered by ``"rows"``, the default, or by ``"columns"``, as in Sionna.
    """

    file_fields: ClassVar = ("channel_file",)

    n_tx: int | str | Array = 16
    n_rx: int | str | Array = 16
    array: str = "linear"
    channel: str = "off_grid"
    channel_file: str | None = None
    channel_axes: str | None = None
    gain_error: float = 0.0
    phase_error: float = 0.0
    _: KW_ONLY
    channel_variable: str | None = None
    carrier: float | None = None
    element_order: str | None = None

    def __post_init__(self) -> None:
        choose("channel", self.channel, MODELS)
        check_number("gain_error", self.gain_error, 0, 1)
        check_number("phase_error", self.phase_error, 0, 180)
        _ = self.tx, self.rx  # Building them checks them.

    def _array(self, name: str, value: Any) -> Array:
        is_count = not isinstance(value, str | Path | Array | tuple | list)
        array = Array.laid_out(name, value, self.array) if is_count else described_array(name, value)
        return array.numbered(self.element_order or "rows")

    @property
    def tx(self) -> Array:
        """The transmit array."""
        return self._array("n_tx", self.n_tx)

    @property
    def rx(self) -> Array:
        """The receive array."""
        return self._array("n_rx", self.n_rx)

    def fingerprints(self) -> dict[str, str]:
        """The arrays that are not uniform."""
        return {name: repr(array) for name, array in (("rx", self.rx), ("tx", self.tx)) if not array.uniform}

    def origin(self) -> Origin | None:
        """What was found in the ``channel_file``."""
        stored = self.stored()
        oblong = any(len(set(array.shape) - {1}) > 1 for array in (self.rx, self.tx))
        if isinstance(stored, Stack) and oblong and self.element_order is None:
            for mark, advice in _ELEMENT_ORDERS.items():
                if mark in stored.description:
                    warnings.warn(advice, stacklevel=1)
        return origin_of(stored, self.channel_file)

    def stored(self) -> Stack | Traces | None:
        """What is in the ``channel_file``."""
        return stored_channels(self, self.rx.size, self.tx.size)

    def groups(self, streams: Streams) -> Tensor | None:
        """Each trial's link or snapshot in the ``channel_file``."""
        stored = self.stored()
        return None if stored is None else stored.groups(streams.branch("channel"))

    def links(self) -> int | None:
        """Those in the ``channel_file``."""
        stored = self.stored()
        return None if stored is None else stored.separate_links

    def signatures(self) -> set[bytes]:
        """Of the channels in the ``channel_file``."""
        return signatures_of(self.stored())

    def draws(self) -> int:
        """Of the links, with their subcarriers and time steps."""
        return draws_of(self.stored())

    def errors(self, streams: Streams) -> tuple[Tensor, Tensor]:
        """The receive elements' errors (B, Nr), and the transmit elements' (B, Nt)."""
        source = streams.branch("errors")
        phase = math.radians(self.phase_error)
        rx_errors = element_errors(source, self.rx.size, self.gain_error, phase)
        tx_errors = element_errors(source, self.tx.size, self.gain_error, phase)
        return rx_errors, tx_errors

    def channels(
        self, streams: Streams, blocks: int = 1, correlation: float = 1, transition: float = 0
    ) -> list[Tensor]:
        """The channel (B, Nr, Nt) in each block, element errors included. A file's channels move as it says."""
        source = streams.branch("channel")
        stored = self.stored()
        if stored is None:
            matrices = self._modelled(source, blocks, correlation, transition)
        else:
            matrices = stored.draw(source, self.rx, self.tx, blocks)
            if blocks > 1 and isinstance(stored, Stack) and stored.links == len(stored):
                self._warn_of_gaps()
        if not (self.gain_error or self.phase_error):
            return matrices
        rx_errors, tx_errors = self.errors(streams)
        return [rx_errors[:, :, None] * matrix * tx_errors.conj()[:, None] for matrix in matrices]

    def _warn_of_gaps(self) -> None:
        if self.part is not None and bool((self.part.links.diff() > 1).any()):
            warnings.warn(
                "a moving channel steps through this file's matrices, and the random split leaves gaps between them. "
                "Give training the split in_order, or name an axis time.",
                stacklevel=1,
            )

    def _modelled(self, streams: Streams, blocks: int, correlation: float, transition: float) -> list[Tensor]:
        """Paths fade and move. A model that has no paths fades entry by entry."""
        rx, tx = self.rx, self.tx
        model = MODELS[self.channel]
        first = model(streams, rx, tx)
        if isinstance(first, Paths):
            history = [first]
            for _ in range(blocks - 1):
                history.append(history[-1].evolved(streams, rx, tx, correlation, transition))
            return [paths.channel(rx, tx) for paths in history]
        matrices = [first]
        for _ in range(blocks - 1):
            innovation = cast(Tensor, model(streams, rx, tx))
            matrices.append(gauss_markov(matrices[-1], innovation, correlation))
        return matrices
