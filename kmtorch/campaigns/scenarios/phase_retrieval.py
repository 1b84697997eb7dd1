"""Channel recovery from signal strengths, for a still channel and for a moving one."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kmtorch.campaigns.one_trial import PerTrial, stacked
from kmtorch.campaigns.scenario import Method, Metric, answer
from kmtorch.campaigns.scenarios.mimo import Mimo, check_decibels, check_motion, noise_variance, stored_channels
from kmtorch.campaigns.scenarios.one_link import stacked_beams
from kmtorch.core.checks import check_integer
from kmtorch.core.methods import MethodTable
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, scaled
from kmtorch.solvers.decompositions import eigh
from kmtorch.wireless.arrays.angles import angle_error, music_profile, peak_angles
from kmtorch.wireless.arrays.beams import beam_gain, svd_beams
from kmtorch.wireless.files.channel_files import Stack
from kmtorch.wireless.phase_retrieval import METHODS, RecoveryResult, recover_channel
from kmtorch.wireless.phase_retrieval.probes import aligned, with_magnitudes
from kmtorch.wireless.phase_retrieval.readings import MAX_PROBES, checked_problem
from kmtorch.wireless.phase_retrieval.resolution import random_beams, recover_at_resolution, sweep_beams, wide_beam
from kmtorch.wireless.phase_retrieval.tracker import ChannelTracker
from kmtorch.wireless.phase_retrieval.two_step import pursue

_MIN_PROBES = 8
_MAX_SECTORS = 64  # It defines the baseline ``sector_sweep``, and is not tuned.
_LEAST_GAIN = 1e-10  # Beams in a null have a very low gain in dB, and not an infinite one, which would fail the trial.


@dataclass(frozen=True)
class Site:
    """B links, and their M probes.

    Attributes:
        channel: H (B, Nr, Nt).
        calibration: The phase offsets of the receive elements (B, Nr) and of the transmit ones (B, Nt), as phasors.
        precoders: The random probes' transmit beams (M, Nt), which all trials share.
        combiners: Their receive beams (M, Nr).
        noise: The noise (B, M) of each probe in turn, whichever beams it uses.
        seed: For the random choices of a built-in method.
    """

    channel: Tensor
    calibration: tuple[Tensor, Tensor]
    precoders: Tensor
    combiners: Tensor
    noise: Tensor
    seed: int

    def samples(self, precoders: Tensor, combiners: Tensor, first: int = 0) -> Tensor:
        """The noisy w^H H f (B, K) of K pairs of beams, as the probes from number ``first`` on."""
        clean = _received(self.channel, precoders, combiners)
        return clean + self.noise[:, first : first + clean.shape[1]]

    def magnitudes(self) -> Tensor:
        """What the random probes read: (B, M)."""
        return self.samples(self.precoders, self.combiners).abs()


class Beams(NamedTuple):
    """The answer of a method that makes no estimate: a ``precoder`` (B, Nt) and a ``combiner`` (B, Nr)."""

    precoder: Tensor
    combiner: Tensor


# A method answers with an estimator's result, a bare channel (B, Nr, Nt), or beams.
Recovered = RecoveryResult | Tensor | Beams


def _received(channel: Tensor, precoders: Tensor, combiners: Tensor) -> Tensor:
    return ((combiners.conj() @ channel) * precoders).sum(2)


def _probes_of(site: Site) -> dict[str, Tensor]:
    """What an estimator is given."""
    return {"precoders": site.precoders, "combiners": site.combiners, "magnitudes": site.magnitudes()}


def _nmse(estimate: Tensor, channel: Tensor) -> Tensor:
    """After the best global phase."""
    return energy(aligned(estimate, channel) - channel, 1, 2) / energy(channel, 1, 2)


def _relative_error(found: Tensor, true: Tensor) -> Tensor:
    return (found - true).square().sum(1) / true.square().sum(1)


def _gain_db(channel: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
    return 10 * beam_gain(channel, precoder, combiner).clamp_min(_LEAST_GAIN).log10()


def _spectral_profile(channel: Tensor) -> Tensor:
    """The share (B, Nr) of the energy in the largest singular value, the largest two, and so on."""
    eigenvalues, _ = eigh(channel @ channel.mH)
    running = eigenvalues.flip(1).cumsum(1)
    return running / running[:, -1:]


def _angle_scores(site: Site, estimate: Tensor) -> dict[str, Tensor]:
    """Both profiles are taken after the transmitter's offsets are removed."""
    _, tx_offsets = site.calibration
    found = music_profile(estimate * tx_offsets[:, None])
    true = music_profile(site.channel * tx_offsets[:, None])
    return {
        "music_error": _relative_error(found, true),
        "angle_error": angle_error(peak_angles(found), peak_angles(true)),
    }


