"""The elements' errors in H = diag(rx) H0 diag(tx), given the ideal arrays' channel H0."""

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.tensors import energy


def ideal_elements(samples: Tensor) -> State:
    """No errors yet, and a first guess (B, 2) of their variance on each side."""
    spread = samples.real.new_full((len(samples), 2), 0.1)
    return {"rx": torch.ones_like(samples[:, :, 0]), "tx": torch.ones_like(samples[:, 0]), "spread": spread}


def with_errors(ideal: Tensor, elements: State) -> Tensor:
    return (elements["rx"][:, :, None] * ideal).mul_(elements["tx"][:, None])


def fit_elements(ideal: Tensor, samples: Tensor, mask: Tensor, noise: Tensor, elements: State) -> State:
    """Each element's posterior mean under a Gaussian prior around 1.

    The prior's variance follows the evidence, so a calibrated array is left alone.
    """
    overlaps, powers, noise = ideal.conj() * samples, energy(ideal).mul_(mask), noise[:, None]
    new, spreads = {"tx": elements["tx"]}, []
    for k, (side, other) in enumerate((("rx", "tx"), ("tx", "rx"))):
        weight = (energy(new[other])[:, None] @ powers.mT)[:, 0]
        excess = (new[other].conj()[:, None] @ overlaps.mT)[:, 0] - weight
        trust = (weight * elements["spread"][:, k, None] + noise).square().reciprocal()
        spread = (trust * (energy(excess) - noise * weight)).sum(1) / (trust * weight.square()).sum(1).clamp_min(1e-20)
        spreads.append(spread.clamp(1e-6, 10))
        new[side] = 1 + excess / (weight + noise / spreads[-1][:, None])
        overlaps, powers = overlaps.mT, powers.mT
    return new | {"spread": torch.stack(spreads, 1)}
