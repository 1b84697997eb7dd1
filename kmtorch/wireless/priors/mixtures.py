"""The posterior of a channel under a learned mixture, from linear samples.

This is the estimator of Koller, Fesl, Turan and Utschick, "An Asymptotically MSE-Optimal Estimator based on Gaussian
Mixture Models". A channel's power is a further unknown, so that the samples may be in any unit.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.core.errors import InputError
from kmtorch.core.tensors import energy, eye_like, scaled
from kmtorch.solvers.decompositions import eigh
from kmtorch.wireless.learned.mixture import Mixture
from kmtorch.wireless.learned.prior import Prior
from kmtorch.wireless.priors.sensing import Sensing

# Beside the site's own levels, so many powers are tried about that of the samples. Chosen on DeepMIMO's rays.
_STEPS = (0.18, 0.32, 0.56, 1, 1.8, 3.2, 5.6)
_AT_OWN_LEVELS = 0.9  # The chance that a channel is in the unit of those that the prior was learned from.
_LARGEST_POWER = 1e12
_NULL = 1e-9


@dataclass(frozen=True)
class Projection:
    """Each block's factors F as the samples see them, A F = left diag(values)^1/2 V^H. P is 1, or the batch.

    Attributes:
        left: Orthonormal rows (P, C, J, m, samples of a block).
        values: (P, C, J, m).
        right: (A F)^H times those rows: (P, C, J, m, R).
    """

    left: Tensor
    values: Tensor
    right: Tensor

    @classmethod
    def of(cls, seen: Tensor) -> Self:
        """From the factors' samples (P, C, J, R, samples), by the smaller of their two Gram matrices."""
        if seen.shape[3] > seen.shape[4]:
            values, vectors = eigh((seen.mT @ seen.conj()).flatten(0, 2))
            left = vectors.mT.unflatten(0, seen.shape[:3])
            return cls(left, values.clamp_min(0).unflatten(0, seen.shape[:3]), left @ seen.mH)
        values, vectors = (each.unflatten(0, seen.shape[:3]) for each in eigh((seen.conj() @ seen.mT).flatten(0, 2)))
        values = values * (values > 1e-6 * values[..., -1:])
        roots = values.sqrt()[..., None]
        return cls(scaled(vectors.mT @ seen, torch.where(roots > 0, 1 / roots, 0)), values, scaled(vectors.mT, roots))


def project(mixture: Mixture, sensing: Sensing, n_rx: int, n_tx: int) -> Projection:
    factors = mixture.factors()
    seen = sensing.sampled(factors.view(-1, n_rx, n_tx))
    return Projection.of(seen.reshape(len(seen), *factors.shape[:3], -1))


@dataclass(frozen=True)
class Learned:
    """A prior, made ready for a batch of samples.

    Attributes:
        mixture: The one that is to be used.
        tones: (K, T), on the subcarriers that are in use.
        levels: The site's levels (B, 3), on the scale of each member's samples.
        projection: If all members share their beams.
    """

    mixture: Mixture
    tones: Tensor
    levels: Tensor
    projection: Projection | None = None

    @classmethod
    def of(cls, prior: Prior, pooled: bool, like: Tensor, used: Tensor | None = None) -> Self:
        """In the prior's own unit. The samples are on the subcarriers ``used``."""
        tones = prior.tones.to(like)
        if used is not None and len(used) < len(tones):
            tones = tones[used]
            if not torch.allclose(tones.mH @ tones, eye_like(tones.mH @ tones), atol=1e-2):
                raise InputError("the samples have null subcarriers, where the prior's channels had none.")
        if bool((energy(tones, 1) < _NULL).any()):
            raise InputError("the prior's channels had null subcarriers, where the samples have none.")
        return cls((prior.pooled if pooled else prior.states).to(like), tones, prior.levels.to(like.device)[None])

    def over(self, sizes: Tensor) -> Self:
        """For channels that have been divided by these ``sizes`` (B,)."""
        return replace(self, levels=self.levels / sizes.double().square()[:, None])

    def select(self, rows: Tensor | slice) -> Self:
        return replace(self, levels=self.levels[rows])


@dataclass(frozen=True)
class Fit:
    """The posterior of the part of each of B channels that lies above the floor.

    Attributes:
        channel: Its mean (B, Nr Nt, K).
        evidence: The logarithm of the samples' density (B,), without the powers of pi.
        variance: The expected squared error (B,) of an entry.
        floor: The expected variance (B,) of an entry of the floor.
        freedom: The complex numbers (B,) that were fitted, in effect.
    """

    channel: Tensor
    evidence: Tensor
    variance: Tensor
    floor: Tensor
    freedom: Tensor