@dataclass(frozen=True)
class PhaseRetrieval(Mimo[Site, Recovered]):
    """Recover H, up to a global phase, from the magnitudes |w^H H f + noise| of M probes.

    The probes are random 2-bit beams, the same for all trials.

    Attributes:
        probes: The number of probes, M.
        snr_db: The signal-to-noise ratio of one pair of antennas.
        spectrum: Also report the estimate's spectral profile.

    The base class ``Mimo`` describes the fields that set the arrays and the channel.

    Metrics:
        nmse: The energy of the estimate's error, after the best global phase, over that of H.
        gain_db: The gain on H of the estimate's best 2-bit beams, or of the beams that a sweep chose.
        confidence: The estimator's own, from 0 to 1.
        music_error, angle_error: For linear arrays, the errors of the MUSIC profile and of its three highest peaks.
        spectrum: With ``spectrum``, the share of the energy in the estimate's leading singular values.

    Methods:
        auto: ``sparse``, and where that is in doubt also ``2ace``.
        2ace: The paper's ADMM under a spectral profile.
        sparse, nuclear, phaselift, plomp, plgamp, correlation: The other estimators, which run if named.
        perfect_phase: Matching pursuit that is told the samples' phases. Option: ``paths``.
        beam_sweep: The strongest of a grid of pairs of beams.
        sector_sweep: The strongest of up to 64 transmit beams, heard by one wide receive beam.
        multi_resolution: Groups antennas when probes are few. It runs only if it is named. Options: ``estimator``,
            ``group``.
        oracle: Knows the channel.

    The two sweeps and ``multi_resolution`` choose their own probes, and know the hardware's phase offsets.
    ``kmtorch.wireless.recover_channel`` has the estimators' options, and a user's method is called as it is.

    Example:
        >>> import kmtorch
        >>> from kmtorch.campaigns import PhaseRetrieval
        >>> scenario = PhaseRetrieval(n_tx=4, n_rx=4, probes=64)
        >>> results = kmtorch.simulate(scenario, ["sector_sweep", "oracle"], trials=8)
        >>> results.mean("sector_sweep", "gain_db") < results.mean("oracle", "gain_db")
        True
    """

    metrics: ClassVar = {
        "nmse": Metric("NMSE up to a phase (dB)", decibels=True),
        "gain_db": Metric("Gain of the 2-bit beams (dB)"),
        "confidence": Metric("Confidence"),
        "music_error": Metric("Error of the MUSIC profile (dB)", decibels=True),
        "angle_error": Metric("Total error of the top three angles (degrees)"),
        "spectrum": Metric("Share of the energy", axis="Singular values"),
    }
    methods: ClassVar[tuple[str, ...]] = ("auto", "2ace", "perfect_phase", "beam_sweep", "sector_sweep", "oracle")

    channel: str = "dominant"
    probes: int = 384
    snr_db: float = 40.0
    spectrum: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("probes", self.probes, _MIN_PROBES, MAX_PROBES)
        check_decibels("snr_db", self.snr_db)

    def _site(self, streams: Streams, channel: Tensor, name: str) -> Site:
        """Each ``name`` gives other probes and other noise."""
        shared = Streams.shared(streams.seed, channel).branch(name)
        precoders = random_beams(shared, self.probes, self.tx.size)[0]
        combiners = random_beams(shared, self.probes, self.rx.size)[0]
        deviation = noise_variance("snr_db", self.snr_db) ** 0.5
        noise = streams.branch(name).complex_normal(self.probes) * deviation
        rx_errors, tx_errors = self.errors(streams)
        return Site(channel, (rx_errors.sgn(), tx_errors.sgn()), precoders, combiners, noise, streams.seed)

    def draw(self, streams: Streams) -> Site:
        """A channel for each stream, and the probes."""
        return self._site(streams, self.channels(streams)[0], "probes")

    def run(self, case: Site, method: Method) -> Recovered:
        """An estimator gets the probes and their magnitudes. The scenario's special methods get the whole site."""
        if isinstance(method.target, str) and method.target in SPECIAL_METHODS:
            special = SPECIAL_METHODS.find(method.target, method.options)
            return special(self, case, **method.options)
        if isinstance(method.target, PerTrial):
            probes = _probes_of(case)
            found = method.target.on_rows({"magnitudes": probes["magnitudes"]}, probes, method.options)
            if isinstance(found[0], tuple) and len(found[0]) == 2 and np.ndim(found[0][0]) == 1:
                return Beams(*stacked_beams(found, case.channel))
            return stacked(found, "the channel (Nr, Nt), or the beams (f, w)", case.channel)
        estimator = method.bound(recover_channel, rx_shape=self.rx, tx_shape=self.tx, seed=case.seed)
        return estimator(case.precoders, case.combiners, case.magnitudes())

    def score(self, case: Site, output: Recovered) -> dict[str, Tensor]:
        """Those of the metrics that apply. Beams have only a gain, and the oracle has no errors."""
        channel = case.channel
        if isinstance(output, tuple):
            precoder, combiner = (torch.nn.functional.normalize(beam, dim=1) for beam in output)
            return {"gain_db": _gain_db(channel, precoder, combiner)}
        from_oracle = output is channel
        estimate = channel if from_oracle else answer(output, "channel", channel)
        scores = {"gain_db": _gain_db(channel, *svd_beams(estimate))}
        if self.spectrum:
            scores["spectrum"] = _spectral_profile(estimate)
        if from_oracle:
            return scores
        scores["nmse"] = _nmse(estimate, channel)
        if hasattr(output, "confidence"):
            scores["confidence"] = output.confidence
        if all(array.uniform and len(array.shape) == 1 for array in (self.rx, self.tx)):
            scores |= _angle_scores(case, estimate)
        return scores

    def loss(self, case: Site, output: Recovered) -> Tensor:
        """The NMSE (B,) after the best global phase."""
        if isinstance(case, list):
            return super().loss(case, output)
        return _nmse(answer(output, "channel", case.channel), case.channel)


