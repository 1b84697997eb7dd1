"""The layouts of QuaDRiGa, MATLAB's 5G Toolbox and NYUSIM, which are known by the names of their variables."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.io.array_files import ArrayFile
from kmtorch.io.sources import MAX_BYTES
from kmtorch.wireless.files.channel_axes import BLOCK_SUBCARRIERS, LINK, PATH, RX, SUBCARRIER, TIME, TX, Axes, Layout
from kmtorch.wireless.files.path_delays import delays_key

VARIABLES = ("coeff", "pathGains")
_GRIDS = ("hest", "estchannelgrid", "hestgrid", "perfecthest")  # As the Toolbox's examples name a channel estimate.


def known_layout(file: ArrayFile, key: str) -> Layout | None:
    """The variable's layout, with an axis of links first, if its name tells it."""
    name = _last_name(key).lower()
    if name == "coeff":
        return _quadriga(file, key)
    if name == "pathgains":
        return _path_gains(file, key)
    if name in _GRIDS:
        return _resource_grid(file, key)
    return nyusim(file, [key]) if key in nyusim_keys(file) else None


def _last_name(key: str) -> str:
    return key.rpartition(".")[2]


def _quadriga(file: ArrayFile, key: str) -> Layout:
    """``coeff`` is (rx, tx, paths, snapshots), and ``delay`` is the same or (paths, snapshots)."""
    roles = (RX, TX, PATH, TIME)
    links = _with_all_axes(key, file.entries(key), roles)
    delays = _delay_entries(file, key, len(links))
    for place, each in enumerate(delays):
        rx, tx, paths, snapshots = links[place].shape
        if each.size not in (paths * snapshots, links[place].size):
            raise InputError(f"the delays of shape {each.shape} do not fit the shape {links[place].shape} of {key}.")
        if each.shape == (snapshots, paths) and snapshots != paths:
            each = each.T
        delays[place] = np.broadcast_to(each.reshape(-1, paths, snapshots), (rx * tx, paths, snapshots))
    delays = [each.reshape(link.shape) for each, link in zip(delays, links, strict=False)]
    return _joined(file, f"QuaDRiGa's {key}", roles, links, delays)


def _path_gains(file: ArrayFile, key: str) -> Layout:
    """``pathGains`` is (snapshots, paths, tx, rx), perhaps with links last, and ``PathDelays`` is a row."""
    roles = (TIME, PATH, TX, RX)
    stacks = _with_all_axes(key, file.entries(key), (*roles, LINK))
    links = [link for stack in stacks for link in np.moveaxis(stack, 4, 0)]
    delays = [each.reshape(1, -1, 1, 1) for each in _delay_entries(file, key, len(links))]
    for each, link in zip(delays, links, strict=False):
        if each.size != link.shape[1]:
            raise InputError(
                f"there are {each.size} delays, but {key} of shape {link.shape} has {link.shape[1]} paths."
            )
    return _joined(file, f"the 5G Toolbox's {key}", roles, links, delays)


def _resource_grid(file: ArrayFile, key: str) -> Layout | None:
    """A channel estimate is (subcarriers, symbols, rx, tx). People give these names to other stacks too."""
    grids = file.entries(key)
    if not all(grid.ndim == 4 and len(grid) % BLOCK_SUBCARRIERS == 0 for grid in grids):
        return None
    return _joined(file, f"the 5G Toolbox's resource grid {key}", (SUBCARRIER, TIME, RX, TX), grids, [])


def nyusim_keys(file: ArrayFile) -> list[str]:
    """The variables ``H`` of NYUSIM's structs, which have a cell for each path."""
    keys = [key for key in file.variables if _last_name(key) == "H" and _nyusims_delays(file, key)]
    return [key for key in keys if key in file.cells or file.get(key).ndim == 2]


def _nyusims_delays(file: ArrayFile, key: str) -> str | None:
    return next((name for name in (key[:-1] + "pathDelays", key[:-1] + "HDelays") if name in file.variables), None)


def nyusim(file: ArrayFile, keys: list[str]) -> Layout:
    """The cells of several links come as one list, which their delays divide. The delays are in nanoseconds."""
    links, delays = [], []
    for key in keys:
        paths, name = file.entries(key), str(_nyusims_delays(file, key))
        own = file.entries(name)
        own = [np.concatenate(own, None)] if name.endswith("HDelays") else [each for each in own if each.size]
        if sum(each.size for each in own) != len(paths) or len({path.shape for path in paths}) > 1:
            raise InputError(f"{key} must have a matrix of one shape for each of the delays in {name}.")
        links += np.split(np.stack(paths), np.cumsum([each.size for each in own])[:-1])
        delays += [1e-9 * each.reshape(-1, 1, 1) for each in own]
    return _joined(file, "NYUSIM's H", (PATH, RX, TX), _with_all_axes("H", links, (PATH, RX, TX)), delays)


def _with_all_axes(key: str, entries: list[NDArray[Any]], roles: tuple[str, ...]) -> list[NDArray[Any]]:
    """MATLAB drops last axes of length 1."""
    for entry in entries:
        if entry.ndim > len(roles):
            raise InputError(f"{key} has the shape {entry.shape}, and not {' x '.join(roles)}. Set channel_axes.")
    return [entry.reshape(entry.shape + (1,) * (len(roles) - entry.ndim)) for entry in entries]


def _delay_entries(file: ArrayFile, gains: str, links: int) -> list[NDArray[Any]]:
    """One for each link, or none."""
    key = delays_key(file, gains)
    entries = [] if key is None else list(file.entries(key))
    return entries * links if len(entries) == 1 else entries if len(entries) == links else []


def _joined(
    file: ArrayFile, form: str, roles: tuple[str, ...], links: list[NDArray[Any]], delays: list[NDArray[Any]]
) -> Layout:
    """The ``links`` as one array. Missing paths are zero, and every link is cut to the fewest time steps."""
    shapes = np.array([link.shape for link in links if link.size] or [links[0].shape])
    shape = shapes.max(0)
    for axis in np.flatnonzero(shapes.min(0) < shape):
        role, least = roles[axis], shapes[:, axis].min()
        if role == TIME:
            message = f"{file.name}: the links have {least} to {shape[axis]} time steps. The first {least} are used."
            warnings.warn(message, stacklevel=1)
            shape[axis] = least
        elif role != PATH:
            raise InputError(f"the links of {form} differ along the axis {role}: from {least} to {shape[axis]}.")
    if 16 * len(links) * math.prod(shape.tolist()) > MAX_BYTES:
        raise InputError(f"as one array, the links are past the limit of {MAX_BYTES >> 30} GiB.")
    stacked_delays = None
    if delays:
        if not all(np.isfinite(each).all() for each in delays):
            raise InputError("a delay is not finite.")
        widest = np.minimum(np.max([each.shape for each in delays], 0), shape)
        stacked_delays = _filled(delays, widest).real.astype(float)
    return Layout(_filled(links, shape), Axes((LINK, *roles)), form, stacked_delays)


def _filled(entries: list[NDArray[Any]], shape: NDArray[np.int64]) -> NDArray[Any]:
    stack = np.zeros((len(entries), *shape), np.result_type(*{entry.dtype for entry in entries}))
    for row, entry in zip(stack, entries, strict=True):
        corner = tuple(map(slice, np.minimum(entry.shape, shape)))
        row[corner] = entry[corner]
    return stack
