"""NIST Q-D ray traces."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmtorch.core.errors import InputError, naming
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, phasor
from kmtorch.io.sources import read_bytes, to_utf8
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.channels import Paths, with_unit_power

# A ray of a Q-D trace: seconds, dB, radians, and then the azimuth and zenith of arrival and of departure in degrees.
_FIELDS = ("Delay", "Gain", "Phase", "AOAAZ", "AOAEL", "AODAZ", "AODEL")
_GAIN = _FIELDS.index("Gain")
# Limits, and not tuned: the strongest rays to keep of a snapshot, and the size of any number in a trace.
_MAX_PATHS = 512
_MAX_VALUE = 1e9
CARRIER = 60e9  # Hz, that of the traces which NIST publishes.


@dataclass(frozen=True)
class Traces:
    """Rays: ``gains`` (snapshots, P), ``angles`` (snapshots, 4, P), and the ``last`` snapshot of each one's link.

    A trial takes a random snapshot, and turns each array to a random azimuth.
    """

    gains: Tensor
    angles: Tensor
    last: Tensor
    description: str = ""

    def groups(self, streams: Streams) -> Tensor:
        """The snapshot (B,) that ``draw`` starts from with these streams."""
        return streams.integers(len(self.last)).cpu()

    def draw(self, streams: Streams, rx: Array, tx: Array, blocks: int) -> list[Tensor]:
        """The channels (B, Nr, Nt) of ``blocks`` snapshots in a row. A link stays at its last snapshot."""
        first = self.groups(streams)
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


def read_traces(path: Path, carrier: float) -> Traces:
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
    description = f"a ray trace of {len(set(last)):,} link(s) in {len(last):,} snapshots, at {carrier / 1e9:g} GHz"
    return Traces(gains, fields[:, 3:].deg2rad(), torch.tensor(last, device="cpu"), description)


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
    link = {key.upper().replace("_", ""): value for key, value in link.items()} if isinstance(link, dict) else {}
    for field in _FIELDS:
        if field.upper() not in link:
            raise InputError(f"the link has no {field}.")
    tables = []
    try:
        for snapshot in zip(*(link[field.upper()] for field in _FIELDS), strict=True):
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
