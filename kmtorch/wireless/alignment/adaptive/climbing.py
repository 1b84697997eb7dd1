"""What ``auto`` does where its model of one path on a known array has not found the channel's power.

It believes only what it reads. It tries the pairs next to the best so far, and if that is still weak, all beams of one
side and then of the other.
"""

import torch
from torch import Tensor

from kmtorch.wireless.alignment.adaptive.scale import LEAST_NOISE
from kmtorch.wireless.alignment.link import Link

# Shares of the gain that one path on a pair of beams would give. Chosen on simulated channels, the Talon's responses
# and CDL-C.
_TRY_NEIGHBOURS = 0.3
_TRY_LINES = 0.1
_STEPS = 2
# A best reading below so many times the mean power shows a diffuse channel. The first and the second line then raise
# the rate by about so many nats, which at a high SNR is less than their slots cost.
_DIFFUSE = 8
_LINE_GAINS = (0.3, 0.1)


def climb(link: Link, pair: Tensor, power: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    """A better ``pair`` (B,) for the ``live`` members, whose channels' entries have this mean ``power`` (B,).

    Also returns who (B,) had to try whole lines. A step that would leave the block no slot for data is skipped.
    """
    live = live & (link.soundings + 1 < link.block_length)
    readings = link.noise_var.new_full((link.batch, link.pairs), -1)
    n_rx = link.rx.size

    def sound(pairs: Tensor, who: Tensor) -> Tensor:
        known = readings.gather(1, pairs)
        new = who[:, None] & (known < 0)
        new &= (link.soundings + new.sum(1) < link.block_length)[:, None]
        if bool(new.any()):
            readings.scatter_(1, pairs, torch.where(new, link.sound_pairs(pairs, new), known))
        return readings.argmax(1, keepdim=True)

    def below(share: float) -> Tensor:
        return live & (readings.amax(1) < share * link.pairs * power)

    def pays(slots: int, gain: float) -> Tensor:
        strongest = readings.amax(1).clamp_min(0)
        cost = slots / link.block_length * (strongest / link.noise_var.maximum(LEAST_NOISE * power)).log1p()
        return (strongest > _DIFFUSE * power) | (cost < gain)

    best = sound(pair[:, None], live)
    near_tx, near_rx = _next_to(link.tx.neighbours(power)), _next_to(link.rx.neighbours(power))
    for _ in range(_STEPS):
        tx, rx = best // n_rx, best % n_rx
        best = sound(
            torch.cat([near_tx[tx[:, 0]] * n_rx + rx, tx * n_rx + near_rx[rx[:, 0]]], 1), below(_TRY_NEIGHBOURS)
        )
    lost = below(_TRY_LINES)
    tx_line = torch.arange(link.tx.size, device=pair.device) * n_rx + best % n_rx
    best = sound(tx_line, lost & pays(link.tx.size, _LINE_GAINS[0]))
    rx_line = best // n_rx * n_rx + torch.arange(n_rx, device=pair.device)
    best = sound(rx_line, below(_TRY_LINES) & pays(n_rx, _LINE_GAINS[1]))
    return torch.where(live, best[:, 0], pair), lost


def _next_to(neighbours: Tensor) -> Tensor:
    """Each beam's neighbours and itself (N, K). All have equally many, since the ends wrap around."""
    return neighbours.sort(descending=True, stable=True).indices[:, : int(neighbours[0].sum())]
