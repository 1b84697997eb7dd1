"""The priors without directions: no signal at all, and paths from anywhere, which gives the usual LMMSE."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from kmtorch.core.tensors import energy, scaled
from kmtorch.wireless.priors.observed import Observed, Posterior, mean_covariances
from kmtorch.wireless.priors.sensing import Entries
from kmtorch.wireless.priors.spectra import ratio

_ROUNDS = 6
_UNSEEN = 0.1  # A channel that cannot be heard is taken to have this share of the least power that could be.


def silence(observed: Observed) -> Posterior:
    """All is noise, and the best estimate is zero."""
    noise = observed.noise_var.double()
    evidence = -observed.count * noise.log() - observed.energy / noise
    channel = observed.samples.new_zeros(len(noise), observed.rx.size, observed.tx.size, observed.samples.shape[2])
    return Posterior(channel, evidence, _UNSEEN * noise * observed.count.rsqrt(), noise, torch.zeros_like(noise))


def diffuse(observed: Observed) -> Posterior:
    """Paths from anywhere, on each subcarrier anew, with the likeliest power."""
    subcarriers = observed.samples.shape[2]
    rotated = observed.basis.rotated(observed.samples)
    energies, values = energy(rotated, 2).double(), observed.basis.values
    least = observed.noise_var.double()[:, None]
    total = (observed.energy / observed.count).double()[:, None]
    # Where the samples cannot tell the noise from the signal, the two keep their first shares.
    noise = least if observed.noise_is_known else (total / 2).maximum(least)
    power = (total - noise).clamp_min(0)
    for _ in range(_ROUNDS):
        inverse = 1 / (power * values + noise)
        achieved, expected = energies * inverse.square(), subcarriers * inverse
        power = power * ratio((achieved * values).sum(1), (expected * values).sum(1), 1)[:, None]
        if not observed.noise_is_known:
            unused = (observed.samples[0].numel() - observed.count) / noise[:, 0]
            noise = (noise * ratio(achieved.sum(1), expected.sum(1) - unused, 1)[:, None]).maximum(least)

    snr = power * values / noise
    misfit = (energies / (1 + snr)).sum(1) / noise[:, 0]
    evidence = -observed.count * noise[:, 0].log() - subcarriers * snr.log1p().sum(1) - misfit
    known = (snr / (1 + snr)).sum(1)
    variance = power[:, 0] * (1 - known / (observed.rx.size * observed.tx.size)).clamp_min(0)
    channel = linear_estimate(observed, power / (noise * (1 + snr)))
    return Posterior(channel, evidence, variance, noise[:, 0], subcarriers * known)


def one_tap(observed: Observed, delays: Tensor) -> Posterior:
    """Paths from anywhere, all at one of the ``delays`` (B,). It needs the noise's variance."""
    subcarriers = observed.samples.shape[2]
    tones = observed.band.tones(delays) / math.sqrt(subcarriers)
    tap = replace(observed, samples=observed.samples @ tones.conj()[..., None], count=observed.count / subcarriers)
    found = diffuse(tap)
    gain = found.evidence - silence(tap).evidence
    cost = math.log(observed.band.cells) + gain.clamp_min(0).log1p()  # Occam's factor for the delay.
    return replace(
        found,
        channel=found.channel * tones[:, None, None],
        evidence=silence(observed).evidence + gain - cost,
        variance=found.variance / subcarriers,
    )


def linear_estimate(observed: Observed, gains: Tensor) -> Tensor:
    """The channel (B, Nr, Nt, K) for paths from anywhere, with these ``gains`` (B, M) on the samples' eigenvectors."""
    # An eigenvector that no channel reaches holds only noise, which a large gain would carry in by rounding.
    reached = observed.basis.values > 1e-9 * observed.basis.values.amax(1, keepdim=True)
    rotated = observed.basis.rotated(observed.samples.to(torch.complex128))
    coefficients = observed.basis.rotated(scaled(rotated, (gains * reached)[..., None]), back=True)
    if observed.uniform or isinstance(observed.sensing, Entries):
        return observed.sensing.adjoint(coefficients.mT.to(observed.samples.dtype)).permute(0, 2, 3, 1)
    return observed.spread(coefficients, *mean_covariances(observed.rx, observed.tx, observed.samples))
