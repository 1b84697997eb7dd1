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

_FIELDS = ("Delay", "Gain", "Phase", "AOAAZ", "AOAEL", "AODAZ", "AODEL")
_MAX_PATHS = 512


@dataclass(frozen=True)
class Stack:
    """``matrices`` (snapshots, Nr, Nt). Trial k takes snapshot k, and starts again when they run out."""

    matrices: Tensor

    def __len__(self) -> int:
        return len(self.matrices)

    def draw(self, streams: Streams, rx: Array, tx: Array, blocks: int) -> list[Tensor]:
        if len(streams) and int(streams.ids.max()) >= len(self):
            warnings.warn(
                f"the file's {len(self)} channels are used again, so the intervals are too narrow.", stacklevel=1
            )
        chosen = ((streams.ids.cpu() + block) % len(self) for block in range(blocks))
        return [self.matrices[rows].to(streams.device, streams.dtype.to_complex()) for rows in chosen]


@dataclass(frozen=True)
class Traces:
    """Rays: ``gains`` (snapshots, P), ``angles`` (snapshots, 4, P), and the ``last`` snapshot of each one's link.

    A trial takes a random snapshot, and turns each array to a random azimuth.
    """

    gains: Tensor
    angles: Tensor
    last: Tensor

    def draw(self, streams: Streams, rx: Array, tx: Array, blocks: int) -> list[Tensor]:
        first, turns = streams.integers(len(self.last)).cpu(), streams.uniform(2, 1, high=2 * math.pi)
        channels = []
        for block in range(blocks):
            rows = (first + block).minimum(self.last[first])
            gains, angles = self.gains[rows].to(turns.device, turns.dtype.to_complex()), self.angles[rows].to(turns)
            sides = (
                side.frequencies(angles[:, 2 * k] + turns[:, k], angles[:, 2 * k + 1])
                for k, side in enumerate((rx, tx))
            )
            channels.append(with_unit_power(Paths(gains, energy(gains), *sides).channel(rx, tx)))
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
    file = read_arrays(path)
    if file.find("a") and file.find("tau") and file.get("a").ndim >= 6:
        array = file.get("a").sum(-2)
    else:
        array = file.get("H", "channel", "channels", sole=True)
    array = array.reshape(array.shape + (1,) * (min(n_rx, n_tx) == 1 and 1 not in array.shape))
    axes = axes and tuple(axis + array.ndim * (axis < 0) for axis in axes)
    fitting = [p for p in permutations(range(array.ndim), 2) if (array.shape[p[0]], array.shape[p[1]]) == (n_rx, n_tx)]
    options = [pair for pair in fitting if pair == axes] if axes else [p for p in fitting if p[0] < p[1]] or fitting
    if not options:
        raise InputError(f"{path}: the shape {array.shape} has no {axes or 'two'} axes of n_rx={n_rx} and n_tx={n_tx}.")
    if len({tuple(axis for axis in pair if array.shape[axis] > 1) for pair in options}) > 1:
        raise InputError(
            f"{path}: in the shape {array.shape}, the two arrays' axes could be {options[0]} or {options[-1]}. "
            "Name them, counting from 0, with the option channel_axes."
        )
    with naming(path):
        matrices = as_complex("H", np.moveaxis(array, options[0], (-2, -1)).reshape(-1, n_rx, n_tx), "B, Nr, Nt")
    lit = matrices.flatten(1).ne(0).any(1)
    if not lit.any():
        raise InputError(f"{path} holds no channel that is not zero.")
    if not lit.all():
        warnings.warn(f"{path}: {int((~lit).sum())} of {len(lit)} channels are zero, and are left out.", stacklevel=2)
    return Stack(with_unit_power(matrices[lit].to(torch.complex128)))


def _links(text: str, name: str) -> list[tuple[int, Any]]:
    """The JSON values in the text, each with its line. A list stands for its entries."""
    links, place, line, decoder = [], 0, 1, json.JSONDecoder()
    while place < len(text):
        end = place + 1
        if text[place] not in " \t\r\n,":
            try:
                value, end = decoder.raw_decode(text, place)
            except (ValueError, RecursionError) as error:
                fault = getattr(error, "msg", "too deep or too long")
                raise InputError(
                    f"{name}, line {getattr(error, 'lineno', line)}: not a Q-D trace in JSON ({fault})."
                ) from None
            links += [(line, link) for link in (value if isinstance(value, list) else [value])]
        place, line = end, line + text.count("\n", place, end)
    return links


def _read_traces(path: Path, carrier: float) -> Traces:
    content, name = read_bytes(path)
    snapshots: list[np.ndarray] = []
    last: list[int] = []
    for line, link in _links(to_utf8(content, name)[0].decode(), name):
        if missing := [field for field in _FIELDS if not isinstance(link, dict) or field not in link]:
            raise InputError(f"{name}, line {line}: the link has no {missing[0]}.")
        try:
            steps = [
                np.array([np.atleast_1d(values) for values in step], float).reshape(len(_FIELDS), -1)
                for step in zip(*(link[field] for field in _FIELDS), strict=True)
            ]
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"{name}, line {line}: its fields must be numbers, as [time][path] of one shape."
            ) from None
        if not all((np.abs(step) < 1e9).all() for step in steps):
            raise InputError(f"{name}, line {line}: a value is missing, or is not a finite number below 1e9.")
        snapshots += [step[:, np.argsort(-step[1])[:_MAX_PATHS]] for step in steps if step.size]
        last += [len(snapshots) - 1] * (len(snapshots) - len(last))
    if not snapshots:
        raise InputError(f"{name} holds no rays.")
    table = np.zeros((len(snapshots), len(_FIELDS), max(step.shape[1] for step in snapshots)))
    table[:, 1] = -np.inf
    for row, step in zip(table, snapshots, strict=True):
        row[:, : step.shape[1]] = step
    fields = torch.from_numpy(table)
    delay, level, phase = fields[:, :3].unbind(1)
    gains = 10 ** ((level - level[:, :1]) / 20) * phasor(phase - 2 * math.pi * carrier * delay)
    return Traces(gains, fields[:, 3:].deg2rad(), torch.tensor(last, device="cpu"))
