"""Channels from users' files: arrays of matrices, and ray traces."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError, naming
from kmtorch.core.tensors import magnitude
from kmtorch.io.array_files import SUFFIXES, ArrayFile, read_arrays
from kmtorch.io.files import PathLike
from kmtorch.wireless.channels import with_unit_power
from kmtorch.wireless.files import tool_layouts
from kmtorch.wireless.files.channel_axes import (
    LINK,
    PART,
    PATH,
    RX,
    SUBCARRIER,
    TIME,
    TX,
    Axes,
    Layout,
    antenna_axes,
    guessed_axes,
    named_axes,
)
from kmtorch.wireless.files.deepmimo_rays import has_rays, read_rays
from kmtorch.wireless.files.path_delays import aligned, delays_key, on_subcarriers, rising_axis
from kmtorch.wireless.files.ray_traces import CARRIER, read_traces
from kmtorch.wireless.files.ray_traces import Traces as Traces
from kmtorch.wireless.files.sionna_files import is_sionna, sionna
from kmtorch.wireless.files.stacks import Stack as Stack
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


def read_channels(
    path: PathLike,
    n_rx: int | None,
    n_tx: int,
    *,
    axes: tuple[Any, ...] | None = None,
    carrier: float | None = None,
    variable: str | None = None,
    frequencies: tuple[float, ...] | None = None,
) -> Stack | Traces:
    """A file's channels, each scaled to unit mean power.

    Args:
        n_rx: The receive antennas. With None, each one in the file is a link of its own: a pool of users.
        axes: A name for each axis of an array, or the numbers of its receive and transmit axes. The rest is guessed.
        carrier: In Hz, for ray traces (by default 60 GHz) and for Sionna's ``Paths.a``.
        variable: The array's name, or its path through structs, if the file leaves that open.
        frequencies: The subcarriers, in Hz from the carrier, at which to sum paths with delays. By default the carrier.
    """
    if Path(path).suffix.lower() not in SUFFIXES:
        check_number("carrier, in Hz,", CARRIER if carrier is None else carrier, 0, 1e13)
        return read_traces(Path(path), CARRIER if carrier is None else carrier)
    file = read_arrays(path)
    if variable is None and has_rays(file):
        return read_rays(file)
    band = frequencies if frequencies is not None and len(frequencies) > 1 else ()
    if variable in (None, "a") and is_sionna(file):
        with naming(path):
            layout = sionna(file, n_rx, n_tx, axes, carrier, bool(band))
    else:
        layout = _layout(file, variable, n_rx, n_tx, axes)
        if carrier is not None:
            warnings.warn(f"{path} holds channels at baseband, so carrier is not used.", stacklevel=2)
    if layout.axes.warning:
        warnings.warn(f"{path}: {layout.axes.warning}", stacklevel=2)
    with naming(path):
        return _stack(on_subcarriers(layout, band, str(path)) if band else layout, n_rx is None, path)


def _stack(layout: Layout, pooled: bool, path: PathLike) -> Stack:
    roles = tuple(LINK if pooled and role == RX else role for role in layout.axes.roles)
    matrices, kept, in_use = _without_zeros(_by_link(layout.array, roles), path)
    links, subcarriers, steps = matrices.shape[:3]
    words = (f"{size:,} {_WORDS[role]}" for size, role in zip(layout.array.shape, roles, strict=True) if size > 1)
    description = f"{layout.form}: {' x '.join(words)}. That is {links:,} independent channel(s)"
    flat = matrices.flatten(0, 2)
    stack = Stack(with_unit_power(flat), subcarriers, steps, description, layout.axes.guessed, magnitude(flat), in_use)
    return replace(stack, owners=_owners(layout, kept)) if pooled else stack


def _owners(layout: Layout, kept: Tensor) -> Tensor | None:
    """For each of a pool's users that are ``kept``, the link that it was a row of. None if there was just one."""
    pairs = [
        (size, role) for size, role in zip(layout.array.shape, layout.axes.roles, strict=True) if role in (LINK, RX)
    ]
    links = [size if role == LINK else 1 for size, role in pairs]
    numbers = torch.arange(math.prod(links), device="cpu").view(links).expand([size for size, _ in pairs])
    distinct, owners = numbers.flatten()[kept].unique(return_inverse=True)
    return owners if len(distinct) > 1 else None


