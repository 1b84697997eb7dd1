"""Channel estimation from the samples that a hybrid transceiver takes."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from kmtorch.campaigns.one_trial import PerTrial, stacked
from kmtorch.campaigns.scenario import Method, Metric, answer
from kmtorch.campaigns.scenarios.mimo import Mimo, check_decibels, noise_variance
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError, unknown
from kmtorch.core.methods import MethodTable
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.arrays.hybrid import spectral_efficiency
from kmtorch.wireless.completion import CompletionResult, estimate_channel
from kmtorch.wireless.completion.by_priors import beam_omp
from kmtorch.wireless.completion.costs import energy_rank, gcg_alt_flops, omp_flops
from kmtorch.wireless.completion.training import Transceiver, from_features

_TRAININGS = ("entries", "inductive")
_POWERS = ("equal", "water_filling")
_OWN_TRAINING = MethodTable("completion", {"beam_omp": beam_omp})
_NEED_ARRAYS = ("omp", "two_stage", "self_calibrating", "nomp")
# The curves of flops go up to this rank, at so many AltMin sweeps for each rank. They define the metric.
_CURVE_RANKS = 20
_CURVE_SWEEPS = 2
_OMP_OVERSAMPLING = 2  # The default of the method ``omp``.


class Sampled(NamedTuple):
    """B channels after their training.

    Attributes:
        channel: H (B, Nr, Nt).
        samples: Noisy entries (B, Nr, Nt) of H, or of its inductive features, with zeros elsewhere.
        mask: Which entries (B, Nr, Nt) were sampled.
        seed: For the random choices of a built-in method.
    """

    channel: Tensor
    samples: Tensor
    mask: Tensor
    seed: int


class _Drawn(Sampled):
    """A case with its ``streams``, from which a method with its own training draws its noise. It unpacks as four."""

    streams: Streams

    def _replace(self, **changes: Any) -> "_Drawn":
        """A tuple's own would lose the streams."""
        case = super()._replace(**changes)
        case.streams = self.streams
        return case


class Estimated(NamedTuple):
    """What a method made of the samples.

    Attributes:
        estimate: Its estimate (B, Nr, Nt) of H. For the oracle, it is the case's own tensor.
        result: What it returned.
        method: The method, on which the count of flops depends.
    """

    estimate: Tensor
    result: CompletionResult | Tensor
    method: Method


