"""The beams to use on a known channel, and their gain."""

from torch import Tensor

from kmtorch.core.tensors import energy
from kmtorch.solvers.dense import singular_triplets
from kmtorch.wireless.arrays import quantise_phases


def svd_beams(channel: Tensor, bits: int | None = 2) -> tuple[Tensor, Tensor]:
    """The precoder (B, Nt) and the combiner (B, Nr): the leading singular vectors, on ``bits``-bit phase shifters."""
    left, _, right = singular_triplets(channel, 1)
    precoder, combiner = (quantise_phases(side[..., 0] * side[:, :1, 0].conj(), bits) for side in (right, left))
    return precoder, combiner


def beam_gain(channel: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
    """|w^H H f|^2: (B,)."""
    return energy((combiner.conj()[:, None] @ channel @ precoder[..., None])[:, 0, 0])
