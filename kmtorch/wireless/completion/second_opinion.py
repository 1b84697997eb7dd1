"""Blending the estimate by evidence, which pilots use, into the one that was chosen on held-out samples.

Held-out samples are too few and too noisy to judge a faint channel, and the self-calibrating fit stops short of a clean
one. The priors know neither low rank nor element errors. So they stand unless the held-out samples speak against them.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.tensors import energy, scaled
from kmtorch.wireless.completion.by_priors import as_pilots
from kmtorch.wireless.completion.costs import energy_rank
from kmtorch.wireless.completion.elements import fit_elements, ideal_elements, with_errors
from kmtorch.wireless.completion.problem import Problem
from kmtorch.wireless.completion.self_calibrating import blend
from kmtorch.wireless.completion.spectrum import first_elements
from kmtorch.wireless.priors.general import PRIORS, by_name, posteriors, weights_of
from kmtorch.wireless.priors.observed import Observed, averaged

# Chosen on the channels of experiments/hard_channels.py, with another seed.
_FEW_SAMPLES = 600  # Up to so many samples, the priors are always tried,
_SPECTRA_UP_TO = 160  # and up to so many, with learned spectra.
_POOR_FIT = 0.25  # Otherwise they are tried if the held-out misfit is this share of the samples' power,
_ABOVE_NOISE = 4  # or so many times the noise,
_CLEAN = 1e-3  # or if the noise is below this share,
_CALIBRATED = 0.02  # or if the elements' gains vary by less than this.
# The held-out samples must speak against the priors by so many nats: if those found nothing or a few paths, and else.
_BURDEN = (4.0, 0.5)

# Chosen on simulated channels of 32 x 128. A few paths settle the matter if they have this probability,
_SURELY_PATHS = 0.99
_ONLY_NOISE = 1.3  # their cross-validated error is under so many times the noise,
_PRECISE = 0.02  # their variance is under this share of the samples' power,
_NO_ERRORS = 0.1  # and element errors would move them by less than this share of their variance,
_BY_CHANCE = 8  # or by less than the noise of so many samples, spread over them all.


class Opinion(NamedTuple):
    """What ``_opinion`` has ``found`` for the members ``rows``."""

    rows: Tensor
    found: State


def early_opinion(problem: Problem) -> Opinion | None:
    """For members with many samples, whose arrays may be calibrated. On a plane, a first look cannot tell."""
    is_tried = problem.count > _FEW_SAMPLES
    if problem.learned is not None or not bool(is_tried.any()):
        return None
    if len(problem.axes) == 2:
        elements = first_elements(problem)
        is_tried &= _look_calibrated(elements.rx, elements.tx)
    return _opinion_on(problem, is_tried, spectra=False)


def settled(problem: Problem, opinion: Opinion) -> tuple[Tensor, State]:
    """For which of its members (R,) the ``opinion`` leaves nothing to gain, and the result if it stands alone."""
    members, found = problem.select(opinion.rows), opinion.found
    channel, variance = found["channel"], found["variance"]
    elements = fit_elements(channel, members.samples, members.mask, members.noise_var, ideal_elements(channel))
    moved = energy(with_errors(channel, elements) - channel, 1, 2) / channel[0].numel()
    by_paths = found["priors"][:, [PRIORS.index("paths"), PRIORS.index("near_field")]].sum(1)
    harmless = (_NO_ERRORS * variance).maximum(_BY_CHANCE * members.noise_var / members.count)
    is_settled = (by_paths > _SURELY_PATHS) & (variance < _PRECISE) & (moved < harmless)
    is_settled &= _left_out_error(members, found) < _ONLY_NOISE * members.noise_var
    return is_settled, {
        "channel": channel,
        "rank": energy_rank(channel),
        "rx_calibration": elements.rx,
        "tx_calibration": elements.tx.conj().resolve_conj(),
        "low_rank_share": torch.zeros_like(members.noise_var),
        "variance": variance,
        "priors": found["priors"].to(members.noise_var),
    }


def with_priors(
    problem: Problem, held: Problem, trial: Tensor, found: State, to_beat: Tensor, early: Opinion | None
) -> State:
    """``found``, improved in place. ``trial`` (B, Nr, Nt) is what its method made of all but the ``held`` samples.

    It stands alone where the priors' cross-validated error is above ``to_beat`` (B,).
    """
    misfit = held.misfit(trial)
    has_room = (misfit > _POOR_FIT) | (misfit > _ABOVE_NOISE * problem.noise_var) | (problem.noise_var < _CLEAN)
    is_wanted = has_room | _look_calibrated(found["rx_calibration"], found["tx_calibration"])
    is_wanted |= (problem.count <= _FEW_SAMPLES) | (problem.learned is not None)
    if early is not None:
        is_wanted[early.rows] = False
    is_small = problem.count <= _SPECTRA_UP_TO
    opinions = early, _opinion_on(problem, is_small, True), _opinion_on(problem, is_wanted & ~is_small, False)

    found["priors"] = by_name([], found["variance"].new_zeros(len(misfit), 0)).to(misfit)
    for rows, other in filter(None, opinions):
        share = _share(held.select(rows), trial[rows], found["channel"][rows], other)
        share = share.masked_fill(_left_out_error(problem.select(rows), other) > to_beat[rows], 1)
        found["channel"][rows] = blend(other["channel"], found["channel"][rows], share)
        found["variance"][rows] = other["variance"].lerp(found["variance"][rows], share.double())
        found["priors"][rows] = other["priors"].to(share) * (1 - share[:, None])
        found["rank"][rows] = torch.where(share > 0.5, found["rank"][rows], energy_rank(other["channel"]))
    return found


def _look_calibrated(rx_gains: Tensor, tx_gains: Tensor) -> Tensor:
    return energy(torch.cat([rx_gains, tx_gains], 1) - 1).mean(1) < _CALIBRATED


def _left_out_error(problem: Problem, opinion: State) -> Tensor:
    return energy(scaled(opinion["left_out"], problem.mask), 1, 2) / problem.count


def _opinion_on(problem: Problem, members: Tensor, spectra: bool) -> Opinion | None:
    rows = members.nonzero()[:, 0]
    if len(rows) == 0:
        return None
    return Opinion(rows, as_pilots(problem.select(rows), partial(_opinion, spectra=spectra), spectra))


def _opinion(observed: Observed, spectra: bool) -> State:
    """With its error (B, Nr, Nt) on each sample, were that ``left_out``, by generalised cross-validation."""
    found = posteriors(observed, spectra)
    weights = weights_of(list(found.values()))
    mixture = averaged(list(found.values()), weights)
    samples = observed.sensing.adjoint(observed.samples.mT)[:, 0]
    left_out = torch.zeros_like(samples)
    for each, weight in zip(found.values(), weights.T, strict=True):
        spare = (1 - each.freedom / observed.count).clamp_min(1e-9)
        left_out += scaled(samples - each.channel[..., 0].nan_to_num(), (weight / spare).nan_to_num()[:, None, None])
    return {
        "channel": mixture.channel,
        "variance": mixture.variance,
        "priors": by_name(list(found), weights),
        "left_out": left_out,
    }


def _share(held: Problem, trial: Tensor, channel: Tensor, other: State) -> Tensor:
    """The weight (B,) of ``channel`` against the ``other`` estimate."""
    errors = scaled(other["left_out"], held.mask)
    apart = errors - scaled(held.samples - trial, held.mask)
    overlap, distance = (apart.conj() * errors).real.sum((1, 2)), energy(apart, 1, 2)
    level = (held.misfit(trial).minimum(energy(errors, 1, 2) / held.count.clamp_min(1))).maximum(held.noise_var)
    # If the priors are right, the truth lies no further from their estimate than its variance says.
    room = (other["variance"].to(level) / energy(channel - other["channel"]).mean((1, 2)).clamp_min(1e-30)).clamp(
        1e-6, 1
    )
    share = (overlap / (distance + level / room)).clamp_min(0)
    vague = other["priors"][:, [PRIORS.index("diffuse"), PRIORS.index("spectra")]].sum(1).to(level)
    burden = _BURDEN[0] + (_BURDEN[1] - _BURDEN[0]) * vague
    return share.clamp_max(1) * (share * overlap / level - burden).sigmoid()
