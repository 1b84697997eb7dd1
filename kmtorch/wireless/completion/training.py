"""Training through a hybrid transceiver: beams that sample single entries of H, or of a rotated H."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.checks import check_integer
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import phasor
from kmtorch.solvers.dense import singular_triplets
from kmtorch.wireless.hybrid import nearest_unitary, pe_altmin


def selector(entries: Tensor, antennas: int, chains: int, bits: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Analog (..., antennas, chains) and digital (chains, n) matrices whose product picks the ``entries`` (..., n).

    Each picked antenna has its own row of an invertible matrix of phases, and all others share its last row. So n is
    at most ``chains`` - 1. The matrix is the paper's Vandermonde one, or one of signs if there are too few phases.
    """
    check_integer("the number of RF chains", chains, entries.shape[-1] + 1)
    check_integer("phase_bits", bits, 1, 16)
    k = torch.arange(chains, dtype=torch.float64, device=like.device)
    turns = (k * 2**bits // chains)[:, None] * k / 2**bits if chains <= 2**bits else (k > k[:, None]).double() / 2
    base = phasor(2 * math.pi * turns) / math.sqrt(chains)
    codes = entries.new_full((*entries.shape[:-1], antennas), chains - 1).scatter(
        -1, entries, k[: entries.shape[-1]].long().expand_as(entries)
    )
    dtype = like.dtype.to_complex()
    return base.to(dtype)[codes], torch.linalg.inv(base)[:, : entries.shape[-1]].to(dtype)


def uniform_sampling(streams: Streams, rows: int, columns: int, count: int) -> Tensor:
    """``count`` distinct rows for each column: (B, columns, count). The first picks cover all rows in turn."""
    order = streams.uniform(columns, rows)
    first = streams.permutations(rows)[:, torch.arange(columns, device=streams.device) % rows]
    return order.scatter(2, first[..., None], 2).topk(count).indices


@dataclass(frozen=True)
class Transceiver:
    """In each of ``steps`` steps for each transmit beam, the receiver gets ``rx_chains`` - 1 samples."""

    rx_chains: int
    tx_chains: int
    bits: int
    steps: int

    def check(self, n_rx: int, n_tx: int) -> None:
        check_integer("rx_chains", self.rx_chains, 2, n_rx)
        check_integer("tx_chains", self.tx_chains, 2, n_tx)
        check_integer("steps", self.steps, 1, n_rx // (self.rx_chains - 1))

    def sample_entries(self, channel: Tensor, noise: Tensor, streams: Streams) -> tuple[Tensor, Tensor]:
        """Samples and their mask (B, Nr, Nt). ``noise`` (B, Nt, steps, Nr) reaches the antennas in each step."""
        n_rx, n_tx = channel.shape[1:]
        rows = uniform_sampling(streams, n_rx, n_tx, self.steps * (self.rx_chains - 1))
        analog, digital = selector(
            torch.arange(n_tx, device=channel.device)[:, None], n_tx, self.tx_chains, self.bits, channel
        )
        arriving = ((analog @ digital)[..., 0] @ channel.mT)[:, :, None] + noise
        received = []
        for step, entries in enumerate(rows.split(self.rx_chains - 1, 2)):
            analog, digital = selector(entries, n_rx, self.rx_chains, self.bits, channel)
            received.append((analog.conj() * arriving[:, :, step, :, None]).sum(2) @ digital.conj())
        return _placed(torch.cat(received, 2), rows, n_rx)

    def features(self, n_rx: int, n_tx: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """X_L (Nr, Nr) and X_R (Nt, Nt) for inductive completion: random, nearly unitary, and realisable.

        PE-AltMin realises a few columns at a time, and only roughly. Realising and making unitary therefore alternate,
        and the realised matrices are the features.
        """
        streams, matrices = Streams(0, torch.zeros(1, dtype=torch.long, device=like.device), like.real.dtype), []
        for size, chains, width in (
            (n_rx, self.rx_chains, self.rx_chains - 1),
            (n_tx, self.tx_chains, self.tx_chains // 2),
        ):
            X = singular_triplets(phasor(streams.uniform(size, size, high=2 * math.pi)), size)[0]
            for _ in range(6):
                X = torch.cat(
                    [torch.matmul(*pe_altmin(part, chains, self.bits)) for part in nearest_unitary(X).split(width, 2)],
                    2,
                )
            matrices.append(X[0] / X[0].norm(dim=0))
        return matrices[0], matrices[1]

    def sample_features(
        self, channel: Tensor, noise: Tensor, streams: Streams, features: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """``sample_entries`` for X_L^H H X_R. A step takes one group of columns of X_L that are realised together."""
        n_rx, width = channel.shape[1], self.rx_chains - 1
        groups = uniform_sampling(streams, -(-n_rx // width), channel.shape[2], self.steps)
        rows = groups[..., None] * width + torch.arange(width, device=channel.device)
        outputs = pad(((channel @ features[1]).mT[:, :, None] + noise) @ features[0].conj(), (0, width))
        samples, mask = _placed(outputs.gather(3, rows).flatten(2), rows.flatten(2), n_rx + width)
        return samples[:, :n_rx], mask[:, :n_rx]


def _placed(values: Tensor, rows: Tensor, n_rx: int) -> tuple[Tensor, Tensor]:
    samples = values.new_zeros(*rows.shape[:2], n_rx).scatter(2, rows, values)
    return samples.mT.contiguous(), torch.zeros_like(samples, dtype=torch.bool).scatter(2, rows, True).mT.contiguous()


def from_features(completed: Tensor, features: tuple[Tensor, Tensor]) -> Tensor:
    """H from X_L^H H X_R."""
    return torch.linalg.inv(features[0].mH) @ completed @ torch.linalg.inv(features[1])
