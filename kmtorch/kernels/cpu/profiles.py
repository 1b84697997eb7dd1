"""The matrices by which ``wireless.phase_retrieval.profiles`` rescales a spectrum.

Torch's batched eigh uses one thread, and the small operations around it cost more than it does.
"""

from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  # It loads the LAPACK that Numba calls.
from threadpoolctl import ThreadpoolController

from kmtorch.kernels.cpu.lanes import share
from kmtorch.kernels.cpu.simd import inner
from kmtorch.kernels.cpu.threads import Kernel

_TINY = 1e-30  # Not tuned: a floor that only keeps a division from being by zero.


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def serial_lapack() -> Any:
    """A context for the kernel, in which LAPACK starts no threads beside ours. On a shared machine they would stall."""
    return _libraries().limit(limits=1, user_api="blas")


@inner
def _energy_factors(energies: np.ndarray, ranks: tuple[int, ...], shares: np.ndarray) -> np.ndarray:
    """What to multiply the ascending ``energies`` (n,) by, so that they have the profile: 2ACE's Algorithm 1."""
    n = len(energies)
    factors = np.ones(n)
    for k in range(len(ranks)):
        if ranks[k] < n and shares[k] > 0:
            tail_length = n - ranks[k]
            head = tail = 0.0
            for j in range(n):
                rescaled = max(energies[j], 0) * factors[j]
                if j < tail_length:
                    tail += rescaled
                else:
                    head += rescaled
            allowed_tail = (1 / shares[k] - 1) * head
            factors[:tail_length] *= min(allowed_tail / max(tail, _TINY), 1)
    return factors


@inner
def _member(gram: np.ndarray, ranks: tuple[int, ...], shares: np.ndarray, threshold: float) -> None:
    if not np.isfinite(gram.sum()):  # The decomposition would raise.
        return
    energies, vectors = np.linalg.eigh(gram)
    energy_factors = _energy_factors(energies, ranks, shares)
    for j in range(len(gram)):
        singular_value = np.sqrt(max(energies[j], _TINY))
        shrinkage = max(1 - threshold / singular_value, 0)
        factor = np.sqrt(energy_factors[j]) * shrinkage
        vectors[:, j] *= np.sqrt(factor)  # The vectors enter the product twice.
    np.dot(vectors, vectors.conj().T, gram)


@Kernel
def rescalings(
    thread: int,
    threads: int,
    grams: np.ndarray,
    ranks: tuple[int, ...],
    shares: np.ndarray,
    thresholds: np.ndarray,
) -> None:
    """Replace each of ``grams`` (B, n, n) by the matrix that gives its factor the profile, or shrinks it.

    The profile is ``shares`` (B, k) at k ``ranks``. Singular values shrink by ``thresholds`` (B,). 0 does nothing.
    """
    for member in share(len(grams), thread, threads):
        _member(grams[member], ranks, shares[member], thresholds[member])
