"""Channels from users' files: stacks of matrices, and NIST Q-D ray traces."""

import json
import math
import warnings
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmtorch.core.errors import InputError, naming
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, phasor
from kmtorch.io.array_files import SUFFIXES, read_arrays
from kmtorch.io.files import PathLike
from kmtorch.io.sources import read_bytes, to_utf8
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.channels import Paths, with_unit_power
from kmtorch.wireless.inputs import as_complex

# A ray of a Q-D trace: seconds, dB, radians, and then the azimuth and zenith of arrival and of departure in degrees.
_FIELDS = ("Delay", "Gain", "Phase", "AOAAZ", "AOAEL", "AODAZ", "AODEL")
_GAIN = _FIELDS.index("Gain")
# Limits, and not tuned: the strongest rays to keep of a snapshot, and the size of any number in a trace.
_MAX_PATHS = 512
_MAX_VALUE = 1e9


@dataclass(frozen=True)
class Stack:
    """``matrices`` (snapshots, Nr, Nt). Trial k takes snapshot k, and starts again when they run out."""

    matrices: Tensor

    def __len__(self) -> int:
        return len(self.matrices)

    def draw(self, streams: Streams, rx: Array, tx: Array, blocks: int) -> list[Tensor]:
        """The channels (B, Nr, Nt) of ``blocks`` snapshots in a row."""
        if len(streams) and int(streams.ids.max()) >= len(self):
            message = f"the file's {len(self)} channels are used again, so the intervals are too narrow."
            warnings.warn(message, stacklevel=1)
        channels = []
        for block in range(blocks):
            rows = (streams.ids.cpu() + block) % len(self)
            channels.append(self.matrices[rows].to(streams.device, streams.dtype.to_complex()))
        return channels


@dataclass(frozen=True)
class Traces:
    """Rays: ``gains`` (snapshots, P), ``angles`` (snapshots, 4, P), and the ``last`` snapshot of each one's link.

    A trial takes a random snapshot, and turns each array to a random azimuth.
    """

    gains: Tensor
    angles: Tensor
    last: Tensor

    def draw(self, streams: Streams, rx: Array, tx: Array, blocks: int) -> list[Tensor]:
        """The channels (B, Nr, Nt) of ``blocks`` snapshots in a row. A link stays at its last snapshot."""
        first = streams.integers(len(self.last)).cpu()
        turns = streams.uniform(2, 1, high=2 * math.pi)
        rx_turn, tx_turn = turns.unbind(1)
        channels = []
        for block in range(blocks):
            rows = (first + block).minimum(self.last[first])
            gains = self.gains[rows].to(turns.device, turns.dtype.to_complex())
            rx_azimuth, rx_zenith, tx_azimuth, tx_zenith = self.angles[rows].to(turns).unbind(1)
            arrivals = rx.frequencies(rx_azimuth + rx_turn, rx_zenith)
            departures = tx.frequencies(tx_azimuth + tx_turn, tx_zenith)
            paths = Paths(gains, energy(gains), arrivals, departures)
            channels.append(with_unit_power(paths.channel(rx, tx)))
        return channels


def read_channels(
    path: PathLike, n_rx: int, n_tx: int, *, axes: tuple[int, int] | None = None, carrier: float = 60e9
) -> Stack | Traces:
    """A file's channels, each scaled to unit mean power.

    In an array file, the receive and transmit ``axes`` are found by their sizes, and all others count snapshots.
    Sionna's ``a``, when ``tau`` is beside it, is summed over its paths. Ray traces are evaluated at the ``carrier``.
    """
    if Path(path).suffix.lower() not in SUFFIXES:
        return _read_traces(Path(path), carrier)
    array = _channel_array(path)
    if min(n_rx, n_tx) == 1 and 1 not in array.shape:
        array = array[..., None]  # A single antenna need have no axis in the file.
    antenna_axes = _antenna_axes(path, array.shape, n_rx, n_tx, axes)
    with naming(path):
        snapshots = np.moveaxis(array, antenna_axes, (-2, -1)).reshape(-1, n_rx, n_tx)
        matrices = as_complex("H", snapshots, "B, Nr, Nt")
    lit = matrices.flatten(1).ne(0).any(1)
    if not lit.any():
        raise InputError(f"{path} holds no channel that is not zero.")
    if not lit.all():
        warnings.warn(f"{path}: {int((~lit).sum())} of {len(lit)} channels are zero, and are left out.", stacklevel=2)
    return Stack(with_unit_power(matrices[lit].to(torch.complex128)))


