"""The matrices by which ``wireless.phase_retrieval.profiles`` rescales a spectrum.

Torch's batched eigh uses one thread, and the small operations around it cost more than it does.
"""

from typing import Any

import numpy as np

from kmtorch.kernels.cpu.simd import inner, prange, threaded


@inner
def _member(gram: Any, ranks: Any, shares: Any, threshold: float) -> None:
    n = len(gram)
    if not np.isfinite(gram.sum()):
        return
    energies, vectors = np.linalg.eigh(gram)
    factors = np.ones(n)
    for k in range(len(ranks)):
        if ranks[k] < n and shares[k] > 0:
            head = tail = 0.0
            for j in range(n):
                if j < n - ranks[k]:
                    tail += max(energies[j], 0) * factors[j]
                else:
                    head += max(energies[j], 0) * factors[j]
            factors[: n - ranks[k]] *= min((1 / shares[k] - 1) * head / max(tail, 1e-30), 1)
    for j in range(n):
        vectors[:, j] *= np.sqrt(np.sqrt(factors[j]) * max(1 - threshold / np.sqrt(max(energies[j], 1e-30)), 0))
    np.dot(vectors, vectors.conj().T, gram)


@threaded
def rescalings(threads: int, grams: Any, ranks: Any, shares: Any, thresholds: Any) -> None:
    """Replace each of ``grams`` (B, n, n) by the matrix that gives its factor the profile, or shrinks it."""
    for member in prange(len(grams)):
        _member(grams[member], ranks, shares[member], thresholds[member])
