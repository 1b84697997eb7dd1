"""A link's scale, which is the mean power of its channel's entries, as its own soundings show it."""

import math

import torch
from torch import Tensor

from kmtorch.wireless.alignment.adaptive.belief import LEAST_PROBABILITY, LEVEL_STEP, LEVELS

LEAST_NOISE = 1e-6  # Over the scale. It keeps the likelihood finite in float32.

# Chosen on simulated channels.
_FAINT = 0.5  # The scale, over the noise, that is assumed of a link whose first soundings show less.
_USUAL_LEVEL = 5  # A tracked path is kept near this level of the belief.


def from_readings(readings: Tensor, noise_var: Tensor) -> Tensor:
    """The scale (B,) of links that gave these ``readings`` (B, K) on beams that cover all directions between them.

    It is rounded to a power of the belief's step, over the noise, so that few links need a planning table of their own.
    """
    mean = readings.sum(1) / max(readings.shape[1], 1)
    faint = _faint(noise_var, mean)
    steps = ((mean - noise_var) / faint).clamp_min(1).log() / math.log(LEVEL_STEP)
    return faint * LEVEL_STEP ** steps.round()


def _faint(noise_var: Tensor, power: Tensor) -> Tensor:
    noise = noise_var.maximum(LEAST_NOISE * power)
    return _FAINT * torch.where(noise > 0, noise, 1)


def recentred(belief: Tensor, scale: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """The same ``belief`` on another ``scale`` (B,), which follows a path that has grown or faded."""
    levels = torch.arange(LEVELS, device=belief.device)
    shift = (belief.sum((2, 3)) @ levels.to(belief) - _USUAL_LEVEL).trunc()
    lowest = ((_faint(noise_var, scale) / scale).log() / math.log(LEVEL_STEP)).round()
    shift = shift.maximum(lowest)
    targets = (levels - shift.long()[:, None]).clamp(0, LEVELS - 1)
    moved = torch.full_like(belief, LEAST_PROBABILITY).scatter_add_(
        1, targets[..., None, None].expand_as(belief), belief
    )
    return moved, scale * LEVEL_STEP**shift
