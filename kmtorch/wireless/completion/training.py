"""Training through a hybrid transceiver: beams that sample single entries of H, or of a rotated H."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import phasor
from kmtorch.solvers.dense import singular_triplets
from kmtorch.wireless.arrays import quantise_phases
from kmtorch.wireless.arrays.hybrid import nearest_unitary, pe_altmin
from kmtorch.wireless.priors.sensing import Grid

_REALISING_ROUNDS = 6  # Chosen on simulated channels.


def selector(entries: Tensor, antennas: int, chains: int, bits: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Analog (..., antennas, chains) and digital (chains, n) matrices whose product picks the ``entries`` (..., n).

    Each picked antenna has its own row of an invertible matrix of phases, and all others share its last row. So n is
    at most ``chains`` - 1. The matrix is the paper's Vandermonde one, or one of signs if there are too few phases.
    """
    check_integer("the number of RF chains", chains, entries.shape[-1] + 1)
    check_integer("phase_bits", bits, 1, 16)
    picked = entries.shape[-1]
    phases = _invertible_phases(chains, bits, like.device)
    own_rows = torch.arange(picked, device=like.device).expand_as(entries)
    last_rows = entries.new_full((*entries.shape[:-1], antennas), chains - 1)
    rows = last_rows.scatter(-1, entries, own_rows)
    dtype = like.dtype.to_complex()
    analog = phases.to(dtype)[rows]  # (41)
    digital = torch.linalg.inv(phases)[:, :picked].to(dtype)  # (38)
    return analog, digital


def _invertible_phases(chains: int, bits: int, device: torch.device) -> Tensor:
    """A matrix (chains, chains) that ``bits``-bit phase shifters can make, in double precision."""
    index = torch.arange(chains, dtype=torch.float64, device=device)
    levels = 2**bits
    if chains <= levels:
        nodes = index * levels // chains  # The n_k of (40), spread around the circle.
        turns = nodes[:, None] * index / levels  # (39)
    else:
        turns = (index > index[:, None]).double() / 2
    return phasor(2 * math.pi * turns) / math.sqrt(chains)


def uniform_sampling(streams: Streams, rows: int, columns: int, count: int) -> Tensor:
    """``count`` distinct rows for each column: (B, columns, count). The first picks cover all rows in turn."""
    priorities = streams.uniform(columns, rows)
    in_turn = torch.arange(columns, device=streams.device) % rows
    first_picks = streams.permutations(rows)[:, in_turn]
    above_all = 2
    return priorities.scatter(2, first_picks[..., None], above_all).topk(count).indices


