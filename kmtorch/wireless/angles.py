"""Directions of departure, from a channel matrix."""

import math

import torch
from torch import Tensor

from kmtorch.core.tensors import energy, phasor
from kmtorch.solvers.dense import eigh

ANGLES = 361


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
