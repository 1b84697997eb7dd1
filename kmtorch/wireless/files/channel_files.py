"""Channels from users' files: arrays of matrices, and ray traces."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError, naming
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import magnitude
from kmtorch.io.array_files import SUFFIXES, ArrayFile, read_arrays
from kmtorch.io.files import PathLike
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.channels import with_unit_power
from kmtorch.wireless.files.channel_axes import (
    LINK,
    PART,
    PATH,
    RX,
    SUBCARRIER,
    TIME,
    TX,
    Axes,
    antenna_axes,
    guessed_axes,
    named_axes,
)
from kmtorch.wireless.files.ray_traces import CARRIER, Traces, read_traces
from kmtorch.wireless.files.sionna_files import baseband_gains, is_sionna, on_subcarriers
from kmtorch.wireless.inputs import as_complex

_VARIABLES = ("H", "channel", "channels")
_DEEPMIMO_USERS = "user.channel"  # Its base stations have channels too.
_WORDS = {
    LINK: "links",
    RX: "rx",
    TX: "tx",
    SUBCARRIER: "subcarriers",
    TIME: "time steps",
    PATH: "paths, summed",
    PART: "parts",
}


@dataclass(frozen=True)
class Stack:
    """``matrices`` (links x subcarriers x steps, Nr, Nt), in that order.

    Trials go through the links in turn, and start again when those run out. Each takes another of its link's
    ``subcarriers`` and time ``steps``. ``description`` says what was found in the file, and ``guessed`` whether the
    meaning of an axis was. ``sizes`` has each matrix's size before it was scaled.
    """

    matrices: Tensor
    subcarriers: int = 1
    steps: int = 1
    description: str = ""
    guessed: bool = False
    sizes: Tensor | None = None

    def __len__(self) -> int:
        return len(self.matrices)

    @property
    def links(self) -> int:
        """The number of independent channels."""
        return len(self) // (self.subcarriers * self.steps)

    def groups(self, streams: Streams) -> Tensor:
        """Each trial's link (B,)."""
        return streams.ids.cpu() % self.links

    def draw(self, streams: Streams, rx: Array, tx: Array, blocks: int) -> list[Tensor]:
        """The channels (B, Nr, Nt) of ``blocks`` time steps in a row. A plain stack steps from matrix to matrix."""
        links = self.groups(streams)
        if self.links == len(self):
            rows = [(links + block) % len(self) for block in range(blocks)]
        else:
            starts = max(self.steps - blocks + 1, 1)
            places = _spread(streams.ids.cpu() // self.links + links, self.subcarriers * starts)
            first = (links * self.subcarriers + places // starts) * self.steps + places % starts
            rows = [first + min(block, self.steps - 1) for block in range(blocks)]
        return [self.matrices[each].to(streams.device, streams.dtype.to_complex()) for each in rows]

    def wideband(self, streams: Streams, count: int) -> Tensor:
        """The first ``count`` subcarriers (B, Nr, Nt, count) of each trial's link, at unit mean power together."""
        links = self.groups(streams)
        steps = _spread(streams.ids.cpu() // self.links + links, self.steps)
        rows = (links[:, None] * self.subcarriers + torch.arange(count, device="cpu")) * self.steps + steps[:, None]
        channels = self.matrices[rows]
        if self.sizes is not None:
            sizes = self.sizes[rows]
            channels = channels * (sizes / sizes.square().mean(1, keepdim=True).sqrt())[..., None, None]
        return channels.movedim(1, 3).to(streams.device, streams.dtype.to_complex())


def _spread(turns: Tensor, count: int) -> Tensor:
    """Places below ``count``. Successive turns lie far apart, and reach every place before any comes again."""
    stride = next(step for step in range(max(round(0.618 * count), 1), 2 * count + 1) if math.gcd(step, count) == 1)
    return turns % count * stride % count


def read_channels(
    path: PathLike,
    n_rx: int,
    n_tx: int,
    *,
    axes: tuple[Any, ...] | None = None,
    carrier: float | None = None,
    variable: str | None = None,
    frequencies: tuple[float, ...] | None = None,
) -> Stack | Traces:
    """A file's channels, each scaled to unit mean power.

    Args:
        axes: A name for each axis of an array, or the numbers of its receive and transmit axes. The rest is guessed.
        carrier: In Hz, for ray traces (by default 60 GHz) and for Sionna's ``Paths.a``.
        variable: The array's name, or its path through structs, if the file leaves that open.
        frequencies: The subcarriers, in Hz from the carrier, at which to sum Sionna's paths. By default the carrier.
    """
    if Path(path).suffix.lower() not in SUFFIXES:
        check_number("carrier, in Hz,", CARRIER if carrier is None else carrier, 0, 1e13)
        return read_traces(Path(path), CARRIER if carrier is None else carrier)
    file = read_arrays(path)
    if variable in (None, "a") and is_sionna(file):
        with naming(path):
            array, found, form = baseband_gains(file, carrier)
            found = _sionnas_axes(array.shape, found.roles, n_rx, n_tx, axes)
            if frequencies is not None and len(frequencies) > 1:
                array, found = on_subcarriers(file, array, found, frequencies)
    else:
        form = _variable(file, variable)
        array = file.get(form)
        with naming(path):
            array, found = _with_axes(array, n_rx, n_tx, axes, form in file.stacked, form in file.ragged)
        if carrier is not None:
            warnings.warn(f"{path} holds no delays, so carrier is not used.", stacklevel=2)
    if found.warning:
        warnings.warn(f"{path}: {found.warning}", stacklevel=2)
    with naming(path):
        matrices = _without_zeros(_by_link(array, found.roles), path)
    links, subcarriers, steps = matrices.shape[:3]
    layout = " x ".join(
        f"{size:,} {_WORDS[role]}" for size, role in zip(array.shape, found.roles, strict=True) if size > 1
    )
    description = f"{form}: {layout}. That is {links:,} independent channel(s)"
    sizes = magnitude(matrices.flatten(0, 2))
    return Stack(with_unit_power(matrices.flatten(0, 2)), subcarriers, steps, description, found.guessed, sizes)


def _variable(file: ArrayFile, stated: str | None) -> str:
    if stated is None and _DEEPMIMO_USERS in file.variables:
        return _DEEPMIMO_USERS
    try:
        return file.key(*_VARIABLES, sole=True) if stated is None else file.key(stated)
    except InputError as error:
        raise InputError(f"{str(error).removesuffix(' Keep one.')} Choose with channel_variable.") from None


def _sionnas_axes(
    shape: tuple[int, ...], usual: tuple[str, ...], n_rx: int, n_tx: int, stated: tuple[Any, ...] | None
) -> Axes:
    """The ``usual`` roles, unless others are stated or the sizes need others, as when many receivers are one side."""
    if stated and isinstance(stated[0], str):
        return named_axes(shape, n_rx, n_tx, stated)
    if not stated and (shape[usual.index(RX)], shape[usual.index(TX)]) == (n_rx, n_tx):
        return Axes(usual)
    paths = usual.index(PATH)
    roles = [LINK] * paths + list(usual[paths:])
    rx, tx = antenna_axes(shape[:paths], n_rx, n_tx, stated, first=0)
    roles[rx], roles[tx] = RX, TX
    return Axes(tuple(roles), guessed=not stated)


def _with_axes(
    array: NDArray[Any], n_rx: int, n_tx: int, stated: tuple[Any, ...] | None, stacked: bool, ragged: bool
) -> tuple[NDArray[Any], Axes]:
    if array.size == 0 or not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[:1].tolist()
        raise InputError(f"H{place[0]} is not finite." if place else "the array is empty.")
    if stated and isinstance(stated[0], str):
        return array, named_axes(array.shape, n_rx, n_tx, stated)
    if min(n_rx, n_tx) == 1 and 1 not in array.shape:
        array = array[..., None]  # A single antenna need have no axis in the file.
    rx, tx = antenna_axes(array.shape, n_rx, n_tx, stated, first=int(stacked))  # Cells never count antennas.
    return array, guessed_axes(array, rx, tx, stacked, ragged)


def _by_link(array: NDArray[Any], roles: tuple[str, ...]) -> Tensor:
    """The channels (links, subcarriers, steps, Nr, Nt), complex and summed over their paths."""
    order = (PART, PATH, LINK, SUBCARRIER, TIME, RX, TX)
    grouped = [[axis for axis, own in enumerate(roles) if own == role] for role in order]
    sizes = [math.prod(array.shape[axis] for axis in axes) for axes in grouped]
    parts = array.transpose([axis for axes in grouped for axis in axes]).reshape(sizes).sum(1, np.complex128)
    whole = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
    return as_complex("H", whole.reshape(-1, *sizes[-2:]), "B, Nr, Nt").view(sizes[2:])


def _without_zeros(matrices: Tensor, path: PathLike) -> Tensor:
    """Leave out subcarriers and steps that no link has, and then the links that lack any of the rest."""
    lit = matrices.flatten(3).ne(0).any(3)
    if not lit.any():
        raise InputError("it holds no channel that is not zero.")
    subcarriers, steps = lit.any(2).any(0), lit.any(1).any(0)
    links = lit[:, subcarriers][:, :, steps].flatten(1).all(1)
    if not links.any():
        raise InputError("every link is zero in places. If that axis counts paths, say so with channel_axes.")
    if not links.all():
        message = (
            f"{path}: {int((~links).sum())} of {len(links)} channels are zero, wholly or in part, and are left out."
        )
        warnings.warn(message, stacklevel=3)
    return matrices if lit.all() else matrices[links][:, subcarriers][:, :, steps]