@dataclass(frozen=True)
class Transceiver:
    """In each of ``steps`` steps for each transmit beam, the receiver gets ``rx_chains`` - 1 samples."""

    rx_chains: int
    tx_chains: int
    bits: int
    steps: int

    def check(self, n_rx: int, n_tx: int) -> None:
        """Refuse settings that arrays of these sizes cannot have."""
        if n_rx == 1:
            raise InputError("the training of completion needs two receive antennas or more. For one, simulate pilots.")
        check_integer("rx_chains", self.rx_chains, 2, n_rx)
        check_integer("tx_chains", self.tx_chains, 2, n_tx)
        check_integer("steps", self.steps, 1, n_rx // (self.rx_chains - 1))

    def sample_entries(self, channel: Tensor, noise: Tensor, streams: Streams) -> tuple[Tensor, Tensor]:
        """Samples and their mask (B, Nr, Nt). ``noise`` (B, Nt, steps, Nr) reaches the antennas in each step."""
        n_rx, n_tx = channel.shape[1:]
        rows = uniform_sampling(streams, n_rx, n_tx, self.steps * (self.rx_chains - 1))
        columns = torch.arange(n_tx, device=channel.device)[:, None]
        analog, digital = selector(columns, n_tx, self.tx_chains, self.bits, channel)
        precoders = (analog @ digital)[..., 0]
        arriving = (precoders @ channel.mT)[:, :, None] + noise
        picks = rows.unflatten(2, (self.steps, -1))
        phases = _invertible_phases(self.rx_chains, self.bits, channel.device)
        # The combiner of ``selector``, without forming it: the antennas that are not picked share one row of phases.
        picked = arriving.gather(3, picks)
        others = arriving.sum(3, keepdim=True) - picked.sum(3, keepdim=True)
        at_chains = torch.cat([picked, others], 3) @ phases.conj().to(channel.dtype)
        received = at_chains @ torch.linalg.inv(phases)[:, :-1].conj().to(channel.dtype)  # (17)
        return _placed(received.flatten(2), rows, n_rx)  # (42)

    def sample_beams(self, channel: Tensor, deviations: Tensor, streams: Streams) -> tuple[Grid, Tensor]:
        """The training of the paper's OMP, in as many steps: its beams, and the samples (B, M).

        Every chain has a receive beam in each step, until the beams span the array. ``deviations`` (B, Nr) are the
        noise's at the antennas.
        """
        n_rx, n_tx = channel.shape[1:]
        shared = Streams.shared(0, channel)
        rx_beams = _spread_beams(shared, n_rx, self.bits)[: self.steps * self.rx_chains]
        tx_beams = _spread_beams(shared, n_tx, self.bits)
        step_of_beam = torch.arange(len(rx_beams), device=channel.device) // self.rx_chains
        noise = streams.complex_normal(self.steps, n_rx, n_tx) * deviations[:, None, :, None]
        arriving = (channel @ tx_beams.mT)[:, None] + noise
        samples = torch.einsum("mr,bmrt->bmt", rx_beams, arriving[:, step_of_beam])
        return Grid(rx_beams[None], tx_beams[None]), samples.flatten(1)

    def features(self, n_rx: int, n_tx: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """X_L (Nr, Nr) and X_R (Nt, Nt) for inductive completion: random, nearly unitary, and realisable.

        PE-AltMin realises a few columns at a time, and only roughly. Realising and making unitary therefore alternate,
        and the realised matrices are the features.
        """
        streams = Streams.shared(0, like)
        rx_features = _realisable_unitary(streams, n_rx, self.rx_chains, self.bits, group=self.rx_chains - 1)
        tx_features = _realisable_unitary(streams, n_tx, self.tx_chains, self.bits, group=self.tx_chains // 2)
        return rx_features, tx_features

    def sample_features(
        self, channel: Tensor, noise: Tensor, streams: Streams, features: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """``sample_entries`` for X_L^H H X_R. A step takes one group of columns of X_L that are realised together."""
        rx_features, tx_features = features
        n_rx, n_tx = channel.shape[1:]
        group = self.rx_chains - 1
        groups = uniform_sampling(streams, math.ceil(n_rx / group), n_tx, self.steps)
        rows = groups[..., None] * group + torch.arange(group, device=channel.device)
        arriving = (channel @ tx_features).mT[:, :, None] + noise
        outputs = arriving @ rx_features.conj()  # (73)
        # The last group may reach beyond the array. Those rows are zeros, and are cut off at the end.
        received = pad(outputs, (0, group)).gather(3, rows)
        samples, mask = _placed(received.flatten(2), rows.flatten(2), n_rx + group)  # (74)
        return samples[:, :n_rx], mask[:, :n_rx]


def _spread_beams(streams: Streams, size: int, bits: int) -> Tensor:
    """Nearly orthonormal beams (size, size) of phases alone. Random phases spread each DFT beam over all directions."""
    index = torch.arange(size, dtype=streams.dtype, device=streams.device)
    turns = streams.permutations(size)[0, :, None] * index / size + streams.uniform(size)
    return quantise_phases(phasor(2 * math.pi * turns), bits)


def _realisable_unitary(streams: Streams, size: int, chains: int, bits: int, group: int) -> Tensor:
    """A nearly unitary matrix (size, size) with unit columns, which the hardware makes ``group`` at a time."""
    random_phases = phasor(streams.uniform(size, size, high=2 * math.pi))
    matrix = singular_triplets(random_phases, size)[0]  # As in Section III-D.
    for _ in range(_REALISING_ROUNDS):
        realised = []
        for columns in nearest_unitary(matrix).split(group, 2):
            analog, digital = pe_altmin(columns, chains, bits)
            realised.append(analog @ digital)
        matrix = torch.cat(realised, 2)
    return matrix[0] / matrix[0].norm(dim=0)


def _placed(values: Tensor, rows: Tensor, n_rx: int) -> tuple[Tensor, Tensor]:
    """Samples and their mask (B, Nr, Nt), from each column's ``values`` at its ``rows``, both (B, Nt, count)."""
    samples = values.new_zeros(*rows.shape[:2], n_rx).scatter(2, rows, values)
    mask = torch.zeros_like(samples, dtype=torch.bool).scatter(2, rows, True)
    return samples.mT.contiguous(), mask.mT.contiguous()


def from_features(completed: Tensor, features: tuple[Tensor, Tensor]) -> Tensor:
    """H from X_L^H H X_R."""
    rx_features, tx_features = features
    return torch.linalg.inv(rx_features.mH) @ completed @ torch.linalg.inv(tx_features)
