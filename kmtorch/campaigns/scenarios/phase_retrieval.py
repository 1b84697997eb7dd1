"""Channel recovery from signal strengths, for a still channel and for a moving one."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from kmtorch.campaigns.scenario import Method, Metric, answer
from kmtorch.campaigns.scenarios.mimo import Mimo, check_motion, noise_variance
from kmtorch.core.checks import check_integer
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, scaled
from kmtorch.released.retired import check_options
from kmtorch.solvers.dense import eigh
from kmtorch.wireless.angles import angle_error, music_profile, peak_angles
from kmtorch.wireless.beams import beam_gain, svd_beams
from kmtorch.wireless.phase_retrieval import recover_channel
from kmtorch.wireless.phase_retrieval.probes import aligned, with_magnitudes
from kmtorch.wireless.phase_retrieval.readings import MAX_PROBES, checked_problem
from kmtorch.wireless.phase_retrieval.resolution import random_beams, recover_at_resolution, sweep_beams, wide_beam
from kmtorch.wireless.phase_retrieval.tracker import ChannelTracker
from kmtorch.wireless.phase_retrieval.two_step import pursue


@dataclass(frozen=True)
class Site:
    """A ``channel``, its elements' phase offsets as ``calibration``, and the ``noise`` (B, M) of each probe in turn."""

    channel: Tensor
    calibration: tuple[Tensor, Tensor]
    precoders: Tensor
    combiners: Tensor
    noise: Tensor
    seed: int

    def samples(self, precoders: Tensor, combiners: Tensor, first: int = 0) -> Tensor:
        clean = ((combiners.conj() @ self.channel) * precoders).sum(2)
        return clean + self.noise[:, first : first + clean.shape[1]]


def _nmse(estimate: Tensor, channel: Tensor) -> Tensor:
    return energy(aligned(estimate, channel) - channel, 1, 2) / energy(channel, 1, 2)


