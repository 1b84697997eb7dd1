"""Spectral profiles: the top r singular values hold at least a share f of the energy, for a few pairs (r, f).

Sections and algorithms are those of the 2ACE paper.
"""

import math

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.checks import choose
from kmtorch.kernels import cpu
from kmtorch.solvers.decompositions import eigh
from kmtorch.wireless.phase_retrieval.probes import TINY

_LARGEST_FOR_KERNEL = 24  # Beyond this, LAPACK starts threads of its own.
_LEAST_SHARE = 1e-9  # Not tuned: a floor that only keeps a division from being by zero.

# From the paper.
_RANK_FACTORS = (0.5, 0.7, 1, 2)  # Section 4.3.4: times the root of the channel's shorter side.
_AMPLE_PROBES_PER_UNKNOWN = 3  # Algorithm 4.

# Shares for the ranks of profile_ranks. A share of 0 asks for nothing. A0 and A1 are from section 4.3.4. The shares of
# A2 and the use of a rank-one profile are from the authors' program; the paper's A2 begins with 0.75 and 0.85.
PROFILES = {
    "A0": (0, 0, 0, 0, 0),
    "A1": (0, 0, 0, 0.95, 0),
    "A2": (0, 0.8, 0.9, 0.95, 0.995),
    "rank_one": (0.95, 0, 0, 0, 0),
}


def profile_ranks(shape: tuple[int, int]) -> list[int]:
    """The five ranks that a profile's shares refer to: 1, and then those of section 4.3.4.

    A rank that no channel of this shape exceeds asks for nothing, and must not bind the candidates either.
    """
    full_rank = min(shape)
    ranks = [1] + [math.ceil(factor * math.sqrt(full_rank)) for factor in _RANK_FACTORS]
    return [rank if rank < full_rank else max(shape) for rank in ranks]


def profile_shares(name: str | None, probes: Tensor, unknowns: int) -> Tensor:
    """The shares (B, 5) of the named profile, or of the one that each member's number of ``probes`` (B,) calls for."""
    if name is not None:
        return probes.new_tensor(choose("profile", name, PROFILES)).expand(len(probes), -1)
    # Algorithm 4: each of the two counts that a member reaches takes it one row on.
    table = probes.new_tensor([PROFILES["A1"], PROFILES["A2"], PROFILES["A0"]])
    enough = probes >= unknowns
    ample = probes >= _AMPLE_PROBES_PER_UNKNOWN * unknowns
    return table[enough.long() + ample]


def profile_factors(energies: Tensor, ranks: list[int], shares: Tensor) -> Tensor:
    """What to multiply singular values by, given their squares ``energies`` (B, k) in ascending order.

    This is Algorithm 1, with the inverse of the factor that its line 8 prints.
    """
    factors = torch.ones_like(energies)
    # How many times its head's energy the tail may hold. A share of 0 asks for nothing.
    allowances = (1 / shares.clamp_min(_LEAST_SHARE) - 1).masked_fill_(shares <= 0, torch.inf)
    for rank, allowance in zip(ranks, allowances.T, strict=True):
        if rank >= energies.shape[1]:
            continue
        rescaled = energies * factors
        head = rescaled[:, -rank:].sum(1)
        tail = rescaled[:, :-rank].sum(1)
        shrinkage = (allowance * head / tail).nan_to_num_(1).clamp_max_(1)  # Zeros give NaN, and stay as they are.
        factors[:, :-rank].mul_(shrinkage[:, None])
    return factors.sqrt()


def reshape_spectrum(x: Tensor, shape: tuple[int, int], shares: Tensor, threshold: Tensor | None = None) -> Tensor:
    """Give the candidates ``x`` (B, c, Nr * Nt), side by side as one matrix, their profile.

    With a ``threshold`` (B,), shrink the singular values by that much instead, as the nuclear norm does.
    """
    rows = x.reshape(len(x), -1, shape[1])
    gram = _gram(rows)
    ranks = profile_ranks(shape)
    if use_kernels(gram) and shape[1] <= _LARGEST_FOR_KERNEL:
        rescaling = _rescaling_by_kernel(gram, ranks, shares, threshold)
    else:
        rescaling = _rescaling(gram, ranks, shares, threshold)
    return (rows @ rescaling).view(x.shape)


def _gram(rows: Tensor) -> Tensor:
    """``rows``^H ``rows`` (B, Nt, Nt). It is read from the real view's own product, which spares a conjugated copy."""
    n_tx = rows.shape[2]
    reals = torch.view_as_real(rows).flatten(2)
    products = (reals.mT @ reals).view(-1, n_tx, 2, n_tx, 2)
    real = products[:, :, 0, :, 0] + products[:, :, 1, :, 1]
    imaginary = products[:, :, 0, :, 1] - products[:, :, 1, :, 0]
    return torch.complex(real, imaginary)


def _rescaling(gram: Tensor, ranks: list[int], shares: Tensor, threshold: Tensor | None) -> Tensor:
    """V diag(factors) V^H (B, Nt, Nt), which rescales the singular values of a matrix that has this ``gram``."""
    energies, vectors = eigh(gram)
    if threshold is None:
        factors = profile_factors(energies.clamp_min(0), ranks, shares)
    else:
        factors = (1 - threshold[:, None] * energies.clamp_min(TINY).rsqrt()).clamp_min(0)
    return (vectors * factors[:, None]) @ vectors.mH


def _rescaling_by_kernel(gram: Tensor, ranks: list[int], shares: Tensor, threshold: Tensor | None) -> Tensor:
    """``_rescaling``, written over ``gram``. The kernel applies both rules, so the unwanted one is given zeros."""
    if threshold is None:
        threshold = 0 * shares[:, 0]
    else:
        shares = 0 * shares
    with cpu.profiles.serial_lapack():
        run_kernel(cpu.profiles.rescalings, gram, tuple(ranks), shares, threshold)
    return gram
