"""The usual estimators for pilots."""

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.tensors import eye_like
from kmtorch.solvers.decompositions import eigh
from kmtorch.wireless.pilots.problem import Problem
from kmtorch.wireless.priors.pursuit import pursue_pairs

_RANK_TOLERANCE = 1e-9  # Of the largest eigenvalue.


def _linear(problem: Problem, rx_covariance: Tensor, tx_covariance: Tensor, ridge: Tensor) -> Tensor:
    """The posterior mean (B, Nr, Nt, K) under that prior, with noise of variance ``ridge`` (B,), which may be 0."""
    combiners, precoders = problem.combiners[0].to(torch.complex128), problem.precoders[0].to(torch.complex128)
    left = rx_covariance.to(torch.complex128) @ combiners.T
    right = precoders.conj() @ tx_covariance.to(torch.complex128).T
    values, vectors = eigh((combiners.conj() @ left) * (precoders @ right.T))
    gains = (values > _RANK_TOLERANCE * values[-1]) / (values + ridge[:, None]).clamp_min(1e-300)
    coefficients = vectors @ (gains[..., None] * (vectors.mH @ problem.samples.to(torch.complex128)))
    return ((left * coefficients.mT[:, :, None]) @ right).permute(0, 2, 3, 1).to(problem.samples.dtype)


def _known_noise(problem: Problem, method: str) -> Tensor:
    if not problem.noise_is_known:
        raise InputError(f"{method} needs noise_var.")
    return problem.noise_var


def least_squares(problem: Problem) -> State:
    """On each subcarrier, the channel of least norm among those that fit best."""
    identities = [eye_like(problem.samples.new_empty(array.size, array.size)) for array in (problem.rx, problem.tx)]
    return {"channel": _linear(problem, identities[0], identities[1], torch.zeros_like(problem.noise_var))}


def lmmse(problem: Problem) -> State:
    """On each subcarrier, the best linear estimate for paths from any direction, at the samples' own power."""
    noise = _known_noise(problem, "lmmse")
    atoms = [array.atoms(problem.samples) for array in (problem.rx, problem.tx)]
    rx_covariance, tx_covariance = (each.T @ each.conj() / len(each) for each in atoms)
    rx_gains = ((problem.combiners.conj() @ rx_covariance) * problem.combiners).sum(2).real
    tx_gains = ((problem.precoders.conj() @ tx_covariance) * problem.precoders).sum(2).real
    ridge = (rx_gains * tx_gains).mean() * noise / (1 - noise).clamp_min(1e-3)
    return {"channel": _linear(problem, rx_covariance, tx_covariance.conj(), ridge)}


def somp(problem: Problem, *, max_paths: int = 128) -> State:
    """Simultaneous orthogonal matching pursuit: all subcarriers share their pairs of directions."""
    check_integer("max_paths", max_paths, 1)
    most = max(min(max_paths, problem.samples.shape[1] // 2), 1)
    terms = problem.precoders, problem.combiners, problem.samples, problem.weights, _known_noise(problem, "somp")
    channel, paths = pursue_pairs(*terms, problem.rx, problem.tx, most)
    return {"channel": channel, "paths": paths}
