"""What a recovered channel is for: beams, and directions of departure."""

import math

import torch
from torch import Tensor

from kmtorch.solvers.dense import eigh, singular_triplets
from kmtorch.wireless.arrays import phasor, quantise_phases
from kmtorch.wireless.inputs import energy

ANGLES = 361


def svd_beams(channel: Tensor, bits: int | None = 2) -> tuple[Tensor, Tensor]:
    """The precoder (B, Nt) and the combiner (B, Nr): the leading singular vectors, on ``bits``-bit phase shifters."""
    left, _, right = singular_triplets(channel, 1)
    precoder, combiner = (quantise_phases(side[..., 0] * side[:, :1, 0].conj(), bits) for side in (right, left))
    return precoder, combiner


def beam_gain(channel: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
    """|w^H H f|^2: (B,)."""
    return energy((combiner.conj()[:, None] @ channel @ precoder[..., None])[:, 0, 0])


def music_profile(channel: Tensor, paths: int = 3) -> Tensor:
    """The MUSIC spectrum (B, 361) of a linear transmit array from -90 to 90 degrees, with a peak of 1.

    A floor under the distance keeps the height of a peak from hanging on how near it falls to the grid.
    """
    size, like = channel.shape[2], channel.real
    angles = torch.linspace(-math.pi / 2, math.pi / 2, ANGLES, dtype=like.dtype, device=like.device)
    steering = phasor(math.pi * angles.sin()[:, None] * torch.arange(size, device=like.device))
    noise = eigh(channel.mH @ channel)[1][..., : max(size - paths, 1)]
    profile = 1 / (energy(steering.conj() @ noise, 2) / size + 0.01)
    return profile / profile.amax(1, keepdim=True)


def peak_angles(profile: Tensor, count: int = 3) -> Tensor:
    """The angles (B, count) of the highest peaks, in degrees."""
    padded = torch.nn.functional.pad(profile, (1, 1))
    peaks = profile * ((profile >= padded[:, :-2]) & (profile > padded[:, 2:]))
    return peaks.topk(count).indices.to(profile) * (180 / (ANGLES - 1)) - 90


def angle_error(found: Tensor, true: Tensor) -> Tensor:
    """The total absolute error (B,) under the best matching. On a line, that is the matching in sorted order."""
    return (found.sort().values - true.sort().values).abs().sum(1)
