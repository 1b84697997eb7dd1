"""Moving the gains and parameters of L paths together, by the steps of Levenberg and Marquardt."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.core import records
from kmtorch.core.batching import converge
from kmtorch.core.tensors import energy
from kmtorch.solvers.dense import solve_hermitian
from kmtorch.wireless.priors.observed import Observed
from kmtorch.wireless.priors.waves import Waves

# Chosen on simulated channels.
_MOST_STEPS = 12
_FIRST_DAMPING = 1e-3
_DAMPING_RANGE = (1e-6, 10)
_LONGEST_STEP = 0.4
_EXCESS_TOLERANCE = 0.02  # A step must remove this share of the error beyond the noise's,
_NOISE_TOLERANCE = 0.5  # and so many times one sample's error, to earn another.


@dataclass(frozen=True)
class Paths:
    """L slots for each member, and how their paths fit.

    Attributes:
        gains: (B, L), zero in a slot that is not ``live`` (B, L).
        parameters: (B, L, size).
        residual: (B, M, K), of the samples.
        error: (B,), its energy.
    """

    gains: Tensor
    parameters: Tensor
    live: Tensor
    residual: Tensor
    error: Tensor

    @classmethod
    def of(cls, observed: Observed, waves: Waves, gains: Tensor, parameters: Tensor, live: Tensor) -> "Paths":
        residual = observed.samples - waves.terms(observed.sensing, parameters).summed(gains)
        return cls(gains, parameters, live, residual, energy(residual, 1, 2))

    @classmethod
    def none(cls, observed: Observed, waves: Waves) -> "Paths":
        gains = observed.samples.new_zeros(len(observed.samples), 0)
        parameters = gains.real.new_zeros(len(gains), 0, waves.size)
        return cls(gains, parameters, gains != 0, observed.samples, observed.energy)


def normal_equations(gains: Tensor, live: Tensor, gram: Tensor, overlaps: Tensor) -> tuple[Tensor, Tensor]:
    """Re(J^H J) (B, (2 + A) L, (2 + A) L) and Re(J^H residual) (B, 2 + A, L), for the Jacobian J of L paths.

    A path's unknowns are both parts of its gain, and A parameters. Its 1 + A terms are its own samples, and their
    derivatives over i. ``gram`` (B, 1 + A, L, 1 + A, L) holds the terms' inner products with each other, and
    ``overlaps`` (B, 1 + A, L) those with the residual.
    """
    batch, count, slots = overlaps.shape
    # Each column of J is a factor times a term. Both parts of a gain use term 0.
    terms = [0, *range(count)]
    ones = live.to(gram.dtype)[:, None]
    turning = 1j * gains[:, None].expand(-1, count - 1, -1)
    factors = torch.cat([ones, 1j * ones, turning], 1)
    products = gram[:, terms][:, :, :, terms]
    curvature = (factors.conj()[..., None, None] * products * factors[:, None, None]).real
    descent = (factors.conj() * overlaps[:, terms]).real
    return curvature.reshape(batch, (count + 1) * slots, -1), descent


@dataclass(frozen=True)
class _Descent:
    damping: Tensor
    paths: Paths
    observed: Observed


def refined(observed: Observed, waves: Waves, paths: Paths) -> Paths:
    """The nearest least-squares fit. A weak ridge, for gains of the samples' own power, keeps it from running off."""

    def step(state: _Descent, _: int) -> tuple[_Descent, Tensor]:
        observed, paths = state.observed, state.paths
        ridge = paths.error / observed.count
        trial = _stepped(observed, waves, paths, ridge, state.damping)
        fall = paths.error - trial.error + ridge * (energy(paths.gains, 1) - energy(trial.gains, 1))
        better = fall > 0
        excess = (trial.error - observed.count * observed.noise_var).clamp_min(0)
        settled = fall.abs() <= _EXCESS_TOLERANCE * excess * better + _NOISE_TOLERANCE * ridge
        damping = torch.where(better, state.damping / 10, (state.damping * 30).clamp_min(0.01))
        following = replace(
            state, damping=damping.clamp_min(_DAMPING_RANGE[0]), paths=records.where(better, trial, paths)
        )
        return following, settled | (damping > _DAMPING_RANGE[1])

    start = _Descent(torch.full_like(paths.error, _FIRST_DAMPING), paths, observed)
    return converge(step, start, _MOST_STEPS, outcome=lambda last: last.paths, check_every=1)[0]


def _stepped(observed: Observed, waves: Waves, paths: Paths, ridge: Tensor, damping: Tensor) -> Paths:
    terms = waves.terms(observed.sensing, paths.parameters, derivatives=True)
    shape = (1 + waves.size, paths.gains.shape[1])
    gram = terms.gram().view(-1, *shape, *shape)
    overlaps = terms.overlaps(paths.residual).view(-1, *shape)
    curvature, descent = normal_equations(paths.gains, paths.live, gram, overlaps)
    diagonal = curvature.diagonal(dim1=1, dim2=2).view(descent.shape)
    diagonal.mul_(1 + damping[:, None, None]).add_(ridge[:, None, None] + 1e-20)
    descent[:, :2] -= ridge[:, None, None] * torch.view_as_real(paths.gains).mT
    step = solve_hermitian(curvature, descent.flatten(1)).view(descent.shape)
    gains = paths.gains + torch.complex(step[:, 0], step[:, 1])
    parameters = paths.parameters + step[:, 2:].mT.clamp(-_LONGEST_STEP, _LONGEST_STEP)
    return Paths.of(observed, waves, gains, parameters, paths.live)
