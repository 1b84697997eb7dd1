"""Baselines that take the phases from PhaseLift, and then recover a sparse channel from the complex samples.

They are PLOMP and PLGAMP of the 2ACE paper's section 5.1, on the same probes as the other methods.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.tensors import energy, eye_like, scaled, times
from kmtorch.solvers.dense import solve_hermitian
from kmtorch.wireless.phase_retrieval.paths import PathModel
from kmtorch.wireless.phase_retrieval.phaselift import phaselift
from kmtorch.wireless.phase_retrieval.probes import Problem, with_magnitudes
from kmtorch.wireless.priors.pursuit import pursue_pairs
from kmtorch.wireless.priors.sensing import Pairs

_LEAST_NOISE = 1e-20  # Not tuned: a floor that only keeps a division from being by zero.

# Chosen on simulated channels, as were the defaults of ``plomp`` and ``plgamp``.
_PROBES_PER_PATH = 4  # The pursuit takes no more paths than leave so many probes for each.
_RIDGE = 1e-5  # Relative to the energy of the first atom.
_FIRST_DENSITY = 0.1
_DENSITY_RANGE = (1e-3, 0.99)
_NEW_SHARE = 0.7  # Damping: how much of each new message is taken.
_LARGEST_ONSAGER = 0.95


def plomp(problem: Problem, *, paths: int = 12) -> State:
    """PhaseLift, then orthogonal matching pursuit of up to so many ``paths``."""
    return _from_lifted_phases(problem, lambda training, samples: pursue(training, samples, paths))


def plgamp(problem: Problem, *, iterations: int = 60) -> State:
    """PhaseLift, then so many ``iterations`` of approximate message passing."""
    check_integer("iterations", iterations, 1)
    return _from_lifted_phases(problem, lambda training, samples: pass_messages(training, samples, iterations))


def _from_lifted_phases(problem: Problem, recover: Callable[[Problem, Tensor], Tensor]) -> State:
    """Give the readings PhaseLift's phases, and ``recover`` flat channels (B, n) from those samples (B, M)."""
    training, held_out = problem.split()
    lifted = phaselift(training)["x"]
    predicted = training.probes.forward(lifted[:, None])[:, 0]
    x = recover(training, with_magnitudes(predicted, training.magnitudes))
    return {"x": x, "confidence": 1 - held_out.misfit(x)}


def pursue(problem: Problem, samples: Tensor, paths: int = 12) -> Tensor:
    """Flat channels (B, n) from complex ``samples`` (B, M), by orthogonal matching pursuit over the angular grid."""
    check_integer("paths", paths, 1, 256)
    count = max(1, min(paths, len(problem.probes) // _PROBES_PER_PATH))
    if not problem.uniform:
        weights = problem.weights
        sensing = Pairs(problem.probes.combiners.conj() * weights[..., None], problem.probes.precoders)
        terms = sensing, (samples * weights)[..., None], weights.sum(1), 0 * weights[:, 0]
        responses = problem.rx.atoms(samples), problem.tx.atoms(samples)
        return pursue_pairs(*terms, responses, count)[0].flatten(1)
    model = PathModel(problem)
    residual = samples
    matches = []
    for _ in range(count):
        matches.append(model.best_match(residual).directions)
        directions = torch.cat(matches, 1)
        atoms = scaled(model.atoms(directions), problem.weights[:, None])
        gram = atoms.conj() @ atoms.mT
        ridge = _RIDGE * gram[:, :1, :1] * eye_like(gram)
        gains = solve_hermitian(gram + ridge, times(atoms.conj(), samples))
        residual = samples - (gains[:, None] @ atoms)[:, 0]
    return model.channel(gains, directions)


@dataclass(frozen=True)
class _Belief:
    """What message passing holds about the channel's coefficients in the DFT basis.

    Attributes:
        mean: The damped posterior means (B, n).
        onsager: The share (B, 1) of the last residual that the next one keeps.
        density: The prior probability (B, 1) that a coefficient is not zero.
        variance: The prior variance (B, 1) of one that is not.
    """

    mean: Tensor
    onsager: Tensor
    density: Tensor
    variance: Tensor


def pass_messages(problem: Problem, samples: Tensor, iterations: int) -> Tensor:
    """Flat channels (B, n) from complex ``samples`` (B, M), by damped approximate message passing.

    The prior is Bernoulli-Gaussian in the DFT basis, and is learned by EM.
    """
    probes = problem.probes
    if not problem.uniform:
        raise InputError("plgamp needs uniform arrays. With positions or responses, use auto or plomp.")
    basis = torch.kron(problem.rx.codebook(samples), problem.tx.codebook(samples))
    unknowns = len(basis)
    gain = unknowns / problem.weights.sum(1, keepdim=True).clamp_min(1)  # It gives A^H A a mean diagonal of 1.
    belief = _Belief(
        mean=samples.new_zeros(len(samples), unknowns),
        onsager=torch.zeros_like(gain),
        density=torch.full_like(gain, _FIRST_DENSITY),
        variance=1 / _FIRST_DENSITY * gain * energy(samples, 1)[:, None] / unknowns,
    )
    residual = torch.zeros_like(samples)
    for index in range(iterations):
        predicted = probes.forward((belief.mean @ basis)[:, None])[:, 0]
        corrected = scaled(samples - predicted, problem.weights) + scaled(residual, belief.onsager)
        residual = residual.lerp(corrected, _NEW_SHARE if index else 1)
        back_projected = probes.adjoint(residual[:, None])[:, 0] @ basis.mH
        observed = belief.mean + scaled(back_projected, gain)
        noise = gain.square() * energy(residual, 1)[:, None] / unknowns
        belief = _denoised(belief, observed, noise.clamp_min(_LEAST_NOISE), gain)
    return belief.mean @ basis


def _denoised(belief: _Belief, observed: Tensor, noise: Tensor, gain: Tensor) -> _Belief:
    """The belief once the coefficients are ``observed`` (B, n) in Gaussian noise of the variance ``noise`` (B, 1)."""
    shrinkage = belief.variance / (belief.variance + noise)
    powers = energy(observed)
    log_odds = belief.density.logit() - (1 + belief.variance / noise).log() + shrinkage * powers / noise
    active = log_odds.sigmoid()

    # The posterior mean is this factor times the observation.
    factor = active * shrinkage
    second_moment = factor * (noise + shrinkage * powers)
    mean_variance = (second_moment - factor.square() * powers).mean(1, keepdim=True)
    density = active.mean(1, keepdim=True).clamp(*_DENSITY_RANGE)
    return _Belief(
        mean=belief.mean.lerp(scaled(observed, factor), _NEW_SHARE),
        onsager=(gain * mean_variance / noise).clamp_max(_LARGEST_ONSAGER),
        density=density,
        variance=second_moment.mean(1, keepdim=True) / density,
    )