def _multi_resolution(
    scenario: PhaseRetrieval, site: Site, *, estimator: str = "2ace", group: int | None = None
) -> RecoveryResult:
    used = 0

    def measure(precoders: Tensor, combiners: Tensor) -> Tensor:
        nonlocal used
        first = used
        used += precoders.shape[1]
        return site.samples(precoders, combiners, first).abs()

    return recover_at_resolution(
        measure, scenario.probes, scenario.rx, scenario.tx, site.calibration, estimator, group=group, seed=site.seed
    )


def _strongest(site: Site, precoders: Tensor, combiners: Tensor) -> Beams:
    """The pair that reads highest, of ``precoders`` (B, K, Nt) and ``combiners`` (B, K, Nr)."""
    best = site.samples(precoders, combiners).abs().argmax(1)[:, None, None]
    return Beams(precoders.take_along_dim(best, 1)[:, 0], combiners.take_along_dim(best, 1)[:, 0])


def _sector_sweep(scenario: PhaseRetrieval, site: Site) -> Beams:
    """Up to 64 transmit beams, heard by one wide receive beam."""
    rx_offsets, tx_offsets = site.calibration
    precoders, _ = sweep_beams(scenario.tx, min(_MAX_SECTORS, scenario.probes), tx_offsets)
    combiners = wide_beam(scenario.rx, rx_offsets).expand(-1, precoders.shape[1], -1)
    return _strongest(site, precoders, combiners)


