"""The default method, and the noise level when it is not given. Both are decided on held-out samples."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.errors import InputError
from kmtorch.wireless.completion.gcg_alt import gcg_alt
from kmtorch.wireless.completion.problem import Problem
from kmtorch.wireless.completion.self_calibrating import HELD_OUT, blend, calibrate


def auto(problem: Problem) -> State:
    """The blend of ``self_calibrating`` and ``gcg_alt`` that best predicts held-out samples, refitted on them all."""
    part, held = problem.split(HELD_OUT)
    trial, found = calibrate(problem, part, held)
    # With next to nothing held out, there is no evidence for an array model.
    share = torch.where(held.mask.sum((1, 2)) < 2, 1, held.best_share(trial, gcg_alt(part)["channel"]))
    if len(rows := share.nonzero()[:, 0]):
        low_rank = gcg_alt(problem.select(rows), tolerance=1e-4)
        found["channel"][rows] = blend(found["channel"][rows], low_rank["channel"], share[rows])
        found["rank"][rows] = torch.where(share[rows] > 0.5, low_rank["rank"], found["rank"][rows])
    return found | {"low_rank_share": share}


def noise_level(problem: Problem) -> Tensor:
    """An estimate (B,) of the noise variance.

    A fit's error is below the noise on its own samples, and about as far above it on others, so their geometric mean
    is taken. Both models are fitted at falling levels, and the one that predicts best is believed.
    """
    part, held = problem.split(0.15)
    if bool((held.mask.sum((1, 2)) < 4).any()):
        raise InputError("there are too few samples in each row and column to estimate the noise. Give noise_var.")
    best, level = torch.full_like(problem.noise_var, torch.inf), torch.ones_like(problem.noise_var)
    for attempt in range(4):
        trial = replace(part, noise_var=(level / 30).maximum(problem.noise_var))
        channels = [gcg_alt(trial, tolerance=1e-3, inner_tolerance=0.02)["channel"]]
        for channel in channels + ([calibrate(trial, trial, held)[0]] if attempt == 1 else []):
            outside = held.misfit(channel)
            level = torch.where(outside < best, (outside * part.misfit(channel)).sqrt(), level)
            best = best.minimum(outside)
    if bool((level > 0.6).any()):
        warnings.warn(
            "little structure was found, so most of the power is taken as noise. Give noise_var if you know it.",
            stacklevel=1,
        )
    return level.maximum(problem.noise_var)
