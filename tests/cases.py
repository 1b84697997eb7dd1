"""Seeded wireless instances."""

import torch

from kmtorch.core.streams import Streams
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.channels import MODELS, Paths
from kmtorch.wireless.phase_retrieval.probes import aligned
from kmtorch.wireless.phase_retrieval.resolution import random_beams


def streams(batch, seed=0, dtype=torch.float32):
    return Streams(seed, torch.arange(batch), dtype)


def channels(model, batch, rx, tx, seed=0, dtype=torch.float32):
    sides = Array.of("rx", rx), Array.of("tx", tx)
    drawn = MODELS[model](streams(batch, seed, dtype), *sides)
    return drawn.channel(*sides) if isinstance(drawn, Paths) else drawn


def sampled(H, share, noise_var):
    source = streams(len(H), 1, H.real.dtype)
    mask = source.permutations(H.shape[2], H.shape[1]).mT < share * H.shape[1]
    return (H + noise_var**0.5 * source.complex_normal(*H.shape[1:])) * mask, mask, noise_var


def probed(H, count, noise=0.01, seed=2):
    source = streams(1, seed, H.real.dtype)
    f, w = (random_beams(source, count, size)[0] for size in (H.shape[2], H.shape[1]))
    return f, w, (((w.conj() @ H) * f).sum(2) + noise * streams(len(H), seed + 1).complex_normal(count)).abs()


def nmse_db(estimate, H, up_to_phase=False):
    """For each member."""
    error = (aligned(estimate, H) if up_to_phase else estimate) - H
    return 20 * (error.norm(dim=(1, 2)) / H.norm(dim=(1, 2))).log10()