@dataclass(frozen=True)
class PhaseRetrieval(Mimo):
    """Random 2-bit probes, the same for all trials. A user's method is called as ``recover_channel`` is.

    Beside the estimators, these methods choose their own probes, and know the hardware's phase offsets:
    ``multi_resolution``, ``sector_sweep`` and ``beam_sweep``. ``perfect_phase`` is told the samples' phases, and
    ``oracle`` the channel. With ``spectrum``, the estimate's spectral profile is reported too.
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
        check_integer("probes", self.probes, 8, MAX_PROBES)
        noise_variance("snr_db", self.snr_db)

    def _site(self, streams: Streams, channel: Tensor, name: str) -> Site:
        shared = Streams(streams.seed, torch.zeros_like(streams.ids[:1]), streams.dtype).branch(name)
        f, w = (random_beams(shared, self.probes, size)[0] for size in (self.n_tx, self.n_rx))
        noise = streams.branch(name).complex_normal(self.probes) * noise_variance("snr_db", self.snr_db) ** 0.5
        rx, tx = self.errors(streams)
        return Site(channel, (rx.sgn(), tx.sgn()), f, w, noise, streams.seed)

    def draw(self, streams: Streams) -> Any:
        return self._site(streams, self.channels(streams)[0], "probes")

    def run(self, case: Any, method: Method) -> Any:
        special: dict[str, Any] = {
            "multi_resolution": self._grouped,
            "sector_sweep": self._sector_sweep,
            "beam_sweep": self._beam_sweep,
        }
        special |= {"perfect_phase": self._perfect_phase, "oracle": lambda site: site.channel}
        if isinstance(method.target, str) and method.target in special:
            check_options(method.target, special[method.target], method.options)
            return special[method.target](case, **method.options)
        estimator = method.bound(recover_channel, rx_shape=self.rx, tx_shape=self.tx, seed=case.seed)
        return estimator(case.precoders, case.combiners, case.samples(case.precoders, case.combiners).abs())

    def _grouped(self, site: Site, *, estimator: str = "2ace", group: int | None = None) -> Any:
        used = 0

        def measure(precoders: Tensor, combiners: Tensor) -> Tensor:
            nonlocal used
            used += precoders.shape[1]
            return site.samples(precoders, combiners, used - precoders.shape[1]).abs()

        return recover_at_resolution(
            measure, self.probes, self.rx, self.tx, site.calibration, estimator, group=group, seed=site.seed
        )

    def _strongest(self, site: Site, precoders: Tensor, combiners: Tensor) -> tuple[Tensor, ...]:
        best = site.samples(precoders, combiners).abs().argmax(1)[:, None, None]
        return tuple(side.take_along_dim(best, 1)[:, 0] for side in (precoders, combiners))

    def _sector_sweep(self, site: Site) -> Any:
        """Up to 64 transmit beams, heard by one wide receive beam."""
        beams = sweep_beams(self.tx, min(64, self.probes), site.calibration[1])[0]
        return self._strongest(site, beams, wide_beam(self.rx, site.calibration[0]).expand(-1, beams.shape[1], -1))

    def _beam_sweep(self, site: Site) -> Any:
        """Every pair of as many beams on each side as the budget allows."""
        w, f = (
            sweep_beams(side, int(self.probes**0.5), c)[0]
            for side, c in zip((self.rx, self.tx), site.calibration, strict=True)
        )
        return self._strongest(site, f.repeat(1, w.shape[1], 1), w.repeat_interleave(f.shape[1], 1))

    def _perfect_phase(self, site: Site, *, paths: int = 12) -> Tensor:
        samples = site.samples(site.precoders, site.combiners)
        problem, scale = checked_problem(site.precoders, site.combiners, samples.abs(), self.rx, self.tx, site.seed)
        return scaled(pursue(problem, with_magnitudes(samples, problem.magnitudes), paths), scale[:, None]).view_as(
            site.channel
        )

    def score(self, case: Any, output: Any) -> dict[str, Tensor]:
        H = case.channel
        estimate = H if isinstance(output, tuple) or output is H else answer(output, "channel", H)
        gain = beam_gain(H, *(output if isinstance(output, tuple) else svd_beams(estimate)))
        scores = {"gain_db": 10 * gain.clamp_min(1e-10).log10()}
        if self.spectrum and not isinstance(output, tuple):
            running = eigh(estimate @ estimate.mH)[0].flip(1).cumsum(1)
            scores["spectrum"] = running / running[:, -1:]
        if estimate is H:
            return scores
        scores |= {"nmse": _nmse(estimate, H)} | (
            {"confidence": output.confidence} if hasattr(output, "confidence") else {}
        )
        if self.array == "linear":
            # Both profiles are taken after the hardware's offsets are removed.
            found, true = (music_profile(matrix * case.calibration[1][:, None]) for matrix in (estimate, H))
            scores["music_error"] = (found - true).square().sum(1) / true.square().sum(1)
            scores["angle_error"] = angle_error(peak_angles(found), peak_angles(true))
        return scores


@dataclass(frozen=True)
class MovingChannel(PhaseRetrieval):
    """``probes`` in each of ``intervals`` intervals. At the interval ``jump``, the channel is replaced by another.

    A method is the one with which a ``ChannelTracker`` starts, or the user's own class of that kind.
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
        check_integer("jump", 1 if self.jump is None else self.jump, 1)

    def draw(self, streams: Streams) -> Any:
        first = self.intervals + 1 if self.jump is None else self.jump
        before, after = (
            self.channels(s, self.intervals, self.correlation, self.transition)
            for s in (streams, streams.branch("jump"))
        )
        channels = [*before[: first - 1], *after][: self.intervals]
        return [self._site(streams, channel, f"probes {k}") for k, channel in enumerate([*channels, channels[-1]])]

    def run(self, case: Any, method: Method) -> Any:
        if not callable(method.target):
            check_options(method.target, ChannelTracker, method.options)
        tracker = method.bound(ChannelTracker, rx_shape=self.rx, tx_shape=self.tx, seed=case[0].seed)()
        return [tracker.update(s.precoders, s.combiners, s.samples(s.precoders, s.combiners).abs()) for s in case[:-1]]

    def score(self, case: Any, output: Any) -> dict[str, Tensor]:
        rows = []
        for site, following, result in zip(case, case[1:], output, strict=False):
            found, true = (
                ((following.combiners.conj() @ H) * following.precoders).sum(2).abs()
                for H in (result.channel, site.channel)
            )
            error = (found - true).square().sum(1) / true.square().sum(1)
            rows.append(
                (
                    _nmse(result.channel, site.channel),
                    error,
                    result.confidence,
                    *map(result.details.get, ("agreement", "trusted")),
                )
            )
        series = [torch.stack(column, 1) for column in zip(*rows, strict=True)]
        return dict(zip(self.metrics, [series[0][:, -1], *series], strict=True))
