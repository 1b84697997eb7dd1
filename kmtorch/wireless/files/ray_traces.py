"""Rays, and the NIST Q-D files of them."""

import json
import math
from dataclasses import dataclass, replace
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


@dataclass(frozen=True, eq=False)
class Traces:
    """Rays: ``gains`` (snapshots, P), ``angles`` (snapshots, 4, P), and the ``last`` snapshot of each one's link.

    A trial takes a random snapshot. If the arrays are ``turned``, it turns each to a random azimuth; and otherwise the
    snapshots are the places of one site. The gains and the ``delays`` (snapshots, P), in seconds, are relative to the
    strongest and to the first ray. ``levels`` (snapshots,) has the strongest one's power in dB. For training, the
    snapshots are taken ``in_turn``.
    """

    gains: Tensor
    angles: Tensor
    last: Tensor
    description: str = ""
    delays: Tensor | None = None
    levels: Tensor | None = None
    turned: bool = True
    in_turn: bool = False

    @classmethod
    def of(cls, snapshots: list[np.ndarray], last: list[int], carrier: float, description: str) -> "Traces":
        """From a table (fields, rays) for each snapshot. Its phases lack that of the ``carrier``, unless it is 0."""
        fields = torch.from_numpy(_padded([table[:, np.argsort(-table[_GAIN])[:_MAX_PATHS]] for table in snapshots]))
        delay, level, phase = fields[:, :3].unbind(1)
        gains = 10 ** ((level - level[:, :1]) / 20) * phasor(phase - 2 * math.pi * carrier * delay)
        delays = (delay - delay.masked_fill(level.isinf(), torch.inf).amin(1, keepdim=True)).clamp_min(0)
        return cls(gains, fields[:, 3:].deg2rad(), torch.tensor(last, device="cpu"), description, delays, level[:, 0])

    @property
    def links(self) -> int:
        """The number of snapshots, which count as independent."""
        return len(self.last)

    @property
    def separate_links(self) -> int:
        """How many can be put on either side of a split. A link's snapshots stay together."""
        return len(self.last.unique())

    def select(self, links: Tensor, in_turn: bool) -> "Traces":
        """The snapshots of these ``links`` alone."""
        kept = torch.isin(self.last.unique(return_inverse=True)[1], links)
        rays = {name: value[kept] for name, value in vars(self).items() if isinstance(value, Tensor)}
        rays["last"] = (kept.cumsum(0) - 1)[rays["last"]]
        return replace(self, **rays, in_turn=in_turn)  # type: ignore[arg-type]

    def groups(self, streams: Streams) -> Tensor:
        """The snapshot (B,) that ``draw`` starts from with these streams."""
        return (streams.ids % self.links if self.in_turn else streams.integers(self.links)).cpu()

    def _turns(self, streams: Streams) -> Tensor:
        """Of the receiver and the transmitter (B, 2, 1)."""
        return streams.uniform(2, 1, high=2 * math.pi) * self.turned

    def _paths(self, rows: Tensor, turns: Tensor, rx: Array, tx: Array) -> Paths:
        gains = self.gains[rows].to(turns.device, turns.dtype.to_complex())
        rx_azimuth, rx_zenith, tx_azimuth, tx_zenith = self.angles[rows].to(turns).unbind(1)
        arrivals = rx.frequencies(rx_azimuth + turns[:, 0], rx_zenith)
        departures = tx.frequencies(tx_azimuth + turns[:, 1], tx_zenith)
        return Paths(gains, energy(gains), arrivals, departures)

    def draw(self, streams: Streams, rx: Array, tx: Array, blocks: int) -> list[Tensor]:
        """The channels (B, Nr, Nt) of ``blocks`` snapshots in a row. A link stays at its last snapshot."""
        first, turns = self.groups(streams), self._turns(streams)
        rows = [(first + block).minimum(self.last[first]) for block in range(blocks)]
        return [with_unit_power(self._paths(each, turns, rx, tx).channel(rx, tx)) for each in rows]

    def wideband(
        self, streams: Streams, rx: Array, tx: Array, frequencies: tuple[float, ...], carrier: float | None
    ) -> Tensor:
        """The channels (B, Nr, Nt, K) at ``frequencies`` in Hz, at unit mean power. A ``carrier`` gives squint."""
        rows, turns = self.groups(streams), self._turns(streams)
        paths = self._paths(rows, turns, rx, tx)
        delays = torch.zeros_like(paths.powers) if self.delays is None else self.delays[rows].to(turns)
        channels = paths.wideband(rx, tx, delays, turns.new_tensor(frequencies), carrier)
        return with_unit_power(channels.flatten(2)).view_as(channels)

    def users(self, links: Tensor, streams: Streams, tx: Array, path_loss: bool) -> Tensor:
        """The channels (B, K, Nt) of the snapshots ``links`` (B, K), as users with one antenna each.

        With their ``path_loss``, the rays of the median snapshot have unit power together.
        """
        one, rows = Array((1,)), links.flatten()
        turns = self._turns(streams).repeat_interleave(links.shape[1], 0)
        channels = self._paths(rows, turns, one, tx).channel(one, tx)
        if path_loss and self.levels is not None:
            median = (self.levels + 10 * energy(self.gains, 1).log10()).median()
            channels = channels * (10 ** ((self.levels[rows] - median) / 20)).to(turns)[:, None, None]
        else:
            channels = with_unit_power(channels)
        return channels.view(*links.shape, tx.size)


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
    description = f"a ray trace of {len(set(last)):,} link(s) in {len(last):,} snapshots, at {carrier / 1e9:g} GHz"
    return Traces.of(snapshots, last, carrier, description)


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
    """A table (fields, rays) for each time at which the link has rays."""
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
    for table in tables:
        check_rays(table)
    return [table for table in tables if table.size]


def check_rays(table: np.ndarray) -> None:
    if not (np.abs(table) < _MAX_VALUE).all():
        raise InputError("a value is missing, or is not a finite number below 1e9.")


def _padded(snapshots: list[np.ndarray]) -> np.ndarray:
    """One array (snapshots, fields, rays), filled up with rays of no power."""
    most_rays = max(snapshot.shape[1] for snapshot in snapshots)
    padded = np.zeros((len(snapshots), len(_FIELDS), most_rays))
    padded[:, _GAIN] = -np.inf
    for row, snapshot in zip(padded, snapshots, strict=True):
        row[:, : snapshot.shape[1]] = snapshot
    return padded
