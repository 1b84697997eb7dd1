"""Spectral profiles: the top r singular values hold at least a share f of the energy, for a few pairs (r, f)."""

import math

import torch
from torch import Tensor

from kmtorch.core.backend import launch, use_kernels
from kmtorch.core.checks import choose
from kmtorch.kernels import cpu
from kmtorch.solvers.dense import eigh

_LARGEST_FOR_KERNEL = 24  # Beyond this, LAPACK starts threads of its own.

# Shares for the ranks of profile_ranks. A share of 0 asks for nothing.
PROFILES = {
    "A0": (0, 0, 0, 0, 0),
    "A1": (0, 0, 0, 0.95, 0),
    "A2": (0, 0.8, 0.9, 0.95, 0.995),
    "rank_one": (0.95, 0, 0, 0, 0),
}


def profile_ranks(shape: tuple[int, int]) -> list[int]:
    """A rank that no channel of this shape exceeds asks for nothing, and must not bind the candidates either."""
    ranks = 1, *(math.ceil(factor * math.sqrt(min(shape))) for factor in (0.5, 0.7, 1, 2))
    return [rank if rank < min(shape) else max(shape) for rank in ranks]


def profile_shares(name: str | None, probes: Tensor, unknowns: int) -> Tensor:
    """The shares (B, 5) of the named profile, or of the one that each member's number of ``probes`` (B,) calls for."""
    if name is not None:
        return probes.new_tensor(choose("profile", name, PROFILES)).expand(len(probes), -1)
    table = probes.new_tensor([PROFILES["A1"], PROFILES["A2"], PROFILES["A0"]])
    return table[(probes >= unknowns).long() + (probes >= 3 * unknowns)]


def profile_factors(energies: Tensor, ranks: list[int], shares: Tensor) -> Tensor:
    """What to multiply singular values by, given their squares ``energies`` (B, k) in ascending order."""
    factors = torch.ones_like(energies)
    for rank, share in zip(ranks, shares.T, strict=True):
        if rank < energies.shape[1]:
            head, tail = (part.sum(1) for part in (energies * factors).tensor_split([-rank], 1)[::-1])
            factors[:, :-rank] *= (
                ((1 / share.clamp_min(1e-9) - 1) * head / tail.clamp_min(1e-30))
                .clamp_max(1)
                .where(share > 0, 1)[:, None]
            )
    return factors.sqrt()


def reshape_spectrum(x: Tensor, shape: tuple[int, int], shares: Tensor, threshold: Tensor | None = None) -> Tensor:
    """Give the candidates ``x`` (B, c, Nr * Nt), side by side as one matrix, their profile.

    With a ``threshold`` (B,), shrink the singular values by that much instead, as the nuclear norm does.
    """
    rows = x.reshape(len(x), -1, shape[1])
    # The product of the real view with itself holds the complex Gram matrix, and spares a conjugated copy.
    flat = torch.view_as_real(rows).flatten(2)
    parts = (flat.mT @ flat).view(-1, shape[1], 2, shape[1], 2)
    real, imaginary = parts[:, :, 0, :, 0] + parts[:, :, 1, :, 1], parts[:, :, 0, :, 1] - parts[:, :, 1, :, 0]
    gram = torch.complex(real, imaginary)
    if use_kernels(gram) and shape[1] <= _LARGEST_FOR_KERNEL:
        limits = (shares, 0 * shares[:, 0]) if threshold is None else (0 * shares, threshold)
        launch(cpu.profiles.rescalings, gram, tuple(profile_ranks(shape)), *limits)
        return (rows @ gram).view(x.shape)
    energies, vectors = eigh(gram)
    if threshold is None:
        factors = profile_factors(energies.clamp_min(0), profile_ranks(shape), shares)
    else:
        factors = (1 - threshold[:, None] * energies.clamp_min(1e-30).rsqrt()).clamp_min(0)
    return (rows @ (vectors * factors[:, None] @ vectors.mH)).view(x.shape)
