"""Moving the gains and parameters of L paths together, by the steps of Levenberg and Marquardt."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.core import records
from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import converge
from kmtorch.core.tensors import energy
from kmtorch.kernels import cpu
from kmtorch.solvers.dense import solve_hermitian
from kmtorch.wireless.priors.observed import Observed
from kmtorch.wireless.priors.sensing import TwoWay
from kmtorch.wireless.priors.waves import Waves

# Chosen on simulated channels.
_MOST_STEPS = 12
_FIRST_DAMPING = 1e-3
_DAMPING_RANGE = (1e-6, 10)
_LONGEST_STEP = 0.4
_EXCESS_TOLERANCE = 0.02  # A step must remove this share of the error beyond the noise's,
_NOISE_TOLERANCE = 0.5  # and so many times one sample's error, to earn another.
_FADED = 3  # A path is dropped if its energy falls under so many times one sample's error.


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


def refined(observed: Observed, waves: Waves, gains: Tensor, parameters: Tensor, live: Tensor) -> Paths:
    """The nearest least-squares fit, less the paths that fade in it. The ``live`` paths must come first.

    A weak ridge, for gains of the samples' own power, keeps the fit from running off.
    """
    layout = observed.layout if use_kernels(gains) and not waves.squints else None
    if layout is not None:
        return _refined_by_kernel(observed, waves, gains, parameters, live, layout)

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

    first = Paths.of(observed, waves, gains, parameters, live)
    start = _Descent(torch.full_like(first.error, _FIRST_DAMPING), first, observed)
    best, _ = converge(step, start, _MOST_STEPS, outcome=lambda last: last.paths, check_every=1)
    live = energy(best.gains) > (_FADED * best.error / observed.count.square())[:, None]
    return Paths.of(observed, waves, best.gains * live, best.parameters, live)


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


def _refined_by_kernel(
    observed: Observed, waves: Waves, gains: Tensor, parameters: Tensor, live: Tensor, layout: TwoWay
) -> Paths:
    places = waves.band.places.to(parameters)
    band_table = torch.stack([-places, torch.zeros_like(places)], 1) if waves.wide else places.new_zeros(1, 1)
    beams = layout.beams or (layout.samples[:0], layout.samples[:0])
    rule = (_MOST_STEPS, _FIRST_DAMPING, *_DAMPING_RANGE, _LONGEST_STEP, _EXCESS_TOLERANCE, _NOISE_TOLERANCE)
    unknowns = torch.cat([torch.view_as_real(gains), parameters], 2).mT.contiguous()
    residual = layout.samples.new_empty(layout.samples.shape)
    error = parameters.new_empty(len(gains))
    run_kernel(
        cpu.paths.refine,
        waves.rx.table,
        waves.tx.table,
        band_table,
        (waves.rx.nearness_unit, waves.tx.nearness_unit),
        *(torch.view_as_real(each.resolve_conj()) for each in beams),
        layout.is_paired,
        torch.view_as_real(layout.samples.resolve_conj()),
        layout.mask,
        layout.margins,
        observed.count,
        observed.noise_var.to(error),
        tuple(map(float, rule)),
        float(_FADED),
        live.sum(1),
        unknowns,
        torch.view_as_real(residual),
        error,
        live.new_zeros(1, dtype=torch.long),
        cpu.paths.memory_for(residual, unknowns, max(observed.rx.size, observed.tx.size)),
    )
    gains = torch.complex(unknowns[:, 0], unknowns[:, 1])
    return Paths(gains, unknowns[:, 2:].mT, gains != 0, observed.sensing.flat(residual), error)
