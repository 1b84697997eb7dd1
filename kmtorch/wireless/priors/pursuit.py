"""Simultaneous orthogonal matching pursuit over pairs of two arrays' responses, through any beams."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.batching import converge
from kmtorch.core.tensors import energy, eye_like
from kmtorch.wireless.arrays import Array

_RIDGE = 1e-6  # Relative. It keeps the fit finite if an atom comes twice.
_TINY = 1e-12


class _Paths(NamedTuple):
    pairs: Tensor
    gains: Tensor


@dataclass(frozen=True)
class _Fit:
    """The state of B members, with L atoms so far.

    Attributes:
        rx_seen: What each probe makes of each receive atom: (B, M, Gr). ``tx_seen`` is the other side's.
        norms: The energy of each pair's samples: (B, Gr Gt).
        samples: (B, M, K), and the ``residual`` of their fit.
        level: The residual's energy (B,) at which to stop.
        pairs: The atoms' indices (B, L), their samples ``atoms`` (B, M, L), and their ``gains`` (B, L, K).
    """

    rx_seen: Tensor
    tx_seen: Tensor
    norms: Tensor
    samples: Tensor
    residual: Tensor
    level: Tensor
    pairs: Tensor
    atoms: Tensor
    gains: Tensor


def pursue_pairs(
    precoders: Tensor,
    combiners: Tensor,
    samples: Tensor,
    weights: Tensor,
    noise_var: Tensor,
    rx: Array,
    tx: Array,
    most: int,
) -> tuple[Tensor, Tensor]:
    """The channel (B, Nr, Nt, K), and its paths (B,). All K subcarriers of the ``samples`` (B, M, K) share those.

    Paths are added, up to ``most``, while more is left than the noise would leave. ``weights`` (B, M) are 0 or 1.
    """
    rx_atoms, tx_atoms = rx.atoms(samples), tx.atoms(samples).conj()
    rx_seen = (combiners.conj() @ rx_atoms.T) * weights[..., None]
    tx_seen = (precoders @ tx_atoms.T).expand(len(samples), -1, -1)
    norms = (energy(rx_seen).mT @ energy(tx_seen)).flatten(1)
    norms = norms.maximum(_TINY * norms.amax(1, keepdim=True) + 1e-30)
    samples = samples * weights[..., None]
    probes, subcarriers = samples.shape[1:]

    def add_path(fit: _Fit, index: int) -> tuple[_Fit, Tensor]:
        overlaps = (fit.rx_seen.mT[:, None] * fit.residual.mH[:, :, None]) @ fit.tx_seen[:, None]
        best = (energy(overlaps).sum(1).flatten(1) / fit.norms).argmax(1)[:, None, None]
        atom = fit.rx_seen.take_along_dim(best // len(tx_atoms), 2) * fit.tx_seen.take_along_dim(
            best % len(tx_atoms), 2
        )
        atoms = torch.cat([fit.atoms, atom], 2)
        gram = atoms.mH @ atoms
        gram = gram + (_RIDGE * gram[:, :1, :1].real + 1e-30) * eye_like(gram)
        gains = torch.linalg.solve_ex(gram, atoms.mH @ fit.samples).result
        residual = fit.samples - atoms @ gains
        following = replace(
            fit, residual=residual, pairs=torch.cat([fit.pairs, best[:, 0]], 1), atoms=atoms, gains=gains
        )
        return following, energy(residual, 1, 2) <= fit.level * (1 - (index + 1) / probes)

    level = noise_var * weights.sum(1) * subcarriers
    none = samples.new_zeros(len(samples), 0, dtype=torch.long)
    start = _Fit(rx_seen, tx_seen, norms, samples, samples, level, none, samples[..., :0], samples[:, :0])
    (pairs, gains), paths = converge(
        add_path, start, most, outcome=lambda fit: _Paths(fit.pairs, fit.gains), check_every=1
    )
    left, right = rx_atoms[pairs // len(tx_atoms)], tx_atoms[pairs % len(tx_atoms)]
    return torch.einsum("blr,blt,blk->brtk", left, right, gains), paths
