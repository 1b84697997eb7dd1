"""The default method, and the noise level when it is not given. Both are decided on held-out samples."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from kmtorch.core import records
from kmtorch.core.batching import State
from kmtorch.core.errors import InputError
from kmtorch.wireless.completion.by_priors import by_spectra, noise_by_spectra
from kmtorch.wireless.completion.gcg_alt import gcg_alt
from kmtorch.wireless.completion.problem import Problem
from kmtorch.wireless.completion.second_opinion import Opinion, early_opinion, settled, with_priors
from kmtorch.wireless.completion.self_calibrating import HELD_OUT, blend, calibrate

# For the blend. Chosen on simulated channels.
_FEWEST_HELD = 2  # With fewer samples held out, there is no evidence for an array model.
_REFIT_TOLERANCE = 1e-4
_CLEARLY_BETTER = 1.4  # A low rank stands alone if its cross-validated error is so many times below the others'.

# For the noise level. Chosen on simulated channels.
_NOISE_HELD_OUT = 0.15
_NOISE_FEWEST_HELD = 4
_NOISE_ATTEMPTS = 4
_NOISE_FALL = 30  # Each attempt assumes the best level so far, divided by this.
_NOISE_ARRAY_ATTEMPT = 1  # The one attempt, counted from 0, that tries the array model too.
_NOISE_TOLERANCE = 1e-3
_NOISE_INNER_TOLERANCE = 0.02
_SMALL = 512  # The entries of a channel on which held-out errors are mostly those of the fit, and not the noise.
_MOSTLY_NOISE = 0.6  # A share of the samples' power.


def auto(problem: Problem) -> State:
    """The blend of ``self_calibrating`` and ``gcg_alt`` that best predicts held-out samples, refitted on them all.

    Where the priors that pilots use could do better, their estimate joins the blend. It stands alone if a few paths
    explain all but the noise, and for arrays that are known by their positions or responses.
    """
    if not problem.uniform:
        return by_spectra(problem)
    early = early_opinion(problem)
    if early is None:
        return _blended(problem, None)
    is_settled, by_paths = settled(problem, early)
    is_open = torch.ones_like(problem.count, dtype=torch.bool).index_put_((early.rows,), ~is_settled)
    open_rows = is_open.nonzero()[:, 0]
    if len(open_rows) == 0:
        return by_paths
    early_open = records.take(early, (~is_settled).nonzero()[:, 0])
    renumbered = early_open._replace(rows=torch.searchsorted(open_rows, early_open.rows))
    blended = _blended(problem.select(open_rows), renumbered if len(renumbered.rows) else None)
    found = {name: value.new_empty(len(is_open), *value.shape[1:]) for name, value in blended.items()}
    for name, value in found.items():
        value[early.rows] = by_paths[name]
        value[open_rows] = blended[name]
    return found


def _blended(problem: Problem, early: Opinion | None) -> State:
    part, held = problem.split(HELD_OUT)
    array_trial, found = calibrate(problem, part, held)
    low_rank_trial = gcg_alt(part)["channel"]
    share = torch.where(held.count < _FEWEST_HELD, 1, held.best_share(array_trial, low_rank_trial))
    blended = share.nonzero()[:, 0]
    low_rank_error = torch.full_like(share, torch.inf)
    if len(blended):
        members = problem.select(blended)
        low_rank = gcg_alt(members, tolerance=_REFIT_TOLERANCE)
        # A low rank may need the very samples that were held out, so its fit to them all is heard too.
        error = _CLEARLY_BETTER * _cross_validated(members, low_rank["channel"], low_rank["rank"])
        is_best = error < held.misfit(array_trial)[blended]
        low_rank_error[blended] = error.masked_fill(~is_best, torch.inf)
        share[blended] = share[blended].masked_fill(is_best, 1)
        found["channel"][blended] = blend(found["channel"][blended], low_rank["channel"], share[blended])
        found["rank"][blended] = torch.where(share[blended] > 0.5, low_rank["rank"], found["rank"][blended])
    trial = blend(array_trial, low_rank_trial, share)
    found |= {"low_rank_share": share, "variance": _variance(problem, found["channel"], held.misfit(trial))}
    return with_priors(problem, held, trial, found, low_rank_error, early)


def _cross_validated(problem: Problem, channel: Tensor, rank: Tensor) -> Tensor:
    """The error (B,) of a fit of this ``rank`` on a sample that it has not seen, by generalised cross-validation."""
    spare = 1 - rank * (problem.rx.size + problem.tx.size - rank) / problem.count
    return torch.where(spare > 0, problem.misfit(channel) / spare.square(), torch.inf)


def _variance(problem: Problem, channel: Tensor, held_misfit: Tensor) -> Tensor:
    """An entry's expected error (B,). An estimate that fits noise errs by as much as its misfit is below the noise."""
    return (held_misfit - problem.noise_var).maximum(problem.noise_var - problem.misfit(channel)).clamp_min(0).double()


def noise_level(problem: Problem) -> Tensor:
    """An estimate (B,) of the noise variance, no lower than the problem's own.

    A fit's error is below the noise on its own samples, and about as far above it on others, so their geometric mean
    is taken. Both models are fitted at falling levels, and the one that predicts best is believed. On a
    small channel that is too high, and the level under learned spectra is taken where it is lower.
    """
    part, held = problem.split(_NOISE_HELD_OUT)
    if bool((held.count < _NOISE_FEWEST_HELD).any()):
        raise InputError("there are too few samples in each row and column to estimate the noise. Give noise_var.")
    if not problem.uniform:
        return noise_by_spectra(problem, part, held)
    best_misfit = torch.full_like(problem.noise_var, torch.inf)
    level = torch.ones_like(problem.noise_var)
    for attempt in range(_NOISE_ATTEMPTS):
        trial = replace(part, noise_var=(level / _NOISE_FALL).maximum(problem.noise_var))
        low_rank = gcg_alt(trial, tolerance=_NOISE_TOLERANCE, inner_tolerance=_NOISE_INNER_TOLERANCE)
        channels = [low_rank["channel"]]
        if attempt == _NOISE_ARRAY_ATTEMPT:
            channels.append(calibrate(trial, trial, held)[0])
        for channel in channels:
            held_misfit = held.misfit(channel)
            geometric_mean = (held_misfit * part.misfit(channel)).sqrt()
            level = torch.where(held_misfit < best_misfit, geometric_mean, level)
            best_misfit = best_misfit.minimum(held_misfit)
    if problem.samples[0].numel() <= _SMALL:
        level = level.minimum(noise_by_spectra(problem, part, held))
    if bool((level > _MOSTLY_NOISE).any()):
        warnings.warn(
            "little structure was found, so most of the power is taken as noise. Give noise_var if you know it.",
            stacklevel=1,
        )
    return level.maximum(problem.noise_var)