@lru_cache(4)
def _features(
    hardware: Transceiver, n_rx: int, n_tx: int, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    left, right = hardware.features(n_rx, n_tx, torch.zeros((), dtype=torch.float64, device=device))
    return left.to(dtype), right.to(dtype)


@dataclass(frozen=True)
class Completion(Mimo[Sampled, Estimated]):
    """Estimate H from noisy samples of some of its entries, which a hybrid transceiver takes with few RF chains.

    The default antennas, chains, phase shifters and channel are those of the matrix-completion paper.

    Attributes:
        pnr_db: The pilot-to-noise ratio.
        tx_chains: The transmitter's RF chains.
        rx_chains: The receiver's RF chains.
        phase_bits: The bits of the phase shifters.
        steps: Training steps for each transmit antenna. Each gives ``rx_chains`` - 1 samples.
        training: Sample the ``"entries"`` of H, or ``"inductive"`` features of it.
        data_snr_db: Also find the spectral efficiency at this SNR.
        data_streams: The number of data streams.
        flop_curves: Also give the flop count for each rank from 1 to 20.
        data_power: The streams' powers: ``"equal"``, as in the paper, or by ``"water_filling"`` on the estimate.

    The base class ``Mimo`` describes the fields that set the arrays and the channel.

    Metrics:
        nmse: The energy of the estimate's error over that of H.
        rank: The estimate's rank, or its number of paths.
        energy_rank: The rank that holds 95% of the energy of H.
        flops, flops_by_rank: The paper's count for ``gcg_alt`` and ``omp``, and with ``flop_curves`` its curve.
        rate: With ``data_snr_db``, the spectral efficiency of hybrid beams that are designed on the estimate.
        progress_1, progress_2, progress_3, progress_4: With the option ``trace`` of ``gcg_alt``, the progress of
            each AltMin iteration at that rank.

    Methods:
        auto: Blends ``self_calibrating`` and ``gcg_alt`` by their errors on held-out samples, and priors by evidence.
        gcg_alt: The paper's low-rank completion, which assumes no array.
        omp: Orthogonal matching pursuit over angles.
        beam_omp: OMP as the paper ran it, with its own training beams and stopping rule. Its options are
            ``oversampling``, ``threshold`` and ``max_paths``. It runs only if it is named.
        two_stage: Low-rank completion, and then sparse recovery.
        self_calibrating: Estimates the paths and the elements' errors together. It runs only if it is named.
        nomp, lmmse: Newtonised OMP, and the samples shrunk for the noise. They run only if they are named.
        mixture, sample_lmmse, learned_auto: With ``training``, a learned prior alone, its single Gaussian, and ``auto``
            with that prior.
        oracle: Knows the channel. It runs only if it is named.

    ``kmtorch.wireless.estimate_channel`` has the others' options. A user's method gets the samples, the mask and the
    noise variance, and returns the estimate (B, Nr, Nt).

    Example:
        >>> import kmtorch
        >>> from kmtorch.campaigns import Completion
        >>> scenario = Completion(n_tx=16, n_rx=8, tx_chains=4, steps=2, channel="on_grid")
        >>> methods = {"omp": "omp", "zero_fill": lambda samples, mask, noise_var: samples}
        >>> results = kmtorch.simulate(scenario, methods, trials=8)
        >>> results.mean("omp", "nmse") < results.mean("zero_fill", "nmse")
        True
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

    n_tx: int | str | Array = 128
    n_rx: int | str | Array = 32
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
    data_power: str = "equal"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.rx.uniform and self.tx.uniform):
            vars(self)["methods"] = ("auto", "gcg_alt", "omp")
        self.hardware.check(self.rx.size, self.tx.size)
        check_decibels("pnr_db", self.pnr_db)
        if self.training not in _TRAININGS:
            raise unknown("training", self.training, _TRAININGS)
        if self.data_power not in _POWERS:
            raise unknown("data_power", self.data_power, _POWERS)
        if self.data_snr_db is not None:
            check_integer("data_streams", self.data_streams, 1, min(self.rx_chains, self.tx_chains))

    @property
    def hardware(self) -> Transceiver:
        """The transceiver that takes the samples."""
        return Transceiver(self.rx_chains, self.tx_chains, self.phase_bits, self.steps)

    @property
    def _noise_var(self) -> float:
        return noise_variance("pnr_db", self.pnr_db)

    def _features(self, like: Tensor) -> tuple[Tensor, Tensor]:
        hardware = replace(self.hardware, steps=1)  # The steps do not matter, so a sweep of them shares the cache.
        return _features(hardware, self.rx.size, self.tx.size, like.device, like.dtype)

    def draw(self, streams: Streams) -> Sampled:
        """A channel for each stream, and its training. The noise passes through the receive elements too."""
        channel = self.channels(streams)[0]
        rx_errors, _ = self.errors(streams)
        deviations = self._noise_var**0.5 * rx_errors[:, None, None]
        noise = streams.complex_normal(self.tx.size, self.steps, self.rx.size) * deviations
        if self.training == "entries":
            samples, mask = self.hardware.sample_entries(channel, noise, streams)
        else:
            samples, mask = self.hardware.sample_features(channel, noise, streams, self._features(channel))
        case = _Drawn(channel, samples, mask, streams.seed)
        case.streams = streams
        return case

    def run(self, case: Sampled, method: Method) -> Estimated:
        """Let the method complete the samples, and turn completed features back into a channel."""
        channel, samples, mask, seed = case
        if method.target == "oracle":
            no_noise = torch.zeros_like(channel.real[:, 0, 0])
            return Estimated(channel, CompletionResult(channel, energy_rank(channel), no_noise), method)
        if method.target == "beam_omp":
            return self._through_beams(case, method)
        if self.training == "inductive" and (method.target in _NEED_ARRAYS or "prior" in method.options):
            raise InputError("inductive features have no array structure. Choose methods=[gcg_alt].")
        estimator = method.bound(estimate_channel, rx_shape=self.rx, tx_shape=self.tx, seed=seed)
        if isinstance(method.target, PerTrial):
            observed = {"samples": samples, "mask": mask}
            estimates = method.target.on_rows(observed, observed | {"noise_var": self._noise_var}, method.options)
            result = stacked(estimates, "the channel (Nr, Nt)", channel)
        else:
            result = estimator(samples, mask, self._noise_var)
        estimate = answer(result, "channel", channel)
        if self.training == "inductive":
            estimate = from_features(estimate, self._features(channel))
        return Estimated(estimate, result, method)

    def _through_beams(self, case: Sampled, method: Method) -> Estimated:
        if not isinstance(case, _Drawn):
            raise InputError("beam_omp takes its own samples, so it needs a case from Completion.draw.")
        pursue = _OWN_TRAINING.find("beam_omp", method.options)
        deviations = self._noise_var**0.5 * self.errors(case.streams)[0]
        beams, samples = self.hardware.sample_beams(case.channel, deviations, case.streams.branch("beams"))
        estimate, paths = pursue(beams, samples, self._noise_var, self.rx, self.tx, **method.options)
        noise_var = torch.full_like(samples[:, 0].real, self._noise_var)
        return Estimated(estimate, CompletionResult(estimate, paths, noise_var), method)

    def score(self, case: Sampled, output: Estimated) -> dict[str, Tensor]:
        """The metrics that apply to the method. The oracle has no NMSE."""
        channel, _, mask, _ = case
        estimate, result, method = output
        scores = {}
        if estimate is not channel:
            scores["nmse"] = energy(estimate - channel, 1, 2) / energy(channel, 1, 2)
        scores["energy_rank"] = energy_rank(channel)
        if isinstance(result, CompletionResult):
            scores["rank"] = result.rank
            scores |= {name: trace for name, trace in result.details.items() if name.startswith("progress")}
            if method.target == "gcg_alt" or (method.target == "omp" and self.rx.uniform and self.tx.uniform):
                scores |= self._flops(method, result, mask)
        if self.data_snr_db is not None:
            scores["rate"] = self._rate(channel, estimate, self.data_snr_db)
        return scores

    def loss(self, case: Sampled, output: Estimated) -> Tensor:
        """The NMSE (B,)."""
        return energy(output.estimate - case.channel, 1, 2) / energy(case.channel, 1, 2)

    def _rate(self, channel: Tensor, estimate: Tensor, snr_db: float) -> Tensor:
        snr = 1 / noise_variance("data_snr_db", snr_db)
        chains = (self.rx_chains, self.tx_chains)
        water_filling = self.data_power == "water_filling"
        return spectral_efficiency(channel, estimate, snr, self.data_streams, chains, self.phase_bits, water_filling)

    def _flops(self, method: Method, result: CompletionResult, mask: Tensor) -> dict[str, Tensor]:
        density = mask.double().mean((1, 2))[:, None]
        rank = result.rank.double()[:, None]
        sweeps_per_rank = result.details.get("sweeps", result.rank)[:, None] / rank
        scores = {"flops": self._count_flops(method, rank, sweeps_per_rank, density)[:, 0]}
        if self.flop_curves:
            ranks = density.new_ones(_CURVE_RANKS).cumsum(0)
            scores["flops_by_rank"] = self._count_flops(method, ranks, _CURVE_SWEEPS, density)
        return scores

    def _count_flops(self, method: Method, rank: Tensor, sweeps: Tensor | float, density: Tensor) -> Tensor:
        """Table 1 of the paper."""
        if method.target == "gcg_alt":
            return gcg_alt_flops(rank, sweeps, density, self.rx.size, self.tx.size)
        oversampling = method.options.get("oversampling", _OMP_OVERSAMPLING)
        axes = len(self.rx.shape) + len(self.tx.shape)
        atoms = self.rx.size * self.tx.size * oversampling**axes
        return omp_flops(rank, density, self.rx.size, self.tx.size, atoms)
