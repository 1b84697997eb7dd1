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

# From precoders (B, K, Nt) and combiners (B, K, Nr): the received powers (B, K).
Sound = Callable[[Tensor, Tensor], Tensor]

# A long sweep is cut into calls, to bound the memory that its beams take.
_WEIGHTS_PER_CALL = 4096  # For each member, over both sides.
_LEAST_SLOTS_PER_CALL = 16

_SLOTS_AHEAD = 16  # The noise of single slots is drawn for so many at once.

LARGEST_BEAM_ENERGY = 1.01  # Unit norm, with room for rounding.


@dataclass
class Link:
    """A batch of B links. A pair of DFT beams is numbered ``tx * Nr + rx``.

    Attributes:
        measure: The caller's ``sound``. Methods reach it through ``Link.sound``, which keeps the counts.
        tx: The transmit array.
        rx: The receive array.
        noise_var: The noise's variance (B,). Its device and precision are those of the beams.
        block_length: The slots in a block, which sounding and data share.
        phase_bits: The resolution of the phase shifters, or None if amplitudes can be set too.
        seed: For a method's random choices.
        batch: B.
        pairs: Nt Nr.
        soundings: The slots used so far (B,).
        failed: Whether ``measure`` has given something other than a power (B,).
    """

    measure: Sound
    tx: Array
    rx: Array
    noise_var: Tensor
    block_length: int
    phase_bits: int | None
    seed: int

    def __post_init__(self) -> None:
        self.batch = len(self.noise_var)
        self.pairs = self.tx.size * self.rx.size
        self.soundings = torch.zeros_like(self.noise_var, dtype=torch.long)
        self.failed = torch.zeros_like(self.noise_var, dtype=torch.bool)

    @cached_property
    def codebooks(self) -> tuple[Tensor, Tensor]:
        """The DFT beams of the transmitter (Nt, Nt) and of the receiver (Nr, Nr), one in each row."""
        return self.realised(self.tx.codebook(self.noise_var)), self.realised(self.rx.codebook(self.noise_var))

    def realised(self, beams: Tensor) -> Tensor:
        """The nearest ``beams`` (..., N) that the hardware can make."""
        return beams if self.phase_bits is None else quantise_phases(beams, self.phase_bits)

    def beams_of(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """The precoders (..., Nt) and combiners (..., Nr) of DFT ``pairs`` (...)."""
        precoders, combiners = self.codebooks
        return precoders[pairs // self.rx.size], combiners[pairs % self.rx.size]

    def shuffled(self, name: str, count: int) -> Tensor:
        """A random order (count,), which all members share."""
        return Streams.shared(self.seed, self.noise_var).branch(name).permutations(count)[0]

    def sound(self, precoders: Tensor, combiners: Tensor, live: Tensor | None = None) -> Tensor:
        """The powers (B, K) for beams (B, K, N) or (K, N). Slots not ``live`` (B, K) are skipped, and give 0."""
        if live is None:
            powers = self._measured(precoders, combiners)
            self.soundings += powers.shape[1]
        else:
            powers = self._measured(precoders * live[..., None], combiners * live[..., None])
            powers = powers.masked_fill(~live, 0)
            self.soundings += live.sum(1)
        valid = (powers >= 0) & (powers < torch.inf)
        self.failed |= ~valid.all(1)
        return powers.masked_fill(~valid, 0)

    def _measured(self, precoders: Tensor, combiners: Tensor) -> Tensor:
        """What ``measure`` answers, as a tensor (B, K)."""
        answer = self.measure(precoders.expand(self.batch, -1, -1), combiners.expand(self.batch, -1, -1))
        powers = as_tensor("the result of sound", answer, self.noise_var).to(self.noise_var.dtype)
        shape = (self.batch, precoders.shape[-2])
        if powers.shape != shape:
            raise InputError(f"sound must return powers of shape {shape}, not {tuple(powers.shape)}.")
        return powers

    def sound_some(self, rows: Tensor, precoders: Tensor, combiners: Tensor) -> Tensor:
        """The powers (R,) of one slot, in which only the members ``rows`` (R,) sound, with the beams (R, N)."""
        # A subclass may change what a call measures, so only the class itself takes the short way.
        if type(self.measure) is SimulatedSound and len(self.measure.slots) == self.batch:
            powers = self.measure.of_some(rows, precoders, combiners).to(self.noise_var.dtype)
            self.soundings.index_add_(0, rows, torch.ones_like(rows))
            valid = powers.nan_to_num(0, 0)
            self.failed.index_put_((rows,), valid != powers, accumulate=True)
            return valid
        live = torch.zeros_like(self.failed).index_fill_(0, rows, True)
        f, w = (each.new_zeros(self.batch, each.shape[1]).index_copy_(0, rows, each) for each in (precoders, combiners))
        return self.sound(f[:, None], w[:, None], live[:, None])[rows, 0]

    def sound_pairs(self, pairs: Tensor, live: Tensor | None = None) -> Tensor:
        """``sound`` for DFT ``pairs`` (B, K) or (K,)."""
        width = max(_LEAST_SLOTS_PER_CALL, _WEIGHTS_PER_CALL // (self.tx.size + self.rx.size))
        powers = []
        for first in range(0, pairs.shape[-1], width):
            slots = slice(first, first + width)
            precoders, combiners = self.beams_of(pairs[..., slots])
            powers.append(self.sound(precoders, combiners, None if live is None else live[:, slots]))
        return torch.cat(powers, 1)

    def survey(self, mask: Tensor, repeats: int) -> Tensor:
        """The powers (B, repeats, pairs) of the pairs in ``mask`` (B, pairs) or (pairs,), and 0 for the others."""
        # Each member's own pairs come first. One with fewer than the others skips the remaining slots.
        wanted, order = mask.sort(descending=True, stable=True)
        width = max(int(mask.sum(-1).max()), 1) if mask.numel() else 1
        pairs = order[..., :width]
        live = wanted[:, :width] if mask.dim() == 2 else None
        powers = torch.stack([self.sound_pairs(pairs, live) for _ in range(repeats)], 1)
        places = pairs[..., None, :].expand_as(powers)
        return powers.new_zeros(self.batch, repeats, self.pairs).scatter_(2, places, powers)

    def around(self, pair: Tensor) -> Tensor:
        """The mask (B, pairs) of each member's ``pair`` (B,) and its neighbours."""
        near_tx = self.tx.neighbours(self.noise_var)[pair // self.rx.size]
        near_rx = self.rx.neighbours(self.noise_var)[pair % self.rx.size]
        return (near_tx[:, :, None] & near_rx[:, None]).flatten(1)


class SimulatedSound:
    """A ``sound`` for ``align_beams`` and ``track_beams``, which gives |w^H H f + n|^2 on known channels H.

    Called with precoders f (B, K, Nt) and combiners w (B, K, Nr), it returns the powers (B, K). A beam has unit norm,
    or is zero to skip its slot. A member's k-th slot always meets the same noise, so methods are compared fairly.

    Args:
        channels: The complex channels (B, Nr, Nt).
        noise_var: The variance of the circular Gaussian noise n.
        streams: The B random streams of the noise.

    Attributes:
        slots: The slots that each member has used so far (B,).

    Example:
        >>> import torch
        >>> from kmtorch.wireless import SimulatedSound, Streams
        >>> channels = torch.ones(2, 4, 4, dtype=torch.complex64)
        >>> sound = SimulatedSound(channels, 0.0, Streams(0, torch.arange(2)))
        >>> broadside = torch.full((2, 1, 4), 0.5, dtype=torch.complex64)
        >>> sound(broadside, broadside).tolist()
        [[16.0], [16.0]]
        >>> sound.slots.tolist()
        [1, 1]
    """

    def __init__(self, channels: Tensor, noise_var: float, streams: Streams) -> None:
        self._channels = channels
        self._deviation = noise_var**0.5
        self._streams = streams
        self.slots = torch.zeros_like(streams.ids)
        self._coming_noise = channels.new_empty(len(channels), 0)
        self._drawn_at = self.slots
        self._calls_left = 0

    def __call__(self, precoders: Tensor, combiners: Tensor) -> Tensor:
        """The powers (B, K) for ``precoders`` (B, K, Nt) and ``combiners`` (B, K, Nr). A skipped slot gives 0."""
        # Beams that were expanded along the batch are the same for every member, so one matrix product serves all.
        shared = precoders.stride(0) == combiners.stride(0) == 0 and len(precoders) > 0
        members = slice(1) if shared else slice(None)
        f = precoders[members].to(self._channels)
        w = combiners[members].to(self._channels)
        beam_energy = energy(f, 2) * energy(w, 2)
        if bool((beam_energy > LARGEST_BEAM_ENERGY).any()):
            raise InputError("a sounding beam must have unit norm, or be zero to skip its slot.")
        if shared:
            probes = (w[0].conj()[:, :, None] * f[0][:, None]).flatten(1)
            signal = self._channels.flatten(1) @ probes.T
        else:
            signal = ((w.conj() @ self._channels) * f).sum(2)
        live = beam_energy > 0
        noise = self._streams.complex_normal_at(self.slots[:, None] + live.long().cumsum(1))
        self.slots = self.slots + live.sum(1)
        self._calls_left = 0
        received = signal.add_(noise, alpha=self._deviation)
        return energy(received) * live

    def of_some(self, rows: Tensor, precoders: Tensor, combiners: Tensor) -> Tensor:
        """The powers (R,) of one slot in which only the members ``rows`` sound, with beams (R, N) of unit norm."""
        if self._calls_left == 0:
            ahead = torch.arange(1, _SLOTS_AHEAD + 1, device=rows.device)
            self._coming_noise = self._deviation * self._streams.complex_normal_at(self.slots[:, None] + ahead)
            self._drawn_at, self._calls_left = self.slots, _SLOTS_AHEAD
        self._calls_left -= 1
        noise = self._coming_noise[rows, (self.slots - self._drawn_at).index_select(0, rows)]
        self.slots = self.slots.index_add(0, rows, torch.ones_like(rows))
        sent = (self._channels.index_select(0, rows) * precoders.to(self._channels)[:, None]).sum(2)
        return energy(torch.linalg.vecdot(combiners.to(sent), sent).add_(noise))
