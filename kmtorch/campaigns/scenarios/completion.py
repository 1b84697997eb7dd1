"""Channel estimation from the samples that a hybrid transceiver takes."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar

import torch
from torch import Tensor

from kmtorch.campaigns.scenario import Method, Metric, answer
from kmtorch.campaigns.scenarios.mimo import Mimo, noise_variance
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError, unknown
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy
from kmtorch.wireless.completion import CompletionResult, estimate_channel
from kmtorch.wireless.completion.costs import energy_rank, gcg_alt_flops, omp_flops
from kmtorch.wireless.completion.training import Transceiver, from_features
from kmtorch.wireless.hybrid import spectral_efficiency


@lru_cache(4)
def _features(
    hardware: Transceiver, n_rx: int, n_tx: int, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    left, right = hardware.features(n_rx, n_tx, torch.zeros((), dtype=torch.float64, device=device))
    return left.to(dtype), right.to(dtype)


@dataclass(frozen=True)
class Completion(Mimo):
    """A user's method gets samples, mask and noise variance. The method ``oracle`` knows the channel.

    Attributes:
        steps: Training steps for each transmit antenna. Each gives ``rx_chains`` - 1 samples.
        training: Sample the ``"entries"`` of H, or ``"inductive"`` features of it.
        data_snr_db: Also find the spectral efficiency of ``data_streams`` streams at this SNR.
        flop_curves: Also give the flop count for each rank from 1 to 20.
    """

    metrics: ClassVar = {
        "nmse": Metric("NMSE (dB)", decibels=True),
        "rank": Metric("Estimated rank, or paths", histogram=True),
        "energy_rank": Metric("Rank that holds 95% of the energy"),
        "flops": Metric("Flops by the paper's count (dB)", decibels=True),
        "flops_by_rank": Metric("Flops by the paper's count (dB)", decibels=True, axis="Rank, or paths"),
        "rate": Metric("Spectral efficiency (bit/s/Hz)"),
        **{f"progress_{k}": Metric(f"Relative progress at rank {k}", axis="AltMin iteration") for k in range(1, 5)},
    }
    methods: ClassVar = ("auto", "gcg_alt", "omp", "two_stage")

    n_tx: int = 128
    n_rx: int = 32
    channel: str = "clustered"
    pnr_db: float = 20.0
    tx_chains: int = 16
    rx_chains: int = 4
    phase_bits: int = 6
    steps: int = 4
    training: str = "entries"
    data_snr_db: float | None = None
    data_streams: int = 4
    flop_curves: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.hardware.check(self.n_rx, self.n_tx)
        noise_variance("pnr_db", self.pnr_db)
        if self.training not in ("entries", "inductive"):
            raise unknown("training", self.training, ("entries", "inductive"))
        if self.data_snr_db is not None:
            check_integer("data_streams", self.data_streams, 1, min(self.rx_chains, self.tx_chains))

    @property
    def hardware(self) -> Transceiver:
        return Transceiver(self.rx_chains, self.tx_chains, self.phase_bits, self.steps)

    def _features(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return _features(replace(self.hardware, steps=1), self.n_rx, self.n_tx, like.device, like.dtype)

    def draw(self, streams: Streams) -> Any:
        channel, deviation = self.channels(streams)[0], noise_variance("pnr_db", self.pnr_db) ** 0.5
        noise = streams.complex_normal(self.n_tx, self.steps, self.n_rx) * (
            deviation * self.errors(streams)[0][:, None, None]
        )
        if self.training == "entries":
            return channel, *self.hardware.sample_entries(channel, noise, streams), streams.seed
        return channel, *self.hardware.sample_features(channel, noise, streams, self._features(channel)), streams.seed

    def run(self, case: Any, method: Method) -> Any:
        channel, samples, mask, seed = case
        if method.target == "oracle":
            return (
                channel,
                CompletionResult(channel, energy_rank(channel), torch.zeros_like(channel.real[:, 0, 0])),
                method,
            )
        if self.training == "inductive" and method.target in ("omp", "two_stage", "self_calibrating"):
            raise InputError("inductive features have no array structure. Choose methods=[gcg_alt].")
        estimator = method.bound(estimate_channel, rx_shape=self.rx, tx_shape=self.tx, seed=seed)
        result = estimator(samples, mask, noise_variance("pnr_db", self.pnr_db))
        estimate = answer(result, "channel", channel)
        return (
            estimate if self.training == "entries" else from_features(estimate, self._features(channel)),
            result,
            method,
        )

    def score(self, case: Any, output: Any) -> dict[str, Tensor]:
        (channel, _, mask, _), (estimate, result, method) = case, output
        scores = {"nmse": energy(estimate - channel, 1, 2) / energy(channel, 1, 2), "energy_rank": energy_rank(channel)}
        if estimate is channel:
            del scores["nmse"]
        if isinstance(result, CompletionResult):
            scores |= {"rank": result.rank, **{k: t for k, t in result.details.items() if k.startswith("progress")}}
            scores |= self._flops(method, result, mask.double().mean((1, 2)))
        if self.data_snr_db is not None:
            snr, chains = 1 / noise_variance("data_snr_db", self.data_snr_db), (self.rx_chains, self.tx_chains)
            scores["rate"] = spectral_efficiency(channel, estimate, snr, self.data_streams, chains, self.phase_bits)
        return scores

    def _flops(self, method: Method, result: CompletionResult, density: Tensor) -> dict[str, Tensor]:
        if method.target not in ("gcg_alt", "omp"):
            return {}
        atoms = self.n_rx * self.n_tx * method.options.get("oversampling", 2) ** (2 * len(self.rx.shape))

        def count(rank: Tensor, sweeps: Any) -> Tensor:
            sizes = density[:, None], self.n_rx, self.n_tx
            return omp_flops(rank, *sizes, atoms) if method.target == "omp" else gcg_alt_flops(rank, sweeps, *sizes)

        rank = result.rank.double()[:, None]
        flops = {"flops": count(rank, result.details.get("sweeps", result.rank)[:, None] / rank)[:, 0]}
        return flops | ({"flops_by_rank": count(density.new_ones(20).cumsum(0), 2)} if self.flop_curves else {})
