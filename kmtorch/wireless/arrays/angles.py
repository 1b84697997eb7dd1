"""Directions of departure, from a channel matrix."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.tensors import energy, phasor
from kmtorch.solvers.decompositions import eigh

ANGLES = 361  # Derived: every half degree from -90 to 90.

# Chosen on simulated channels. It keeps the height of a peak from hanging on how near it falls to the grid.
_DISTANCE_FLOOR = 0.01


def music_profile(channel: Tensor, paths: int = 3) -> Tensor:
    """The MUSIC spectrum of a linear transmit array with half-wavelength spacing: a peak at each angle of departure.

    It is 1 / (d + 0.01), where d is the share of a steering vector's energy in the noise subspace of H^H H.

    Args:
        channel: H (B, Nr, Nt), complex, from calibrated transmit elements. Its global phase does not matter.
        paths: The dimension of the signal subspace. At most Nt - 1 is used.

    Returns:
        The spectrum (B, 361) at every half degree from -90 to 90, scaled to a highest peak of 1.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import music_profile
        >>> broadside = torch.ones(1, 4, 8, dtype=torch.complex64)
        >>> profile = music_profile(broadside, paths=1)
        >>> profile.shape, profile.argmax().item()
        (torch.Size([1, 361]), 180)
    """
    n_tx = channel.shape[2]
    angles = torch.linspace(-math.pi / 2, math.pi / 2, ANGLES, dtype=channel.real.dtype, device=channel.device)
    elements = torch.arange(n_tx, device=channel.device)
    steering = phasor(math.pi * angles.sin()[:, None] * elements)
    _, vectors = eigh(channel.mH @ channel)
    noise_subspace = vectors[..., : max(n_tx - paths, 1)]
    distance = energy(steering.conj() @ noise_subspace, 2) / n_tx
    profile = 1 / (distance + _DISTANCE_FLOOR)
    return profile / profile.amax(1, keepdim=True)


def peak_angles(profile: Tensor, count: int = 3) -> Tensor:
    """The angles of the highest local maxima of a MUSIC spectrum.

    Args:
        profile: The spectrum (B, 361), as ``music_profile`` gives it.
        count: The number of peaks. If the spectrum has fewer, the remaining angles mean nothing.

    Returns:
        The angles (B, count) in degrees from broadside, with the highest peak first.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Array, music_profile, peak_angles
        >>> angles = torch.tensor([[-40.0, 15.0]])
        >>> H = Array((16,)).response(angles.deg2rad().sin()[..., None] / 2).conj()  # One path to each receiver.
        >>> peak_angles(music_profile(H, paths=2), count=2).sort().values.tolist()
        [[-40.0, 15.0]]
    """
    padded = pad(profile, (1, 1))
    is_peak = (profile >= padded[:, :-2]) & (profile > padded[:, 2:])
    highest = (profile * is_peak).topk(count).indices
    return highest.to(profile) * (180 / (ANGLES - 1)) - 90


def angle_error(found: Tensor, true: Tensor) -> Tensor:
    """The total absolute error (B,) under the best matching. On a line, that is the matching in sorted order."""
    return (found.sort().values - true.sort().values).abs().sum(1)
