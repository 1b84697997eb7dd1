"""A channel of a few separate paths off the grid: H = diag(rx) sum g a(p) a(q)' diag(tx).

A round adds the peaks of the residual's angular spectrum, moves all gains and directions by a Gauss-Newton step, and
refits the elements. The method is not the paper's.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.core.batching import converge
from kmtorch.core.tensors import energy, scaled
from kmtorch.wireless.completion.angular import Dictionary
from kmtorch.wireless.completion.elements import Elements, back_projected, fit_elements, with_errors
from kmtorch.wireless.completion.gauss_newton import PathSlots, move_paths
from kmtorch.wireless.completion.problem import Problem

# Chosen on simulated channels.
MAX_PATHS = 16
_SAMPLES_PER_PATH = 4  # A member with few samples gets fewer paths.
_PEAKS_PER_ROUND = 3
_OVERSAMPLING = 2  # Of the grid on which peaks are sought.
_FALSE_ALARM = 1.15  # A new path must be this many times as strong as the noise's highest peak.
_FADED = 0.25  # A path is dropped at this share of the power that would admit it in the noise alone.
_SIDELOBE = 0.1  # A peak under this share of the round's highest one must wait.
_MISFIT_AS_NOISE = 0.5  # For the elements, the noise is taken to be at least this share of the misfit.
_TOLERANCE = 0.01  # The least relative fall in the error that earns another round.


@dataclass(frozen=True)
class PathFit:
    """Up to L paths for each member, and the arrays that see them.

    Attributes:
        gains: (B, L), zero where a member has fewer paths.
        directions: (B, L, A), spatial frequencies along the receive and then the transmit axes.
        ideal: (B, Nr, Nt), the paths' channel between ideal arrays.
        elements: The elements' errors.
    """

    gains: Tensor
    directions: Tensor
    ideal: Tensor
    elements: Elements

    def channel(self) -> Tensor:
        """The estimate (B, Nr, Nt)."""
        return with_errors(self.ideal, self.elements)


@dataclass(frozen=True)
class _Round:
    """A ``fit`` to the ``problem``, with its ``residual`` (B, Nr, Nt) on the samples, of energy ``error`` (B,)."""

    problem: Problem
    fit: PathFit
    residual: Tensor
    error: Tensor

    @classmethod
    def of(cls, problem: Problem, fit: PathFit) -> "_Round":
        residual = problem.samples - scaled(fit.channel(), problem.mask)
        return cls(problem, fit, residual, energy(residual, 1, 2))


def no_paths(problem: Problem, elements: Elements) -> PathFit:
    """A start that knows only the elements' errors."""
    samples = problem.samples
    return PathFit(
        gains=samples.new_zeros(len(samples), 0),
        directions=samples.real.new_zeros(len(samples), 0, len(problem.axes)),
        ideal=torch.zeros_like(samples),
        elements=elements,
    )


def fit_paths(problem: Problem, start: PathFit, rounds: int) -> PathFit:
    """Improve on ``start`` for up to so many ``rounds``, until a member gains no path and hardly fits better."""
    fit, _ = converge(_next_round, _Round.of(problem, start), rounds, outcome=lambda last: last.fit, check_every=1)
    return replace(fit, ideal=problem.laid_out(fit.ideal))


def _next_round(state: _Round, _: int) -> tuple[_Round, Tensor]:
    problem = state.problem
    elements = state.fit.elements
    misfit = state.error / problem.count.clamp_min(1)
    residual = back_projected(state.residual, elements)

    paths, added = _renew_paths(problem, state.fit, residual, misfit)
    paths, ideal = move_paths(problem, paths, elements, residual, state.error)
    noise = problem.noise_var.maximum(_MISFIT_AS_NOISE * misfit)
    elements = fit_elements(ideal, problem.samples, problem.mask, noise, elements)

    following = _Round.of(problem, PathFit(paths.gains, paths.directions, ideal, elements))
    improved = state.error - following.error > _TOLERANCE * following.error
    return following, ~(added | improved)


def _renew_paths(problem: Problem, fit: PathFit, residual: Tensor, misfit: Tensor) -> tuple[PathSlots, Tensor]:
    """Drop the paths that the noise could have made, and add the residual's peaks. Also returns who got any (B,)."""
    count = problem.count.clamp_min(1)
    # The highest of n peaks of unit noise has a power of about log(n) / count.
    threshold = _FALSE_ALARM * math.log(2 + problem.samples[0].numel()) / count

    powers = energy(fit.gains)
    powers = powers * (powers > (_FADED * threshold * problem.noise_var)[:, None])
    kept = powers > 0
    room = (count / _SAMPLES_PER_PATH).clamp(1, MAX_PATHS) - kept.sum(1)

    peaks, peak_directions = _highest_peaks(problem, residual, count)
    above_noise = peaks > (threshold * problem.noise_var.maximum(misfit))[:, None]
    above_sidelobes = peaks > _SIDELOBE * peaks[:, :1]
    has_room = torch.ones_like(peaks).cumsum(1) <= room[:, None]
    added = above_noise & above_sidelobes & has_room

    candidates = PathSlots(
        gains=torch.cat([fit.gains, torch.zeros_like(peaks)], 1),
        directions=torch.cat([fit.directions, peak_directions], 1),
        live=torch.cat([kept, added], 1),
        powers=torch.cat([powers, peaks], 1),
    )
    return _packed(candidates), added.any(1)


def _highest_peaks(problem: Problem, residual: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """The powers (B, P), highest first, and the directions (B, P, A) of peaks that lie apart on the transmit side."""
    spectrum = energy(Dictionary(problem.rx, problem.tx, _OVERSAMPLING).analyse(residual))
    profile = spectrum.amax(1)
    nearby = profile.view(len(profile), *(_OVERSAMPLING * length for length in problem.tx.shape))
    for axis in range(1, nearby.dim()):
        nearby = nearby.maximum(nearby.roll(1, axis)).maximum(nearby.roll(-1, axis))
    is_peak = profile >= nearby.flatten(1)
    powers = profile * is_peak / count[:, None].square()

    peaks, columns = powers.topk(min(_PEAKS_PER_ROUND, powers.shape[1]))
    rows = spectrum.take_along_dim(columns[:, None], 2).argmax(1)
    arrivals = problem.rx.grid(_OVERSAMPLING, count)[rows]
    departures = problem.tx.grid(_OVERSAMPLING, count)[columns]
    return peaks, torch.cat([arrivals, departures], 2)


def _packed(paths: PathSlots) -> PathSlots:
    """The live paths first, in as few slots as the fullest member needs."""
    live, order = paths.live.sort(descending=True, stable=True)
    slots = max(int(live.sum(1).max()), 1)
    live = live[:, :slots]
    order = order[:, :slots]
    return PathSlots(
        gains=paths.gains.gather(1, order) * live,
        directions=paths.directions.take_along_dim(order[..., None], 1),
        live=live,
        powers=paths.powers.gather(1, order),
    )