def _beam_sweep(scenario: PhaseRetrieval, site: Site) -> Beams:
    """Every pair of as many beams on each side as the budget allows."""
    rx_offsets, tx_offsets = site.calibration
    per_side = int(scenario.probes**0.5)
    rx_beams, _ = sweep_beams(scenario.rx, per_side, rx_offsets)
    tx_beams, _ = sweep_beams(scenario.tx, per_side, tx_offsets)
    precoders = tx_beams.repeat(1, rx_beams.shape[1], 1)
    combiners = rx_beams.repeat_interleave(tx_beams.shape[1], 1)
    return _strongest(site, precoders, combiners)


def _perfect_phase(scenario: PhaseRetrieval, site: Site, *, paths: int = 12) -> Tensor:
    samples = site.samples(site.precoders, site.combiners)
    problem, scale = checked_problem(site.precoders, site.combiners, samples.abs(), scenario.rx, scenario.tx, site.seed)
    estimate = pursue(problem, with_magnitudes(samples, problem.magnitudes), paths)
    return scaled(estimate, scale[:, None]).view_as(site.channel)


def _oracle(scenario: PhaseRetrieval, site: Site) -> Tensor:
    return site.channel


# The methods that need more than the magnitudes of the random probes.
SPECIAL_METHODS: MethodTable[Callable[..., Recovered]] = MethodTable(
    "phase retrieval",
    {
        "multi_resolution": _multi_resolution,
        "sector_sweep": _sector_sweep,
        "beam_sweep": _beam_sweep,
        "perfect_phase": _perfect_phase,
        "oracle": _oracle,
    },
)


