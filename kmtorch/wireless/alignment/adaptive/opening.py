"""How ``auto`` opens on a clear link: by comparing four quarters, and where none stands out, the best one's quarters.

A single sounding cannot tell the strongest path from a weaker one, and the posterior would settle for the first that it
met.
"""

import torch
from torch import Tensor

from kmtorch.wireless.alignment.adaptive.sectors import SectorCodebook

# Chosen on simulated channels, the Talon's responses and CDL-C.
_LEVELS = 3
_RIVAL = 0.1  # A second quarter with this share of the best one's power calls for another level.


def quarters(tx: SectorCodebook, rx: SectorCodebook) -> Tensor:
    """Four pairs of sectors (4,) that cover all directions between them."""
    return _pairs(tx.halves()[None], rx.halves()[None], len(rx.beams))[0]


def _pairs(tx_sectors: Tensor, rx_sectors: Tensor, rx_count: int) -> Tensor:
    return (tx_sectors[:, :, None] * rx_count + rx_sectors[:, None]).flatten(1)


class Opening:
    """The comparisons of the members that are ``active`` (B,): the ``clear`` ones, and at first perhaps everyone.

    Attributes:
        power: The channel's mean power over the noise (B,), as the first four soundings show it.
    """

    def __init__(self, tx: SectorCodebook, rx: SectorCodebook, clear: Tensor, everyone_starts: bool) -> None:
        self.active = clear | everyone_starts
        self._clear = clear
        self._tx_parts, self._rx_parts = tx.parts(), rx.parts()
        self._rx_count = len(rx.beams)
        self._quarters = quarters(tx, rx).repeat(len(clear), 1)
        self._readings = tx.cover.new_zeros(len(clear), 4)
        self.power = torch.zeros_like(self._readings[:, 0])

    def is_over(self, slot: int) -> bool:
        return slot >= 4 * _LEVELS

    def sectors(self, rows: Tensor, slot: int) -> Tensor:
        """What the members ``rows`` are to sound in that slot, if they are active."""
        return self._quarters[rows, slot % 4]

    def record(self, rows: Tensor, slot: int, readings: Tensor) -> None:
        self._readings[rows, slot % 4] = readings
        if slot == 3:
            self.power = (self._readings.mean(1) - 1) * self.active
        if slot % 4 == 3:
            powers, places = self._readings.topk(2)
            self.active &= self._clear & (powers[:, 1] > _RIVAL * powers[:, 0])
            best = self._quarters.gather(1, places[:, :1])[:, 0]
            parts = self._tx_parts[best // self._rx_count], self._rx_parts[best % self._rx_count]
            self._quarters = _pairs(*parts, self._rx_count)
