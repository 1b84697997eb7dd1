"""The delays that a file holds beside its paths' gains, and the subcarriers that they give."""

import math
import warnings
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.io.array_files import ArrayFile
from kmtorch.io.sources import MAX_BYTES
from kmtorch.wireless.files.channel_axes import PATH, SUBCARRIER, Layout

_NAMES = ("pathdelays", "path_delays", "delay", "delays", "tau", "toa")
_LONGEST = 1e-3  # In seconds. No path on Earth takes so long.


def delays_key(file: ArrayFile, gains: str) -> str | None:
    """The variable of delays. Of several, it is the one in the same struct as the variable ``gains``."""
    keys = [key for key in file.variables if key.rpartition(".")[2].lower() in _NAMES]
    if len(keys) > 1:
        keys = [key for key in keys if key.rpartition(".")[0] == gains.rpartition(".")[0]]
    return keys[0] if len(keys) == 1 else None


def aligned(
    delays: NDArray[Any], shape: tuple[int, ...], antennas: tuple[int, ...], paths: int | None = None
) -> NDArray[np.float64] | None:
    """The ``delays`` with axes that broadcast to ``shape``, or None if their sizes leave that open.

    They lie along the axes of the ``antennas`` only if no other axes fit, and along that of the ``paths``.
    """
    sizes = [size for size in delays.shape if size > 1]
    fitting = [axes for axes in combinations(range(len(shape)), len(sizes)) if [shape[axis] for axis in axes] == sizes]
    fitting = [axes for axes in fitting if paths is None or paths in axes]
    fitting = [axes for axes in fitting if not set(axes) & set(antennas)] or fitting
    if len(fitting) != 1 or delays.size == 0 or not np.isfinite(delays).all():
        return None
    return delays.real.astype(float).reshape([size if axis in fitting[0] else 1 for axis, size in enumerate(shape)])


def rising_axis(delays: NDArray[np.float64], antennas: tuple[int, ...]) -> int | None:
    """The last axis along which the delays are sorted, apart from any filling at its end."""
    for axis in reversed(range(delays.ndim)):
        rows = np.moveaxis(delays, axis, -1)
        steps = np.diff(rows)[rows[..., 1:] > 0]
        if axis not in antennas and steps.any() and (steps >= 0).all():
            return axis
    return None


def on_subcarriers(layout: Layout, frequencies: tuple[float, ...], name: str) -> Layout:
    """The sum of the paths at each of the ``frequencies``, whose axis takes the place of the paths'."""
    roles = layout.axes.roles
    if layout.delays is None or roles.count(PATH) != 1 or SUBCARRIER in roles:
        return layout
    axis = roles.index(PATH)
    if layout.delays.shape[axis] != layout.array.shape[axis]:
        return layout
    if 16 * len(frequencies) * math.prod(layout.array.shape) // layout.array.shape[axis] > MAX_BYTES:
        raise InputError(f"on {len(frequencies)} subcarriers, it is past the limit of {MAX_BYTES >> 30} GiB.")
    delays = layout.delays.clip(min=0)  # A path that does not exist may have a negative delay.
    if delays.max() > _LONGEST:
        warnings.warn(f"{name}: the delays reach {delays.max():g}, so they are taken as nanoseconds.", stacklevel=1)
        delays = delays * 1e-9
    tones = [(layout.array * np.exp(-2j * np.pi * frequency * delays)).sum(axis) for frequency in frequencies]
    axes = replace(layout.axes, roles=(*roles[:axis], SUBCARRIER, *roles[axis + 1 :]))
    return Layout(np.stack(tones, axis), axes, layout.form)
