"""Recovery with arrays that are known by their responses: learned spectra, with the samples' phases as unknowns.

Each probe's complex sample is predicted from all the others, and takes the mean that its reading then allows. The
noise that is assumed starts high and falls, so that the strongest paths settle first.
"""

import torch
from torch import Tensor

from kmtorch.core.batching import State, in_chunks
from kmtorch.core.errors import InputError
from kmtorch.core.tensors import energy
from kmtorch.wireless.phase_retrieval.correlation import best_match
from kmtorch.wireless.phase_retrieval.probes import Problem
from kmtorch.wireless.priors.spectra import MAX_SAMPLES, WORKING_SQUARES, ChannelPrior

# Chosen on channels of the Talon's measured responses. Variances are for readings of unit mean power.
_ROUNDS = 14
_FINAL_ROUNDS = 2  # With the held-out probes too.
_SWEEPS = 12  # Over the phases, in each round.
_DAMPING = 0.6
_RATE = 0.7
_FIRST_NOISE = 0.3
_NOISE_FALL = 0.6  # The noise falls by at most this factor in a round.
_LEAST_NOISE = 1e-4
_FIRST_PATH = 0.5  # The power of the best single path at the start. The others keep this share of theirs:
_OTHER_PATHS = 0.3
_UNCERTAIN = 0.25  # How much of a sample's uncertainty counts in learning.


def by_spectra(problem: Problem) -> State:
    count = len(problem.probes)
    if count > MAX_SAMPLES:
        raise InputError(f"with positions or responses, the limit is {MAX_SAMPLES:,} probes, not {count:,}. Use 2ace.")
    members = torch.arange(len(problem.weights), device=problem.weights.device)
    return in_chunks(lambda rows: _recovered(problem.select(rows)), {"rows": members}, WORKING_SQUARES * count**2)


def _recovered(problem: Problem) -> State:
    training, held_out = problem.split()
    first = best_match(training)
    prior = _prior(training)
    for spectrum, index in ((prior.rx, first.rx_index), (prior.tx, first.tx_index)):
        spectrum.powers.mul_(_OTHER_PATHS).scatter_(1, index[:, None], _FIRST_PATH)
    noise = torch.full_like(prior.weights[:, 0], _FIRST_NOISE)
    x, noise = _fit(training, prior, first.x, noise, _ROUNDS)
    confidence = 1 - held_out.misfit(x)

    whole = _prior(problem)
    whole.rx, whole.tx = prior.rx, prior.tx
    return {"x": _fit(problem, whole, x, noise, _FINAL_ROUNDS)[0], "confidence": confidence}


def _prior(problem: Problem) -> ChannelPrior:
    return ChannelPrior(problem.probes.precoders, problem.probes.combiners, problem.weights, problem.rx, problem.tx)


def _fit(problem: Problem, prior: ChannelPrior, x: Tensor, noise: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """The flat channels (B, n) and the noise (B,), from the phases that ``x`` gives."""
    readings = problem.magnitudes * prior.weights
    size = (readings.square().sum(1, keepdim=True) / prior.weights.sum(1, keepdim=True).clamp_min(1)).sqrt()
    readings = readings / size.clamp_min(1e-30)
    samples = problem.probes.forward(x[:, None])[:, 0].sgn() * readings
    prior.refresh()
    for index in range(rounds):
        precision = prior.precision(noise)
        samples = _with_better_phases(samples, readings, precision)
        coefficients = precision @ samples[..., None]
        if index + 1 == rounds:
            break
        uncertainty = (readings.square() - energy(samples)).clamp_min(0)
        achieved = coefficients @ coefficients.mH + (precision * (_UNCERTAIN * uncertainty)[:, None]) @ precision
        noise = (noise * prior.noise_ratio(achieved, precision, 1).clamp_min(_NOISE_FALL)).clamp(_LEAST_NOISE, 1)
        prior.learn(achieved, precision, _RATE)
    return (prior.channel(coefficients).flatten(1) * size).to(x.dtype), noise


def _with_better_phases(samples: Tensor, readings: Tensor, precision: Tensor) -> Tensor:
    """Given its magnitude and a Gaussian prediction, a sample's phase follows von Mises's law."""
    certainty = precision.diagonal(dim1=1, dim2=2).real
    for _ in range(_SWEEPS):
        predicted = samples - (precision @ samples[..., None])[..., 0] / certainty
        concentration = 2 * readings * predicted.abs() * certainty
        length = readings * torch.special.i1e(concentration) / torch.special.i0e(concentration)
        samples = samples + _DAMPING * (predicted.sgn() * length - samples)
    return samples
