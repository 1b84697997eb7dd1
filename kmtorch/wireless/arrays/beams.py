"""The beams to use on a known channel, and their gain."""

from torch import Tensor

from kmtorch.core.tensors import energy
from kmtorch.solvers.dense import singular_triplets
from kmtorch.wireless.arrays import quantise_phases


def svd_beams(channel: Tensor, bits: int | None = 2) -> tuple[Tensor, Tensor]:
    """Beams for phase shifters that make |w^H H f| large: the phases of the leading singular vectors of H.

    Args:
        channel: H (B, Nr, Nt), complex. Its global phase does not matter.
        bits: The phase shifters have 2^bits settings. None allows any phase, still at a constant modulus.

    Returns:
        The precoder f (B, Nt) and the combiner w (B, Nr), each of unit norm, with a phase of 0 at the first element.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Streams, draw_channels, svd_beams
        >>> H = draw_channels("multipath", Streams(0, torch.arange(5)), 4, 16)
        >>> precoder, combiner = svd_beams(H, bits=2)
        >>> precoder.shape, combiner.shape
        (torch.Size([5, 16]), torch.Size([5, 4]))
    """
    left, _, right = singular_triplets(channel, 1)
    return _on_phase_shifters(right[..., 0], bits), _on_phase_shifters(left[..., 0], bits)


def _on_phase_shifters(vector: Tensor, bits: int | None) -> Tensor:
    """A singular ``vector`` (B, N) has an arbitrary phase, so it is quantised relative to its first element."""
    return quantise_phases(vector * vector[:, :1].conj(), bits)


def beam_gain(channel: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
    """The power gain |w^H H f|^2 of a pair of beams.

    Args:
        channel: H (B, Nr, Nt), complex.
        precoder: f (B, Nt).
        combiner: w (B, Nr).

    Returns:
        The gains (B,), as ratios and not in decibels.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import beam_gain, svd_beams
        >>> H = torch.ones(1, 4, 8, dtype=torch.complex64)
        >>> round(beam_gain(H, *svd_beams(H)).item())  # One path gives Nr * Nt.
        32
    """
    sample = combiner.conj()[:, None] @ channel @ precoder[..., None]
    return energy(sample[:, 0, 0])
