"""What an alignment method is given: a way to sound beams, which counts the slots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import as_tensor, energy
from kmtorch.wireless.arrays import Array, quantise_phases

Sound = Callable[[Tensor, Tensor], Tensor]


@dataclass
class Link:
    """A batch of links with ``noise_var`` (B,). A pair of DFT beams is numbered ``tx * Nr + rx``."""

    measure: Sound
    tx: Array
    rx: Array
    noise_var: Tensor
    block_length: int
    phase_bits: int | None
    seed: int

    def __post_init__(self) -> None:
        self.batch, self.pairs = len(self.noise_var), self.tx.size * self.rx.size
        self.soundings = torch.zeros_like(self.noise_var, dtype=torch.long)
        self.failed = torch.zeros_like(self.noise_var, dtype=torch.bool)

    @cached_property
    def codebooks(self) -> tuple[Tensor, Tensor]:
        return self.realised(self.tx.codebook(self.noise_var)), self.realised(self.rx.codebook(self.noise_var))

    def realised(self, beams: Tensor) -> Tensor:
        return beams if self.phase_bits is None else quantise_phases(beams, self.phase_bits)

    def shuffled(self, name: str, count: int) -> Tensor:
        """A random order (count,), which all members share."""
        return Streams(self.seed, self.soundings.new_zeros(1)).branch(name).permutations(count)[0]

    def sound(self, precoders: Tensor, combiners: Tensor, live: Tensor | None = None) -> Tensor:
        """The powers (B, K) for beams (B, K, N) or (K, N). Slots not ``live`` (B, K) are skipped, and give 0."""
        beams = [side if live is None else side * live[..., None] for side in (precoders, combiners)]
        powers = self.measure(*(side.expand(self.batch, -1, -1) for side in beams))
        powers = as_tensor("the result of sound", powers, self.noise_var).to(self.noise_var.dtype)
        if powers.shape != (shape := (self.batch, precoders.shape[-2])):
            raise InputError(f"sound must return powers of shape {shape}, not {tuple(powers.shape)}.")
        powers = powers if live is None else powers.masked_fill(~live, 0)
        sound = (powers >= 0) & (powers < torch.inf)
        self.soundings += shape[1] if live is None else live.sum(1)
        self.failed |= ~sound.all(1)
        return powers.masked_fill(~sound, 0)

    def sound_pairs(self, pairs: Tensor, live: Tensor | None = None) -> Tensor:
        """``sound`` for DFT ``pairs`` (B, K) or (K,)."""
        width = max(16, 4096 // (self.tx.size + self.rx.size))
        lives = [None] * pairs.shape[-1] if live is None else live.split(width, 1)
        parts = zip(pairs.split(width, -1), lives, strict=False)
        return torch.cat(
            [
                self.sound(self.codebooks[0][p // self.rx.size], self.codebooks[1][p % self.rx.size], on)
                for p, on in parts
            ],
            1,
        )

    def survey(self, mask: Tensor, repeats: int) -> Tensor:
        """The powers (B, repeats, pairs) of the pairs in ``mask`` (B, pairs) or (pairs,), and 0 for the others."""
        live, pairs = mask.sort(descending=True, stable=True)
        width = max(int(mask.sum(-1).max()), 1) if mask.numel() else 1
        live, pairs = live[..., :width], pairs[..., :width]
        powers = torch.stack([self.sound_pairs(pairs, live if mask.dim() == 2 else None) for _ in range(repeats)], 1)
        return powers.new_zeros(self.batch, repeats, self.pairs).scatter_(
            2, pairs[..., None, :].expand_as(powers), powers
        )

    def around(self, pair: Tensor) -> Tensor:
        """The mask (B, pairs) of each member's ``pair`` and its neighbours."""
        tx, rx = (side.neighbours(self.noise_var) for side in (self.tx, self.rx))
        return (tx[pair // self.rx.size][:, :, None] & rx[pair % self.rx.size][:, None]).flatten(1)


class SimulatedSound:
    """A ``sound`` for ``channels`` (B, Nr, Nt). A member's k-th slot always meets the same noise."""

    def __init__(self, channels: Tensor, noise_var: float, streams: Streams) -> None:
        self._channels, self._deviation, self._streams = channels, noise_var**0.5, streams
        self.slots = torch.zeros_like(streams.ids)

    def __call__(self, precoders: Tensor, combiners: Tensor) -> Tensor:
        shared = precoders.stride(0) == combiners.stride(0) == 0 and len(precoders) > 0
        f, w = (beams[: 1 if shared else None].to(self._channels) for beams in (precoders, combiners))
        gains = energy(f, 2) * energy(w, 2)
        if bool((gains > 1.01).any()):
            raise InputError("a sounding beam must have unit norm, or be zero to skip its slot.")
        if shared:
            signal = self._channels.flatten(1) @ (w[0].conj()[:, :, None] * f[0][:, None]).flatten(1).T
        else:
            signal = ((w.conj() @ self._channels) * f).sum(2)
        live = gains > 0
        noise = self._streams.complex_normal_at(self.slots[:, None] + live.long().cumsum(1))
        self.slots = self.slots + live.sum(1)
        return energy(signal.add_(noise, alpha=self._deviation)) * live
