"""The default: all subcarriers share the arrays' learned spectra, and all pilots a learned spectrum of delays."""

import math

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.tensors import energy, phasor
from kmtorch.solvers.decompositions import eigh
from kmtorch.wireless.pilots.problem import Problem
from kmtorch.wireless.priors.spectra import ChannelPrior, Spectrum, fit_samples, ratio

# Chosen on CDL-C.
_ROUNDS = 12
_RATE = 0.7
_DELAY_RATE = 0.5
_FIRST_NOISE = 0.1


def auto(problem: Problem) -> State:
    """The samples' covariance is a product of one over the pilots and one over the subcarriers, plus the noise."""
    prior = ChannelPrior(problem.precoders, problem.combiners, problem.weights, problem.rx, problem.tx)
    samples = problem.samples.to(torch.complex128)
    if samples.shape[2] == 1:
        flat, noise = fit_samples(prior, samples[..., 0], problem.noise_var, not problem.noise_is_known)
        channel = flat[..., None]
    else:
        channel, noise = _wideband(prior, samples, problem.noise_var.double(), not problem.noise_is_known)
    return {"channel": channel.to(problem.samples.dtype), "noise_var": noise.to(problem.noise_var.dtype)}


def _delay_atoms(count: int, like: Tensor) -> Tensor:
    """What each delay (2 count, count) does to evenly spaced subcarriers."""
    steps = torch.arange(2 * count, dtype=torch.float64, device=like.device)
    return phasor(-math.pi / count * steps[:, None] * steps[:count])


def _wideband(prior: ChannelPrior, samples: Tensor, least: Tensor, learn_noise: bool) -> tuple[Tensor, Tensor]:
    delays = Spectrum(_delay_atoms(samples.shape[2], samples), len(samples))
    noise = least.clamp_min(_FIRST_NOISE) if learn_noise else least
    for index in range(_ROUNDS + 1):
        # In the two eigenbases, the covariance is diagonal.
        spatial, U = eigh(prior.gram)
        spectral, V = eigh(delays.covariance())
        spatial, spectral = spatial.clamp_min(0)[:, :, None], spectral.clamp_min(0)[:, None]
        inverse = 1 / (spatial * spectral + noise[:, None, None])
        whitened = (U.mH @ samples @ V.conj()) * inverse
        over_pilots = U @ whitened
        if index == _ROUNDS:
            break
        over_subcarriers = V @ whitened.mT
        expected = (V * (inverse * spatial).sum(1)[:, None]) @ V.mH
        delays.learn((over_subcarriers * spatial.mT) @ over_subcarriers.mH, expected, _DELAY_RATE)
        expected = (U * (inverse * spectral).sum(2)[:, None]) @ U.mH
        prior.learn((over_pilots * spectral) @ over_pilots.mH, expected, _RATE)
        if learn_noise:
            noise = (noise * ratio(energy(whitened, 1, 2), inverse.sum((1, 2)), 1)).maximum(least)
    return prior.channel((over_pilots * spectral) @ V.mT), noise
