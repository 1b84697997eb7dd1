"""Channel estimation from complex pilots through random beams, on one subcarrier or many."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from kmtorch.campaigns.one_trial import PerTrial, stacked
from kmtorch.campaigns.scenario import Method, Metric, Origin, answer
from kmtorch.campaigns.scenarios.mimo import Mimo, check_decibels, draws_of, noise_variance, stored_channels
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy
from kmtorch.wireless.channels import MODELS, Paths
from kmtorch.wireless.files.channel_files import Stack, Traces
from kmtorch.wireless.phase_retrieval.resolution import random_beams
from kmtorch.wireless.pilots import MAX_PILOTS, MAX_SUBCARRIERS, estimate_from_pilots


class Sounded(NamedTuple):
    """The ``channel`` (B, Nr, Nt, K), and its noisy ``samples`` (B, M, K) through beams that all trials share."""

    channel: Tensor
    precoders: Tensor
    combiners: Tensor
    samples: Tensor


@dataclass(frozen=True)
class Pilots(Mimo[Sounded, Any]):
    """Estimate H on each subcarrier from the complex samples w^H H f + noise of M pairs of random 2-bit beams.

    Attributes:
        pilots: The pairs of beams, M.
        subcarriers: Their number K. A ``channel_file`` must have as many, or paths with delays, or K must be 1.
        bandwidth: In Hz, over which the subcarriers are spread.
        delay_spread: In seconds. It scales the delays of a CDL model. Other paths get exponential delays of this mean.
        snr_db: The signal-to-noise ratio of one pair of antennas.
        squint: Each path's direction moves with the frequency, as on arrays that are spaced for the ``carrier``. It
            needs a model of paths or a file of rays. The built-in methods are told the band.

    The base class ``Mimo`` describes the fields that set the arrays and the channel.

    Metrics:
        nmse: The energy of the estimate's error over that of H.

    Methods:
        auto, somp, lmmse, least_squares: Those of ``kmtorch.wireless.estimate_from_pilots``.
        nomp: Newtonised OMP. It runs only if it is named.
        mixture, sample_lmmse, learned_auto: With ``training``, a learned prior alone, its single Gaussian, and ``auto``
            with that prior.

    A user's method gets the precoders, the combiners, the samples (B, M, K) and the noise variance, and returns the
    estimate (B, Nr, Nt, K).

    Example:
        >>> import kmtorch
        >>> from kmtorch.campaigns import Pilots
        >>> results = kmtorch.simulate(Pilots(n_tx=4, n_rx=4, pilots=12, subcarriers=8), ["auto", "lmmse"], trials=8)
        >>> results.mean("auto", "nmse") < results.mean("lmmse", "nmse")
        True
    """

    metrics: ClassVar = {"nmse": Metric("NMSE (dB)", decibels=True)}
    methods: ClassVar = ("auto", "somp", "lmmse", "least_squares")

    channel: str = "cdl_c"
    pilots: int = 96
    subcarriers: int = 32
    bandwidth: float = 100e6
    delay_spread: float = 30e-9
    snr_db: float = 10.0
    _: KW_ONLY
    squint: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("pilots", self.pilots, 1, MAX_PILOTS)
        check_integer("subcarriers", self.subcarriers, 1, MAX_SUBCARRIERS)
        check_number("bandwidth", self.bandwidth, 0, 1e12)
        check_number("delay_spread", self.delay_spread, 0, 1e-3)
        check_decibels("snr_db", self.snr_db)
        if self.squint:
            if self.carrier is None or not (self.rx.uniform and self.tx.uniform):
                raise InputError("squint needs carrier, in Hz, and arrays that are lines or planes.")
            check_number("carrier, in Hz,", self.carrier, self.bandwidth, 1e13, positive=True)

    @property
    def _frequencies(self) -> tuple[float, ...]:
        """The subcarriers' distances from the carrier, in Hz."""
        return tuple(self.bandwidth * (k - self.subcarriers // 2) / self.subcarriers for k in range(self.subcarriers))

    def stored(self) -> Stack | Traces | None:
        """What is in the ``channel_file``, with any paths summed on the subcarriers."""
        return stored_channels(self, self.rx.size, self.tx.size, self._frequencies)

    def origin(self) -> Origin | None:
        """What was found in the ``channel_file``."""
        stored = self.stored()
        if isinstance(stored, Stack) and stored.span > self.subcarriers:
            warnings.warn(
                f"{self.channel_file} has {stored.span} subcarriers, and only the first {self.subcarriers} are used. "
                f"Set subcarriers={stored.span} for all.",
                stacklevel=1,
            )
        return super().origin()

    def draws(self) -> int:
        """Of the links, with their time steps."""
        return draws_of(self.stored(), wideband=True)

    def wideband(self, streams: Streams) -> Tensor:
        """H (B, Nr, Nt, K), without the elements' errors."""
        stored, carrier = self.stored(), self.carrier if self.squint else None
        if isinstance(stored, Traces):
            return stored.wideband(streams, self.rx, self.tx, self._frequencies, carrier)
        drawn = MODELS[self.channel](streams, self.rx, self.tx) if stored is None else stored
        if isinstance(drawn, Paths):
            delays = -streams.uniform(drawn.gains.shape[1]).log() if drawn.delays is None else drawn.delays
            frequencies = delays.new_tensor(self._frequencies)
            return drawn.wideband(self.rx, self.tx, delays * self.delay_spread, frequencies, carrier)
        if self.squint:
            raise InputError(f"squint needs the directions of paths, and {self.channel_file or self.channel} has none.")
        if isinstance(drawn, Tensor):
            return drawn[..., None].expand(-1, -1, -1, self.subcarriers)
        if len(drawn.band) < self.subcarriers:
            raise InputError(
                f"{self.channel_file} has {len(drawn.band)} subcarrier(s). Set subcarriers to that, name its axes, "
                "or save its paths' delays beside it."
            )
        return drawn.wideband(streams, self.subcarriers)

    def draw(self, streams: Streams) -> Sounded:
        """A channel for each stream, and its pilots."""
        rx_errors, tx_errors = self.errors(streams)
        channel = (
            self.wideband(streams.branch("channel")) * (rx_errors[:, :, None] * tx_errors.conj()[:, None])[..., None]
        )
        shared = Streams.shared(streams.seed, channel).branch("pilots")
        precoders = random_beams(shared, self.pilots, self.tx.size)[0]
        combiners = random_beams(shared, self.pilots, self.rx.size)[0]
        clean = (combiners.conj()[:, :, None] * precoders[:, None]).flatten(1) @ channel.flatten(1, 2)
        noise = streams.complex_normal(self.pilots, self.subcarriers) * noise_variance("snr_db", self.snr_db) ** 0.5
        in_use = channel.ne(0).any(2).any(1, keepdim=True)  # A null subcarrier is not sounded.
        return Sounded(channel, precoders, combiners, clean + noise * in_use)

    def run(self, case: Sounded, method: Method) -> Any:
        """Give the method the beams and the samples."""
        observed: dict[str, Any] = {name: getattr(case, name) for name in ("precoders", "combiners", "samples")}
        observed["noise_var"] = noise_variance("snr_db", self.snr_db)
        if isinstance(method.target, PerTrial):
            estimates = method.target.on_rows({"samples": case.samples}, observed, method.options)
            return stacked(estimates, "the channel (Nr, Nt, subcarriers)", case.channel)
        band = {"frequencies": self._frequencies, "carrier": self.carrier} if self.squint else {}
        return method.bound(estimate_from_pilots, rx_shape=self.rx, tx_shape=self.tx, **band)(*observed.values())

    def score(self, case: Sounded, output: Any) -> dict[str, Tensor]:
        """The NMSE (B,) over all subcarriers."""
        error = answer(output, "channel", case.channel) - case.channel
        return {"nmse": energy(error).sum((1, 2, 3)) / energy(case.channel).sum((1, 2, 3))}

    def loss(self, case: Sounded, output: Any) -> Tensor:
        """The NMSE (B,)."""
        return self.score(case, output)["nmse"]
