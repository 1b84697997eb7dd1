"""The arrays and channels that the point-to-point scenarios share."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

from torch import Tensor

from kmtorch.campaigns.scenario import Case, Output, Scenario
from kmtorch.core.checks import check_integer, check_number, choose
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.channel_files import read_channels
from kmtorch.wireless.channels import MODELS, Paths, element_errors, gauss_markov

_Content = TypeVar("_Content")
_MAX_BLOCKS = 10_000
_MAX_DECIBELS = 100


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


def parse_axes(text: Any) -> tuple[int, ...] | None:
    """Axes written as text, since a list would be swept."""
    digits = re.findall(r"-?\d", str(text or ""))
    return tuple(map(int, digits)) or None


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
        n_tx: The transmit antennas, Nt.
        n_rx: The receive antennas, Nr.
        array: ``"linear"``, or ``"planar"`` for the squarest plane of so many antennas.
        channel: A model of ``kmtorch.wireless.draw_channels``, unless there is a ``channel_file``.
        channel_file: The user's channels: matrices in a .npy, .npz or .mat file, or a NIST Q-D trace.
        channel_axes: The receive and transmit axes of that file, such as ``"1 2"``, if its shape leaves them open.
        gain_error: Each element's gain is within this much of 1.
        phase_error: Each element's phase is within this many degrees of 0.
    """

    file_fields: ClassVar = ("channel_file",)

    n_tx: int = 16
    n_rx: int = 16
    array: str = "linear"
    channel: str = "off_grid"
    channel_file: str | None = None
    channel_axes: str | None = None
    gain_error: float = 0.0
    phase_error: float = 0.0

    def __post_init__(self) -> None:
        choose("channel", self.channel, MODELS)
        check_number("gain_error", self.gain_error, 0, 1)
        check_number("phase_error", self.phase_error, 0, 180)
        Array.laid_out("n_tx", self.n_tx, self.array)
        Array.laid_out("n_rx", self.n_rx, self.array)

    @property
    def tx(self) -> Array:
        """The transmit array."""
        return Array.laid_out("n_tx", self.n_tx, self.array)

    @property
    def rx(self) -> Array:
        """The receive array."""
        return Array.laid_out("n_rx", self.n_rx, self.array)

    def errors(self, streams: Streams) -> tuple[Tensor, Tensor]:
        """The receive elements' errors (B, Nr), and the transmit elements' (B, Nt)."""
        source = streams.branch("errors")
        phase = math.radians(self.phase_error)
        rx_errors = element_errors(source, self.n_rx, self.gain_error, phase)
        tx_errors = element_errors(source, self.n_tx, self.gain_error, phase)
        return rx_errors, tx_errors

    def channels(
        self, streams: Streams, blocks: int = 1, correlation: float = 1, transition: float = 0
    ) -> list[Tensor]:
        """The channel (B, Nr, Nt) in each block, element errors included. A file's channels move as it says."""
        source = streams.branch("channel")
        if self.channel_file is None:
            matrices = self._modelled(source, blocks, correlation, transition)
        else:
            axes = parse_axes(self.channel_axes)
            stored = read_once(read_channels, self.channel_file, self.n_rx, self.n_tx, axes=axes)
            matrices = stored.draw(source, self.rx, self.tx, blocks)
        if not (self.gain_error or self.phase_error):
            return matrices
        rx_errors, tx_errors = self.errors(streams)
        return [rx_errors[:, :, None] * matrix * tx_errors.conj()[:, None] for matrix in matrices]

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
