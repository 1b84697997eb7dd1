"""Baselines that sound beams and keep the strongest."""

import math

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.wireless.alignment.link import Link
from kmtorch.wireless.arrays import join_axes, sector_beams


def training_pattern(link: Link, sampling: float) -> Tensor:
    """A mask (pairs,) over that share of the pairs. It is made of shuffled diagonals, so it meets every beam."""
    check_number("sampling", sampling, 0, 1, positive=True)
    short, long = sorted((link.tx.size, link.rx.size))
    places = torch.arange(max(long, round(sampling * link.pairs)), device=link.noise_var.device)
    sides = (
        link.shuffled("long", long)[places % long],
        link.shuffled("short", short)[(places % long + link.shuffled("diagonals", short)[places // long]) % short],
    )
    tx, rx = sides if link.tx.size == long else sides[::-1]
    return places.new_zeros(link.pairs, dtype=torch.bool).index_fill_(0, tx * link.rx.size + rx, True)


def strongest(link: Link, mask: Tensor, repeats: int) -> State:
    """The pair in ``mask`` with the highest mean power."""
    check_integer("repeats", repeats, 1, 10_000)
    powers = link.survey(mask, repeats).sum(1).masked_fill(~mask, -1)
    return {"pair": powers.argmax(1), "pairs_sounded": mask.sum(-1).expand(link.batch)}


def exhaustive(link: Link) -> State:
    """Every pair once."""
    return {"pair": link.sound_pairs(torch.arange(link.pairs, device=link.noise_var.device)).argmax(1)}


def random(link: Link, *, sampling: float = 0.25) -> State:
    """A random share of the pairs, once each."""
    check_number("sampling", sampling, 0, 1, positive=True)
    pairs = link.shuffled("random", link.pairs)[: math.ceil(sampling * link.pairs)]
    return {"pair": pairs[link.sound_pairs(pairs).argmax(1)]}


def best_sounded(link: Link, *, sampling: float = 0.25, repeats: int = 8) -> State:
    """The same soundings as ``km``, with no model."""
    return strongest(link, training_pattern(link, sampling), repeats)


def hierarchical(link: Link, *, branching: int = 2) -> State:
    """Split the best sector into ``branching`` parts along every axis, and sound all their combinations."""
    check_integer("branching", branching, 2, 16)
    sizes, like, split = (*link.tx.shape, *link.rx.shape), link.noise_var, len(link.tx.shape)
    widths, first = list(sizes), like.new_zeros(link.batch, 1, len(sizes))
    while max(widths) > 1:
        narrower = [-(-width // branching) for width in widths]
        starts = (
            (torch.arange(-(-old // new), dtype=like.dtype, device=like.device) * new).clamp_max(old - new)
            for old, new in zip(widths, narrower, strict=True)
        )
        children, widths = first + torch.cartesian_prod(*starts), narrower
        axes = [sector_beams(n, children[..., k], widths[k], link.phase_bits is not None) for k, n in enumerate(sizes)]
        powers = link.sound(link.realised(join_axes(axes[:split])), link.realised(join_axes(axes[split:])))
        first = children.take_along_dim(powers.argmax(1)[:, None, None], 1)
    pair = torch.zeros_like(link.soundings)
    for k, n in enumerate(sizes):
        pair = pair * n + first[:, 0, k].long()
    return {"pair": pair}