def _layout(
    file: ArrayFile, variable: str | None, n_rx: int | None, n_tx: int, stated: tuple[Any, ...] | None
) -> Layout:
    """That of a known tool, if the sizes bear it out and no axes are ``stated``."""
    several = [] if variable or stated else tool_layouts.nyusim_keys(file)
    key = several[0] if several else _variable(file, variable)
    with naming(file.name):
        known = None
        if several:
            known = tool_layouts.nyusim(file, several)
        elif not stated:
            known = tool_layouts.known_layout(file, key)
        if known is not None:
            _check_finite(known.array)
            return _with_antennas(known, n_rx, n_tx)
    array = file.get(key)
    with naming(file.name):
        _check_finite(array)
        return _plain_layout(file, key, array, n_rx, n_tx, stated)


def _variable(file: ArrayFile, stated: str | None) -> str:
    if stated is None and _DEEPMIMO_USERS in file.variables:
        return _DEEPMIMO_USERS
    try:
        if stated is not None:
            return file.key(stated)
        return file.find(*_VARIABLES) or file.find(*tool_layouts.VARIABLES) or file.key(*_VARIABLES, sole=True)
    except InputError as error:
        raise InputError(f"{str(error).removesuffix(' Keep one.')} Choose with channel_variable.") from None


def _check_finite(array: NDArray[Any]) -> None:
    if array.size == 0 or not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[:1].tolist()
        raise InputError(f"H{place[0]} is not finite." if place else "the array is empty.")


def _with_antennas(known: Layout, n_rx: int | None, n_tx: int) -> Layout:
    """A tool's layout must have these antennas. Its links may be the receivers, as the users of a multicast are."""
    shape, roles = known.array.shape, known.axes.roles
    rx, tx = shape[roles.index(RX)], shape[roles.index(TX)]
    if tx == n_tx and n_rx in (None, rx):
        return known
    if (shape[0], rx, tx) == (n_rx, 1, n_tx):
        return replace(known, axes=Axes((RX, *roles[1:])))
    raise InputError(
        f"as {known.form}, it has {rx} receive and {tx} transmit antennas, and not {n_rx or 'any'} and {n_tx}. "
        "Set those counts, or name its axes with channel_axes."
    )


def _plain_layout(
    file: ArrayFile, key: str, array: NDArray[Any], n_rx: int | None, n_tx: int, stated: tuple[Any, ...] | None
) -> Layout:
    """With the axes that are ``stated``, and guesses for the rest."""
    name = delays_key(file, key)
    given = None if name is None else file.variables[name]
    if stated and isinstance(stated[0], str):
        axes = named_axes(array.shape, n_rx, n_tx, stated)
        antennas = tuple(axis for axis, role in enumerate(axes.roles) if role in (RX, TX))
        paths = axes.roles.index(PATH) if PATH in axes.roles else None
        return Layout(array, axes, key, None if given is None else aligned(given, array.shape, antennas, paths))
    stacked = key in file.stacked
    while array.shape[stacked:].count(1) < (n_rx or 1, n_tx).count(1):
        array = array[..., None]  # A single antenna need have no axis in the file.
    antennas = antenna_axes(array.shape, n_rx or 1, n_tx, stated, first=int(stacked))  # Cells never count antennas.
    delays = None if given is None else aligned(given, array.shape, antennas)
    paths = None if delays is None else rising_axis(delays, antennas)
    axes = guessed_axes(array, *antennas, stacked=stacked, ragged=key in file.ragged, pooled=n_rx is None, paths=paths)
    return Layout(array, axes, key, delays)


def _by_link(array: NDArray[Any], roles: tuple[str, ...]) -> Tensor:
    """The channels (links, subcarriers, steps, Nr, Nt), complex and summed over their paths."""
    order = (PART, PATH, LINK, SUBCARRIER, TIME, RX, TX)
    grouped = [[axis for axis, own in enumerate(roles) if own == role] for role in order]
    sizes = [math.prod(array.shape[axis] for axis in axes) for axes in grouped]
    parts = array.transpose([axis for axes in grouped for axis in axes]).reshape(sizes).sum(1, np.complex128)
    whole = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
    return as_complex("H", whole.reshape(-1, *sizes[-2:]), "B, Nr, Nt").view(sizes[2:])


def _without_zeros(matrices: Tensor, path: PathLike) -> tuple[Tensor, Tensor, Tensor]:
    """Leave out subcarriers and steps that no link has, and then the links that lack any of the rest.

    Also returns the masks of the links and of the subcarriers that are kept.
    """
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
    return matrices if lit.all() else matrices[links][:, subcarriers][:, :, steps], links, subcarriers
