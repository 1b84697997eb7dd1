"""The elements' errors in H = diag(rx) H0 diag(tx), given the ideal arrays' channel H0. This is the model (10)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.core.tensors import energy

# The variance of the errors: its first guess and its range. Chosen on simulated channels.
_FIRST_SPREAD = 0.1
_LEAST_SPREAD = 1e-6
_MOST_SPREAD = 10


@dataclass(frozen=True)
class Elements:
    """Each element's complex gain, which is 1 in an ideal array.

    Attributes:
        rx: (B, Nr), the diagonal of E_r in (10).
        tx: (B, Nt), the diagonal of E_t^H.
        spread: (B, 2), the variance about 1 of ``rx`` and of ``tx``.
    """

    rx: Tensor
    tx: Tensor
    spread: Tensor


def ideal_elements(samples: Tensor) -> Elements:
    """No errors yet, and a first guess of their variance."""
    return Elements(
        rx=torch.ones_like(samples[:, :, 0]),
        tx=torch.ones_like(samples[:, 0]),
        spread=samples.real.new_full((len(samples), 2), _FIRST_SPREAD),
    )


def with_errors(ideal: Tensor, elements: Elements) -> Tensor:
    """The channel (B, Nr, Nt) that the real arrays see: (10)."""
    return (elements.rx[:, :, None] * ideal).mul_(elements.tx[:, None])


def back_projected(residual: Tensor, elements: Elements, gain: Tensor | None = None) -> Tensor:
    """The adjoint of ``with_errors`` on ``residual`` (B, Nr, Nt), times ``gain`` (B,) if there is one."""
    rx = elements.rx.conj().resolve_conj()
    tx = elements.tx.conj().resolve_conj()
    if gain is not None:
        rx = rx * gain[:, None]
    return (rx[:, :, None] * residual).mul_(tx[:, None])


def fit_elements(ideal: Tensor, samples: Tensor, mask: Tensor, noise: Tensor, elements: Elements) -> Elements:
    """Each element's posterior mean under a Gaussian prior around 1, for the noise variance ``noise`` (B,).

    The prior's variance follows the evidence, so a calibrated array is left alone.
    """
    overlaps = ideal.conj() * samples
    powers = energy(ideal).mul_(mask)
    rx, rx_spread = _fit_side(elements.tx, overlaps.mT, powers.mT, noise[:, None], elements.spread[:, :1])
    tx, tx_spread = _fit_side(rx, overlaps, powers, noise[:, None], elements.spread[:, 1:])
    return Elements(rx, tx, torch.stack([rx_spread, tx_spread], 1))


def _fit_side(other: Tensor, overlaps: Tensor, powers: Tensor, noise: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """One side's gains (B, N) and their variance (B,), given the ``other`` side's gains (B, M).

    ``overlaps`` and ``powers`` are (B, M, N). ``noise`` and the last ``spread`` are (B, 1).
    """
    # By least squares alone, an element's error would be excess / weight.
    weight = (energy(other)[:, None] @ powers)[:, 0]
    excess = (other.conj()[:, None] @ overlaps)[:, 0] - weight

    # The mean of |excess|^2 is weight^2 spread + weight noise. Each element counts by the precision of its estimate.
    trust = (weight * spread + noise).square().reciprocal()
    beyond_noise = (trust * (energy(excess) - noise * weight)).sum(1)
    information = (trust * weight.square()).sum(1).clamp_min(1e-20)
    variance = (beyond_noise / information).clamp(_LEAST_SPREAD, _MOST_SPREAD)
    return 1 + excess / (weight + noise / variance[:, None]), variance
