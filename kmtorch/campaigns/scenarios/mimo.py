"""The arrays and channels that the point-to-point scenarios share."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor

from kmtorch.campaigns.scenario import Scenario
from kmtorch.core.checks import check_integer, check_number, choose
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.channel_files import read_channels
from kmtorch.wireless.channels import MODELS, Paths, element_errors


def read_once(reader: Callable[..., Any], path: str, *arguments: Any, **keywords: Any) -> Any:
    """``reader(path, ...)``, remembered until the file changes."""
    try:
        status = Path(path).stat()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    return _read(reader, path, (status.st_ino, status.st_mtime_ns, status.st_size), *arguments, **keywords)


@lru_cache(4)
def _read(reader: Callable[..., Any], path: str, stamp: Any, *arguments: Any, **keywords: Any) -> Any:
    return reader(path, *arguments, **keywords)


def parse_axes(text: Any) -> tuple[int, ...] | None:
    """Axes written as text, since a list would be swept."""
    return tuple(map(int, re.findall(r"-?\d", str(text or "")))) or None


def check_motion(name: str, blocks: int, correlation: float, transition: float) -> None:
    check_integer(name, blocks, 1, 10_000)
    check_number("correlation", correlation, 0, 1)
    check_number("transition", transition, 0, 1)


def noise_variance(name: str, decibels: float) -> float:
    check_number(name, decibels, -100, 100)
    return 10 ** (-decibels / 10)


@dataclass(frozen=True)
class Mimo(Scenario):
    """A link between two arrays.

    Attributes:
        array: ``"linear"`` or ``"planar"``.
        channel: A model of ``wireless.channels``, unless there is a ``channel_file``.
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
        assert self.tx and self.rx

    @property
    def tx(self) -> Array:
        return Array.laid_out("n_tx", self.n_tx, self.array)

    @property
    def rx(self) -> Array:
        return Array.laid_out("n_rx", self.n_rx, self.array)

    def errors(self, streams: Streams) -> tuple[Tensor, Tensor]:
        """The receive and the transmit elements' errors."""
        source, levels = streams.branch("errors"), (self.gain_error, math.radians(self.phase_error))
        return element_errors(source, self.n_rx, *levels), element_errors(source, self.n_tx, *levels)

    def channels(
        self, streams: Streams, blocks: int = 1, correlation: float = 1, transition: float = 0
    ) -> list[Tensor]:
        """The channel (B, Nr, Nt) in each block, element errors included. A file's channels move as it says."""
        source, sides = streams.branch("channel"), (self.rx, self.tx)
        if self.channel_file is not None:
            axes = parse_axes(self.channel_axes)
            matrices = read_once(read_channels, self.channel_file, self.n_rx, self.n_tx, axes=axes).draw(
                source, *sides, blocks
            )
        else:
            states: list[Any] = [MODELS[self.channel](source, *sides)]
            for _ in range(blocks - 1):
                if isinstance(states[-1], Paths):
                    states.append(states[-1].evolved(source, *sides, correlation, transition))
                else:
                    fresh: Any = MODELS[self.channel](source, *sides)
                    states.append(correlation * states[-1] + math.sqrt(1 - correlation**2) * fresh)
            matrices = [state.channel(*sides) if isinstance(state, Paths) else state for state in states]
        if not (self.gain_error or self.phase_error):
            return matrices
        left, right = self.errors(streams)
        return [left[:, :, None] * matrix * right.conj()[:, None] for matrix in matrices]
