"""Baselines that take the phases from PhaseLift, and then recover a sparse channel from the complex samples."""

from collections.abc import Callable

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.core.tensors import energy, eye_like, scaled
from kmtorch.solvers.dense import solve_hermitian
from kmtorch.wireless.phase_retrieval.paths import PathModel
from kmtorch.wireless.phase_retrieval.phaselift import phaselift
from kmtorch.wireless.phase_retrieval.probes import Problem, with_magnitudes


def _from_lifted_phases(problem: Problem, recover: Callable[[Problem, Tensor], Tensor]) -> State:
    part, held = problem.split()
    phases = part.probes.forward(phaselift(part)["x"][:, None])[:, 0]
    x = recover(part, with_magnitudes(phases, part.magnitudes))
    return {"x": x, "confidence": 1 - held.misfit(x)}


def plomp(problem: Problem, *, paths: int = 12) -> State:
    return _from_lifted_phases(problem, lambda part, samples: pursue(part, samples, paths))


def plgamp(problem: Problem, *, iterations: int = 60) -> State:
    check_integer("iterations", iterations, 1)
    return _from_lifted_phases(problem, lambda part, samples: pass_messages(part, samples, iterations))


def pursue(problem: Problem, samples: Tensor, paths: int = 12) -> Tensor:
    """Orthogonal matching pursuit on complex ``samples`` (B, M), over the angular grid."""
    check_integer("paths", paths, 1, 256)
    model, residual, found = PathModel(problem), samples, []
    for _ in range(max(1, min(paths, len(problem.probes) // 4))):
        found.append(model.best_match(residual)[1])
        atoms = scaled(model.atoms(torch.cat(found, 1)), problem.weights[:, None])
        gram = atoms.conj() @ atoms.mT
        gains = solve_hermitian(
            gram + 1e-5 * gram[:, :1, :1] * eye_like(gram), (atoms.conj() @ samples[..., None])[..., 0]
        )
        residual = samples - (gains[:, None] @ atoms)[:, 0]
    return model.channel(gains, torch.cat(found, 1))


def pass_messages(problem: Problem, samples: Tensor, iterations: int) -> Tensor:
    """Damped approximate message passing in the DFT basis, with a Bernoulli-Gaussian prior learned by EM."""
    basis = torch.kron(problem.rx.codebook(samples), problem.tx.codebook(samples))
    gain = len(basis) / problem.weights.sum(1, keepdim=True).clamp_min(1)
    x, residual, onsager = (
        samples.new_zeros(len(samples), len(basis)),
        torch.zeros_like(samples),
        torch.zeros_like(gain),
    )
    density, variance = torch.full_like(gain, 0.1), 10 * gain * energy(samples, 1)[:, None] / len(basis)
    for index in range(iterations):
        fresh = scaled(samples - problem.probes.forward((x @ basis)[:, None])[:, 0], problem.weights) + scaled(
            residual, onsager
        )
        residual = residual.lerp(fresh, 0.7 if index else 1)
        seen = x + scaled(problem.probes.adjoint(residual[:, None])[:, 0] @ basis.mH, gain)
        noise = (gain.square() * energy(residual, 1)[:, None] / len(basis)).clamp_min(1e-20)
        shrink, powers = variance / (variance + noise), energy(seen)
        active = (density.logit() - (1 + variance / noise).log() + shrink * powers / noise).sigmoid()
        second = active * shrink * (noise + shrink * powers)
        onsager = (gain * (second - (active * shrink).square() * powers).mean(1, keepdim=True) / noise).clamp_max(0.95)
        x, density = x.lerp(scaled(seen, active * shrink), 0.7), active.mean(1, keepdim=True).clamp(1e-3, 0.99)
        variance = second.mean(1, keepdim=True) / density
    return x @ basis