@dataclass(frozen=True)
class MovingChannel(PhaseRetrieval):
    """Follow a moving channel from the magnitudes of new random probes in each interval.

    Attributes:
        probes: The probes in each interval.
        intervals: The number of intervals.
        jump: The interval, counted from 1, at which the channel is replaced by another. None means never.
        correlation: That of a path's gain from one interval to the next.
        transition: The probability that a path moves to a neighbouring pair of beams between two intervals.

    It also has all the fields of ``PhaseRetrieval``, of which ``spectrum`` does nothing here.

    Metrics:
        nmse, nmse_by_interval: The NMSE up to a phase, in the last interval and in each.
        reading_error: The relative error of the magnitudes that each estimate predicts for the next probes.
        confidence: The tracker's own, from 0 to 1.
        agreement: The confidence of the estimate before, on the interval's new probes.
        trusted: Whether the tracker trusts its estimate.

    Methods:
        2ace: Moves a trusted estimate a little to fit the new probes, and otherwise starts afresh.
        auto: Estimates afresh in each interval. So does any other method of ``recover_channel``, if it is named.

    Each runs in a ``kmtorch.wireless.ChannelTracker``, and takes its options ``window`` and ``threshold``. A user's
    method is a class of that kind.

    Example:
        >>> import kmtorch
        >>> from kmtorch.campaigns import MovingChannel
        >>> scenario = MovingChannel(n_tx=2, n_rx=2, probes=48, intervals=2, jump=None)
        >>> results = kmtorch.simulate(scenario, ["sparse"], trials=2)
        >>> [name for name in results.values(0, "sparse") if name.startswith("nmse")]
        ['nmse', 'nmse_by_interval[1]', 'nmse_by_interval[2]']
    """

    metrics: ClassVar = {
        "nmse": Metric("NMSE up to a phase, last interval (dB)", decibels=True),
        "nmse_by_interval": Metric("NMSE up to a phase (dB)", decibels=True, axis="Interval"),
        "reading_error": Metric("Error of the magnitudes on new probes (dB)", decibels=True, axis="Interval"),
        "confidence": Metric("Confidence", axis="Interval"),
        "agreement": Metric("Confidence of the last estimate on new probes", axis="Interval"),
        "trusted": Metric("Share of estimates that are trusted", axis="Interval"),
    }
    methods: ClassVar = ("2ace", "auto")

    probes: int = 128
    intervals: int = 12
    jump: int | None = 7
    correlation: float = 0.999
    transition: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_motion("intervals", self.intervals, self.correlation, self.transition)
        if self.jump is not None:
            check_integer("jump", self.jump, 1)

    # The case and the output are lists of the base class's, one for each interval.

    def _elsewhere(self, streams: Streams) -> Streams:
        """The streams after the jump. A file's link goes by the trial's index, so that moves on by half the links."""
        stored = stored_channels(self, self.rx.size, self.tx.size)
        shift = stored.links // 2 if isinstance(stored, Stack) else 0
        return Streams(streams.seed, streams.ids + shift, streams.dtype).branch("jump")

    def draw(self, streams: Streams) -> list[Site]:  # type: ignore[override]
        """A site for each interval, and one more, whose probes only test the last estimate."""
        channels = self.channels(streams, self.intervals, self.correlation, self.transition)
        if self.jump is not None:
            after = self.channels(self._elsewhere(streams), self.intervals, self.correlation, self.transition)
            channels = [*channels[: self.jump - 1], *after][: self.intervals]
        channels.append(channels[-1])
        return [self._site(streams, channel, f"probes {index}") for index, channel in enumerate(channels)]

    def run(self, case: list[Site], method: Method) -> list[Any]:  # type: ignore[override]
        """Build the method's tracker, and give it each interval in turn."""
        if isinstance(method.target, PerTrial):
            return _tracked_one_by_one(case[:-1], method.target, method.options)
        if not callable(method.target):
            # Whichever estimator it names, a method takes the tracker's options.
            trackers = MethodTable("phase retrieval", dict.fromkeys(METHODS, ChannelTracker))
            trackers.find(method.target, method.options)
        build = method.bound(ChannelTracker, rx_shape=self.rx, tx_shape=self.tx, seed=case[0].seed)
        tracker = build()
        return [tracker.update(site.precoders, site.combiners, site.magnitudes()) for site in case[:-1]]

    def score(self, case: list[Site], output: list[RecoveryResult]) -> dict[str, Tensor]:  # type: ignore[override]
        """The NMSE (B,) of the last interval, and the series (B, intervals)."""
        intervals = zip(case, case[1:], output, strict=False)
        by_interval = [_interval_scores(site, following, result) for site, following, result in intervals]
        series = {name: torch.stack([scores[name] for scores in by_interval], 1) for name in by_interval[0]}
        return {"nmse": series["nmse_by_interval"][:, -1], **series}


def _tracked_one_by_one(sites: list[Site], method: PerTrial, options: Mapping[str, Any]) -> list[Tensor]:
    """The estimates (B, Nr, Nt) in each interval. A class keeps its state from one to the next."""
    probes = [_probes_of(site) for site in sites]

    def track(member: int) -> list[Any]:
        estimator, keywords = method, options
        if isinstance(method.function, type):
            estimator, keywords = PerTrial(method.call({}, {}, options).update), {}
        own = [each | {"magnitudes": each["magnitudes"][member]} for each in probes]
        return [copy.copy(estimator.call(each, {}, keywords)) for each in own]  # It may update its array in place.

    by_interval = zip(*method.each(len(sites[0].channel), track), strict=True)
    return [stacked(found, "the channel (Nr, Nt)", sites[0].channel) for found in by_interval]


def _interval_scores(site: Site, following: Site, result: RecoveryResult | Tensor) -> dict[str, Tensor]:
    """The readings are those that the ``following`` interval's probes would give on this interval's channel."""
    estimate = answer(result, "channel", site.channel)
    predicted = _received(estimate, following.precoders, following.combiners).abs()
    true = _received(site.channel, following.precoders, following.combiners).abs()
    scores = {"nmse_by_interval": _nmse(estimate, site.channel), "reading_error": _relative_error(predicted, true)}
    if hasattr(result, "confidence"):
        scores["confidence"] = result.confidence
    details = getattr(result, "details", {})
    return scores | {name: details[name] for name in ("agreement", "trusted") if name in details}
