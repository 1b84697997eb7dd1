"""Sequential halving: Karnin, Koren and Somekh, "Almost Optimal Exploration in Multi-Armed Bandits"."""

import math

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.wireless.alignment.link import Link

_SLOTS_PER_CANDIDATE = 3  # Chosen, with the default budget, on independent entries from -10 to 0 dB.


def sequential_halving(link: Link, *, budget: float = 0.2, candidates: int | None = None) -> State:
    """Sound random pairs, drop the weaker half, and repeat. It spends about the share ``budget`` of the block."""
    check_number("budget", budget, 0, 1, positive=True)
    slots = round(budget * link.block_length)
    if candidates is None:
        candidates = max(slots // _SLOTS_PER_CANDIDATE, 1)
    check_integer("candidates", candidates, 1)
    pairs = link.shuffled("halving", link.pairs)[:candidates].expand(link.batch, -1)
    return {"pair": _halved(link, pairs, slots), "pairs_sounded": torch.full_like(link.soundings, pairs.shape[1])}


def _halved(link: Link, pairs: Tensor, slots: int) -> Tensor:
    """The last (B,) of the ``pairs`` (B, K). The rounds share the ``slots``, but sound each pair at least once."""
    totals = link.noise_var.new_zeros(pairs.shape)
    for rounds_left in range(math.ceil(math.log2(pairs.shape[1])), 0, -1):
        count = pairs.shape[1]
        repeats = max(slots // (rounds_left * count), 1)
        totals = totals + link.sound_pairs(pairs.repeat(1, repeats)).unflatten(1, (repeats, count)).sum(1)
        slots -= repeats * count
        totals, kept = totals.topk(math.ceil(count / 2))
        pairs = pairs.gather(1, kept)
    return pairs[:, 0]
