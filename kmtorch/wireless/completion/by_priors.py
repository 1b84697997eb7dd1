"""Completion by the estimators that pilots have too. Each entry is a pilot by one element on each side."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.backend import use_kernels
from kmtorch.core.batching import State, in_chunks
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError
from kmtorch.core.methods import shares_options
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.completion.costs import energy_rank
from kmtorch.wireless.completion.problem import Problem
from kmtorch.wireless.pilots import auto, baselines
from kmtorch.wireless.priors.kronecker import ROUNDS, learned_spectra
from kmtorch.wireless.priors.observed import Band, Observed, mean_covariances
from kmtorch.wireless.priors.pursuit import pursue_pairs
from kmtorch.wireless.priors.sensing import Entries, Grid
from kmtorch.wireless.priors.spectra import MAX_SAMPLES, WORKING_SQUARES

_NOISE_ROUNDS = 24  # Chosen on the Talon's responses and on CDL-C.
# About what the terms of a few paths take for each sample. They only set the size of a chunk.
_BYTES_IN_TORCH = 1024
_BYTES_IN_KERNELS = 128


def require_uniform(problem: Problem, method: str) -> None:
    if not problem.uniform:
        raise InputError(f"{method} needs uniform arrays. With positions or responses, use auto, omp or gcg_alt.")


def as_pilots(problem: Problem, solve: Callable[[Observed], State], squares: bool, known_noise: bool = True) -> State:
    """What ``solve`` finds, with a ``channel`` (B, Nr, Nt). With ``squares``, it needs M x M matrices for M samples."""
    most = int(problem.count.max())
    if squares and most > MAX_SAMPLES:
        raise InputError(
            f"with positions or responses, the limit is {MAX_SAMPLES:,} samples, not {most:,}. "
            "Use gcg_alt, and give it noise_var or no array."
        )
    band = Band.of(problem.noise_var.new_zeros(1))
    covariances = mean_covariances(problem.rx, problem.tx, problem.samples)

    def solve_chunk(samples: Tensor, mask: Tensor, noise_var: Tensor, levels: Tensor | None) -> State:
        entries = Entries.of(mask)
        taken, basis = entries.taken(samples)[..., None], entries.eigenbasis(*covariances)
        observed = Observed(
            taken, noise_var, known_noise, mask.sum((1, 2)), entries, basis, problem.rx, problem.tx, band
        )
        if problem.learned is not None and levels is not None:
            observed = replace(observed, learned=replace(problem.learned, levels=levels))
        found = solve(observed)
        return found | {"channel": found["channel"][..., 0]}

    levels = None if problem.learned is None else problem.learned.levels
    inputs = {"samples": problem.samples, "mask": problem.mask, "noise_var": problem.noise_var, "levels": levels}
    bytes_for_paths = _BYTES_IN_KERNELS if use_kernels(problem.samples) else _BYTES_IN_TORCH
    bytes_per_sample = WORKING_SQUARES * most if squares else bytes_for_paths
    return in_chunks(solve_chunk, inputs, bytes_per_sample * most)


def by_spectra(problem: Problem) -> State:
    """For arrays that are known by their responses. The rank is that which holds 95% of the energy."""
    found = as_pilots(problem, auto.auto, squares=True)
    return found | {"rank": energy_rank(found["channel"])}


def noise_by_spectra(problem: Problem, part: Problem, held: Problem) -> Tensor:
    """The noise's variance (B,), no lower than the problem's own. ``part`` and ``held`` divide its samples.

    The level that is learned along with the spectra is too low, since they fit some of the noise. The error on
    held-out samples is about as many times too high, so their geometric mean is taken.
    """

    def fitted(samples: Problem, rounds: int) -> State:
        return as_pilots(samples, lambda observed: vars(learned_spectra(observed, rounds)), True, known_noise=False)

    learned = fitted(problem, _NOISE_ROUNDS)["noise_var"].to(problem.noise_var)
    held_misfit = held.misfit(fitted(part, ROUNDS)["channel"])
    return (learned * held_misfit).sqrt().maximum(problem.noise_var)


def by_pursuit(problem: Problem, max_paths: int) -> State:
    def solve(observed: Observed) -> State:
        most = (observed.count.long() // 4).clamp(1, max_paths)
        terms = observed.sensing, observed.samples, observed.count, observed.noise_var
        responses = problem.rx.atoms(observed.samples), problem.tx.atoms(observed.samples)
        channel, paths = pursue_pairs(*terms, responses, most)
        return {"channel": channel, "rank": paths}

    return as_pilots(problem, solve, squares=False)


def beam_omp(
    beams: Grid,
    samples: Tensor,
    noise_var: float,
    rx: Array,
    tx: Array,
    *,
    oversampling: int = 2,
    threshold: float | None = None,
    max_paths: int = 200,
) -> tuple[Tensor, Tensor]:
    """The paper's baseline, after Lee, Gil and Lee: the channel (B, Nr, Nt) and its number of paths (B,).

    It stops when a path lowers the mean squared residual of the ``samples`` (B, M) by less than ``threshold`` times
    the noise variance. The paper's thresholds, which are the default, are 0.025 at 0 dB and double every 5 dB.
    """
    if threshold is None:
        threshold = 0.025 * 2 ** (-2 * math.log10(noise_var))
    check_number("threshold", threshold)
    check_integer("oversampling", oversampling, 1, 16)
    check_integer("max_paths", max_paths, 1)

    def atoms(array: Array) -> Tensor:
        return array.response(array.grid(oversampling, samples)) if array.uniform else array.atoms(samples)

    responses = atoms(rx), atoms(tx)
    ones = torch.ones_like(samples[:, 0].real)
    count = samples.shape[1]
    most = max(min(max_paths, count // 2), 1)
    channel, paths = pursue_pairs(beams, samples[..., None], count * ones, noise_var * ones, responses, most, threshold)
    return channel[..., 0], paths


@shares_options(baselines.nomp)
def nomp(problem: Problem, **options: Any) -> State:
    """Newtonised OMP, for calibrated arrays."""
    found = as_pilots(problem, lambda observed: baselines.nomp(observed, **options), squares=False)
    return {"channel": found["channel"], "rank": found["paths"]}


def lmmse(problem: Problem) -> State:
    """The best linear estimate for independent entries: the samples, shrunk by the noise's share of their power."""
    channel = problem.samples * (1 - problem.noise_var).clamp_min(0)[:, None, None]
    return {"channel": channel, "rank": energy_rank(channel)}


def mixture(problem: Problem) -> State:
    """The posterior mean under the learned prior alone."""
    found = as_pilots(problem, baselines.mixture, squares=False)
    return found | {"rank": energy_rank(found["channel"])}


def sample_lmmse(problem: Problem) -> State:
    """LMMSE with the sample covariance of the prior's channels, or its separable form if that predicted better."""
    return mixture(problem)