def _channel_array(path: PathLike) -> np.ndarray:
    file = read_arrays(path)
    from_sionna = file.find("a") and file.find("tau") and file.get("a").ndim >= 6
    if from_sionna:
        return file.get("a").sum(-2)
    return file.get("H", "channel", "channels", sole=True)


def _antenna_axes(
    path: PathLike, shape: tuple[int, ...], n_rx: int, n_tx: int, named: tuple[int, ...] | None
) -> tuple[int, ...]:
    """The receive and the transmit axis: those ``named``, or else the only ones of these sizes."""
    pairs = permutations(range(len(shape)), 2)
    fitting = [(rx, tx) for rx, tx in pairs if shape[rx] == n_rx and shape[tx] == n_tx]
    if named:
        named = tuple(axis + len(shape) if axis < 0 else axis for axis in named)
        choices = [pair for pair in fitting if pair == named]
    else:
        receiver_first = [(rx, tx) for rx, tx in fitting if rx < tx]
        choices = receiver_first or fitting
    if not choices:
        raise InputError(f"{path}: the shape {shape} has no {named or 'two'} axes of n_rx={n_rx} and n_tx={n_tx}.")
    # Choices that differ only in axes of size 1 give the same matrices.
    distinct = {tuple(axis for axis in pair if shape[axis] > 1) for pair in choices}
    if len(distinct) > 1:
        raise InputError(
            f"{path}: in the shape {shape}, the two arrays' axes could be {choices[0]} or {choices[-1]}. "
            "Name them, counting from 0, with the option channel_axes."
        )
    return choices[0]


def _read_traces(path: Path, carrier: float) -> Traces:
    content, name = read_bytes(path)
    text = to_utf8(content, name)[0].decode()
    snapshots: list[np.ndarray] = []
    last: list[int] = []
    for line, link in _links(text, name):
        with naming(f"{name}, line {line}"):
            own = _snapshots(link)
        snapshots += own
        last += [len(snapshots) - 1] * len(own)
    if not snapshots:
        raise InputError(f"{name} holds no rays.")
    fields = torch.from_numpy(_padded(snapshots))
    delay, level, phase = fields[:, :3].unbind(1)
    amplitudes = 10 ** ((level - level[:, :1]) / 20)  # Relative to the strongest ray.
    gains = amplitudes * phasor(phase - 2 * math.pi * carrier * delay)
    return Traces(gains, fields[:, 3:].deg2rad(), torch.tensor(last, device="cpu"))


def _links(text: str, name: str) -> list[tuple[int, Any]]:
    """The JSON values in the text, each with its line. A list stands for its entries."""
    decoder = json.JSONDecoder()
    links = []
    place = 0
    line = 1
    while place < len(text):
        end = place + 1
        if text[place] not in " \t\r\n,":
            try:
                value, end = decoder.raw_decode(text, place)
            except (ValueError, RecursionError) as error:
                fault = getattr(error, "msg", "too deep or too long")
                faulty_line = getattr(error, "lineno", line)
                raise InputError(f"{name}, line {faulty_line}: not a Q-D trace in JSON ({fault}).") from None
            entries = value if isinstance(value, list) else [value]
            links += [(line, link) for link in entries]
        line += text.count("\n", place, end)
        place = end
    return links


def _snapshots(link: Any) -> list[np.ndarray]:
    """A table (fields, rays) for each time at which the link has rays, with the strongest first."""
    for field in _FIELDS:
        if not isinstance(link, dict) or field not in link:
            raise InputError(f"the link has no {field}.")
    tables = []
    try:
        for snapshot in zip(*(link[field] for field in _FIELDS), strict=True):
            rows = [np.atleast_1d(values) for values in snapshot]
            tables.append(np.array(rows, float).reshape(len(_FIELDS), -1))
    except (TypeError, ValueError, OverflowError):
        raise InputError("its fields must be numbers, as [time][path] of one shape.") from None
    if not all((np.abs(table) < _MAX_VALUE).all() for table in tables):
        raise InputError("a value is missing, or is not a finite number below 1e9.")
    return [table[:, np.argsort(-table[_GAIN])[:_MAX_PATHS]] for table in tables if table.size]


def _padded(snapshots: list[np.ndarray]) -> np.ndarray:
    """One array (snapshots, fields, rays), filled up with rays of no power."""
    most_rays = max(snapshot.shape[1] for snapshot in snapshots)
    padded = np.zeros((len(snapshots), len(_FIELDS), most_rays))
    padded[:, _GAIN] = -np.inf
    for row, snapshot in zip(padded, snapshots, strict=True):
        row[:, : snapshot.shape[1]] = snapshot
    return padded
