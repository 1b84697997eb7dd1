"""The channels that a prior is learned from, in pieces of unit power. The user's array is never copied whole."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.core.ranks import ONE_RANK, Ranks
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import as_tensor, magnitude, scaled
from kmtorch.io.files import digest
from kmtorch.solvers.decompositions import eigh
from kmtorch.wireless.inputs import MAX_SUBCARRIERS

FEWEST = 8
MAX_ENTRIES = 2**22  # Of one channel.

_PIECE = 2**22  # Entries.
_HELD_OUT = 0.2
_MOST_HELD_OUT = 4096
_FOR_TONES = 2**26  # The entries from which the subcarriers' covariance is taken.
_TAPS_KEEP = 0.9995  # The share of the power.


class Examples:
    """N channels (N, Nr, Nt) or (N, Nr, Nt, K). Those with one number in ``groups`` (N,) are held out together.

    Attributes:
        shape: Nr, Nt and K.
        entries: Their product.
        order: The channels that are not zero, shuffled. The first ``held`` of them are for validation.
        levels: The 10th, 50th and 90th percentile of the channels' mean power.
        tones: The leading eigenvectors (K, T) of the covariance over the subcarriers.
        device: Where the pieces go.
        ranks: Each takes its share of the rows that are asked for.
    """

    def __init__(self, channels: Any, seed: int, groups: Any = None) -> None:
        self._channels = channels if isinstance(channels, Tensor | np.ndarray) else _as_array(channels)
        shape = tuple(self._channels.shape)
        if len(shape) not in (3, 4) or 0 in shape[1:]:
            raise InputError(f"channels must have shape (B, Nr, Nt) or (B, Nr, Nt, subcarriers), not {shape}.")
        self.shape = shape[1], shape[2], math.prod(shape[3:])
        self.entries = math.prod(self.shape)
        if self.entries > MAX_ENTRIES or self.shape[2] > MAX_SUBCARRIERS:
            raise InputError(f"a prior takes {MAX_SUBCARRIERS:,} subcarriers and {MAX_ENTRIES:,} entries, not {shape}.")
        self.device = torch.device("cpu")
        self.ranks: Ranks = ONE_RANK
        self._sizes = self._checked_sizes()
        self.order, self.held = self._shuffled(seed, groups)
        powers = self._sizes[self.order].double().square().sort().values
        self.levels = powers[[int(share * len(powers)) for share in (0.1, 0.5, 0.9)]]
        self.tones = self._leading_tones()

    def __len__(self) -> int:
        return len(self.order)

    def digest(self) -> str:
        """It changes with the channels, the groups and the seed."""
        return digest({"sizes": self._sizes, "order": self.order, "some": self._raw(self.order[:FEWEST]).abs().cpu()})

    def _raw(self, rows: Tensor) -> Tensor:
        taken = self._channels[rows if isinstance(self._channels, Tensor) else rows.numpy()]
        return as_tensor("channels", taken, real=False).reshape(len(rows), *self.shape)

    def _split(self, rows: Tensor, width: int = 0) -> tuple[Tensor, ...]:
        return rows.split(max(_PIECE // max(self.entries, width), 1)) if len(rows) else ()

    def _checked_sizes(self) -> Tensor:
        rows = torch.arange(len(self._channels), device="cpu")
        sizes = torch.zeros(len(rows), dtype=torch.float64, device="cpu")
        for piece in self._split(rows):
            channels = self._raw(piece).to("cpu", torch.complex128)
            if not (finite := channels.isfinite().flatten(1).all(1)).all():
                raise InputError(f"channel {int(piece[~finite][0])} is not finite.")
            sizes[piece] = magnitude(channels) * channels.ne(0).flatten(1).any(1)
        if zeros := int((sizes == 0).sum()):
            warnings.warn(f"{zeros:,} of {len(sizes):,} channels are zero, and are left out.", stacklevel=4)
        return sizes

    def _shuffled(self, seed: int, groups: Any) -> tuple[Tensor, int]:
        rows = self._sizes.nonzero()[:, 0]
        if len(rows) < FEWEST:
            raise InputError(f"a prior needs {FEWEST} channels or more, and there are {len(rows)}.")
        own = rows
        if groups is not None:
            labels = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
            if labels.shape != self._sizes.shape:
                raise InputError(f"groups must have one entry for each of the {len(self._sizes):,} channels.")
            own = torch.from_numpy(np.unique(labels, return_inverse=True)[1])[rows]
        keys = Streams(seed, own).branch("held out").integers(2**60)
        is_held = keys <= keys.sort().values[min(int(_HELD_OUT * len(rows)), _MOST_HELD_OUT)]
        if is_held.all():
            is_held = keys < keys.max()
        if not is_held.any():
            raise InputError("groups must have two values or more, so that one can be held out.")
        mixed = Streams(seed, rows).branch("order").uniform()
        return rows[(mixed - 2 * is_held).argsort(stable=True)], int(is_held.sum())

    def _unit(self, rows: Tensor) -> Tensor:
        channels = self._raw(rows)
        channels = channels if channels.is_complex() else channels.to(torch.complex128)
        sizes = self._sizes[rows].to(channels.device)[:, None, None, None]
        return scaled(channels, 1 / sizes).to(self.device, torch.complex64)

    def _leading_tones(self) -> Tensor:
        rows = self.order.flip(0)[: max(_FOR_TONES // self.entries, 1)]
        if self.shape[2] == 1:
            return torch.ones(1, 1, dtype=torch.complex64, device="cpu")
        flat = (self._unit(piece).flatten(0, 2) for piece in self._split(rows))
        values, vectors = eigh(
            torch.stack([(each.mT @ each.conj()).to(torch.complex128) for each in flat]).sum(0)[None]
        )
        count = int((values[0].cumsum(0) > (1 - _TAPS_KEEP) * values.sum()).sum())
        return vectors[0, :, -count:].flip(1).to(torch.complex64)

    def taps(self, rows: Tensor) -> Tensor:
        """These channels at unit power, as (rows, T * Nr * Nt)."""
        return (self._unit(rows) @ self.tones.to(self.device).conj()).movedim(3, 1).flatten(1)

    def pieces(self, rows: Tensor, width: int = 0) -> Iterator[Tensor]:
        """``taps`` of this rank's share of the ``rows``, in pieces for work that takes so many numbers for each."""
        return map(self.taps, self._split(rows[self.ranks.share(len(rows))], width))

    def summed(self, tensor: Tensor) -> Tensor:
        """Over the ranks."""
        if not tensor.is_complex():
            return self.ranks.all_reduce(tensor)
        return torch.view_as_complex(self.ranks.all_reduce(torch.view_as_real(tensor.contiguous())))


def _as_array(channels: Any) -> np.ndarray:
    try:
        return np.asarray(channels, np.complex128)
    except (TypeError, ValueError):
        raise InputError("channels must be an array of numbers.") from None