def fit(
    learned: Learned, sensing: Sensing, samples: Tensor, noise: Tensor, count: Tensor, shape: tuple[int, int]
) -> Fit:
    """For ``samples`` (B, M, K) of unit mean power, of which ``count`` (B,) count, in ``noise`` of this variance (B,).

    The floor's samples are taken to be white, which is exact for entries, and nearly so for random beams.
    """
    directions = learned.mixture.powers.numel()
    numbers = 4 * len(_STEPS) * directions + 4 * learned.mixture.directions[:, :, 0].numel()
    numbers += 4 * directions * samples.shape[1] * (learned.projection is None)
    parts = []
    for rows in chunks(len(samples), numbers * samples.element_size(), samples.device):
        members = torch.arange(rows.start, rows.stop, device=samples.device)
        projection = learned.projection or project(learned.mixture, sensing.select(members), *shape)
        parts.append(_fitted(learned.select(rows), projection, samples[rows], noise[rows], count[rows]))
    return Fit(*(torch.cat([getattr(part, name) for part in parts]) for name in vars(parts[0])))


def _powers(learned: Learned, noise: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """The powers (B, S) that a channel may have, and the logarithms (S,) of their chances."""
    heard = (1 - noise).maximum(noise * count.to(noise).rsqrt())
    own = learned.levels.clamp(1 / _LARGEST_POWER, _LARGEST_POWER).to(noise)
    chances = [_AT_OWN_LEVELS / own.shape[1]] * own.shape[1] + [(1 - _AT_OWN_LEVELS) / len(_STEPS)] * len(_STEPS)
    return torch.cat([own, heard[:, None] * noise.new_tensor(_STEPS)], 1), noise.new_tensor(chances).log()


def times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """``vectors`` (B, C, J, m) times ``matrices`` (P, C, J, m, n), without copying those that the batch shares."""
    if len(matrices) > 1:
        return (vectors[..., None, :] @ matrices)[..., 0, :]
    return (vectors.movedim(0, 2) @ matrices[0]).movedim(2, 0)


def _fitted(learned: Learned, seen: Projection, samples: Tensor, noise: Tensor, count: Tensor) -> Fit:
    mixture, entries = learned.mixture, learned.mixture.directions[0, :, 0].numel()
    blocks = (samples @ learned.tones.conj()).mT.reshape(len(samples), 1, mixture.powers.shape[1], -1)
    along = times(blocks.expand(-1, len(mixture), -1, -1), seen.left.mH)  # (B, C, J, m)
    outside = (energy(samples, 1, 2)[:, None] - energy(along, 2, 3)).clamp_min(0)

    powers, log_chances = _powers(learned, noise, count)
    floors = powers[:, :, None] * mixture.floors  # (B, S, C)
    white = floors + noise[:, None, None]
    snr = (powers[:, :, None] / white)[..., None, None] * seen.values[:, None]  # (B, S, C, J, m)
    misfit = (outside[:, None] + (energy(along)[:, None] / (1 + snr)).sum((3, 4))) / white
    joint = -count[:, None, None] * white.double().log() - snr.log1p().sum((3, 4)) - misfit
    joint = joint + log_chances[:, None] + mixture.shares.log()
    evidence = joint.logsumexp((1, 2))
    weights = (joint - evidence[:, None, None]).exp().to(noise)
    weights = weights.masked_fill_(weights < 1e-12, 0)
    chances = weights.sum(1)

    gains = (powers[:, :, None] / white)[..., None, None] / (1 + snr)
    weighted = gains * weights[..., None, None]
    coefficients = times(scaled(along, weighted.sum(1)), seen.right)  # (B, C, J, R), times each one's chance.
    taps = torch.einsum("bcjr,cjrn->bjn", scaled(coefficients, mixture.powers.sqrt()), mixture.directions)
    channel = taps.reshape(len(taps), learned.tones.shape[1], -1).mT @ learned.tones.mT

    # The variance within each component, and that of the components' means about their own.
    told = (energy(seen.right) * mixture.powers[:, :, None]).sum(4)
    within = (weights * powers[:, :, None] * mixture.powers.sum((1, 2))).sum((1, 2))
    within = within - (weighted * powers[:, :, None, None, None] * told[:, None]).sum((1, 2, 3, 4))
    squares = (energy(coefficients) * mixture.powers).sum((2, 3)) / chances.clamp_min(1e-30)
    between = squares.sum(1) - energy(taps, 1, 2)
    variance = (within.clamp_min(0) + between.clamp_min(0)) / (entries // learned.tones.shape[1] * len(learned.tones))
    freedom = (weighted * seen.values[:, None]).sum((1, 2, 3, 4))
    return Fit(channel, evidence, variance, (weights * floors).sum((1, 2)), freedom)
