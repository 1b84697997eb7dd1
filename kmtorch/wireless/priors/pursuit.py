"""Simultaneous orthogonal matching pursuit over pairs of two arrays' responses, through any beams."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.batching import converge
from kmtorch.core.tensors import energy, eye_like
from kmtorch.wireless.priors.sensing import Sensing

_RIDGE = 1e-6  # Relative. It keeps the fit finite if an atom comes twice.
_TINY = 1e-12


class _Paths(NamedTuple):
    pairs: Tensor
    gains: Tensor


@dataclass(frozen=True)
class _Fit:
    """The state of B members, with L atoms so far.

    Attributes:
        norms: The energy of each pair's samples: (B, Gr Gt).
        samples: (B, M, K), and the ``residual`` of their fit.
        count: (B,), the samples that count on each subcarrier.
        level: The noise's energy (B,) in all samples.
        most: (B,), the most paths that each may have.
        pairs: The atoms' indices (B, L), their samples ``atoms`` (B, M, L), and their ``gains`` (B, L, K).
    """

    norms: Tensor
    samples: Tensor
    residual: Tensor
    count: Tensor
    level: Tensor
    most: Tensor
    pairs: Tensor
    atoms: Tensor
    gains: Tensor
    sensing: Sensing


def pursue_pairs(
    sensing: Sensing,
    samples: Tensor,
    count: Tensor,
    noise_var: Tensor,
    responses: tuple[Tensor, Tensor],
    most: int | Tensor,
    least_fall: float | None = None,
) -> tuple[Tensor, Tensor]:
    """The channel (B, Nr, Nt, K), and its number of paths (B,), which the K subcarriers of ``samples`` (B, M, K) share.

    ``responses`` are the receiver's atoms (Gr, Nr) and the transmitter's (Gt, Nt). Paths are added, up to ``most``,
    while more is left than the noise would leave in ``count`` (B,) pilots. With ``least_fall``, they are added while
    the last one took away more than this share of the noise's energy. ``most`` may be each member's own (B,).
    """
    rx_atoms, tx_atoms = responses[0], responses[1].conj()
    norms = sensing.norms(rx_atoms[None], tx_atoms[None]).flatten(1).expand(len(samples), -1)
    norms = norms.maximum(_TINY * norms.amax(1, keepdim=True) + 1e-30)

    def add_path(fit: _Fit, index: int) -> tuple[_Fit, Tensor]:
        overlaps = rx_atoms.conj() @ fit.sensing.adjoint(fit.residual.mT) @ tx_atoms.mH
        best = (energy(overlaps).sum(1).flatten(1) / fit.norms).argmax(1, keepdim=True)
        received, sent = rx_atoms[best // len(tx_atoms)], tx_atoms[best % len(tx_atoms)]
        atom = fit.sensing.paired(fit.sensing.received(received), fit.sensing.sent(sent))
        atoms = torch.cat([fit.atoms, atom.mT], 2)
        gram = atoms.mH @ atoms
        gram = gram + (_RIDGE * gram[:, :1, :1].real + 1e-30) * eye_like(gram)
        gains = torch.linalg.solve_ex(gram, atoms.mH @ fit.samples).result
        residual = fit.samples - atoms @ gains
        following = replace(fit, residual=residual, pairs=torch.cat([fit.pairs, best], 1), atoms=atoms, gains=gains)
        left_over = energy(residual, 1, 2)
        is_full = fit.most <= index + 1
        if least_fall is not None:
            return following, is_full | (energy(fit.residual, 1, 2) - left_over <= least_fall * fit.level)
        return following, is_full | (left_over <= fit.level * (1 - (index + 1) / fit.count))

    level = noise_var * count * samples.shape[2]
    none = samples.new_zeros(len(samples), 0, dtype=torch.long)
    limits = none.new_zeros(len(samples)) + most
    steps = most if isinstance(most, int) else int(most.max())
    start = _Fit(norms, samples, samples, count, level, limits, none, samples[..., :0], samples[:, :0], sensing)
    (pairs, gains), paths = converge(
        add_path, start, steps, outcome=lambda fit: _Paths(fit.pairs, fit.gains), check_every=1
    )
    left, right = rx_atoms[pairs // len(tx_atoms)], tx_atoms[pairs % len(tx_atoms)]
    return torch.einsum("blr,blt,blk->brtk", left, right, gains), paths
