"""Multicast beamforming on Rayleigh channels, or on the user's own."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from kmtorch.campaigns.scenario import Method, Metric, Scenario, answer
from kmtorch.campaigns.scenarios.mimo import noise_variance, parse_axes, read_once
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.channel_files import read_channels
from kmtorch.wireless.inputs import MAX_ANTENNAS
from kmtorch.wireless.multicast import MAX_RECEIVERS, design_beamformer


@dataclass
class Group:
    """The users' and the protected receivers' channels. The bound is kept, since all methods share it."""

    channels: Tensor
    protected: Tensor
    seed: int
    bound: Tensor | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Multicast(Scenario):
    """Unit power and unit noise. A user's method is called as ``design_beamformer`` is.

    Attributes:
        error: The bound on every channel's error, as a share of the typical channel's norm.
        protected: The number of receivers that may get at most ``interference_db``.
        bound: Also report the gap to the semidefinite relaxation.
    """

    metrics: ClassVar = {
        "min_snr": Metric("Minimum SNR (linear)"),
        "gap_db": Metric("Gap to the relaxation's bound (dB)"),
        "power": Metric("Power used"),
    }
    methods: ClassVar = ("auto", "lpa_sd", "subgradient", "sla", "sdr")
    file_fields: ClassVar = ("channel_file",)

    antennas: int = 25
    users: int = 100
    error: float = 0.0
    protected: int = 0
    interference_db: float = -10.0
    bound: bool = True
    channel_file: str | None = None
    channel_axes: str | None = None

    def __post_init__(self) -> None:
        check_integer("antennas", self.antennas, 1, MAX_ANTENNAS)
        check_integer("users", self.users, 1, MAX_RECEIVERS)
        check_integer("protected", self.protected, 0, MAX_RECEIVERS)
        check_number("error", self.error, 0, 1)
        assert self.limit

    @property
    def limit(self) -> float:
        return 1 / noise_variance("interference_db", self.interference_db)

    def draw(self, streams: Streams) -> Group:
        if self.channel_file is None:
            channels = streams.complex_normal(self.users, self.antennas)
        else:
            source = read_once(
                read_channels, self.channel_file, self.users, self.antennas, axes=parse_axes(self.channel_axes)
            )
            channels = source.draw(streams, Array((self.users,)), Array((self.antennas,)), 1)[0]
        return Group(channels, streams.complex_normal(self.protected, self.antennas), streams.seed)

    def run(self, case: Group, method: Method) -> Any:
        error = self.error * self.antennas**0.5
        limits = {"protected": case.protected, "interference_limit": self.limit, "protected_error_bound": error}
        known = ({"error_bound": error} if error else {}) | (limits if self.protected else {})
        return method.bound(design_beamformer, seed=case.seed)(case.channels, **known)

    def score(self, case: Group, output: Any) -> dict[str, Tensor]:
        """The beam is judged here, and first turned down if it breaks a limit."""
        w, error = answer(output, "beamformer", case.channels[:, 0]), self.error * self.antennas**0.5
        norm, load = energy(w, 1).sqrt(), energy(w, 1).sqrt()
        if self.protected:
            load = load.maximum(
                ((case.protected.conj() @ w[..., None]).abs().amax((1, 2)) + error * norm) / self.limit**0.5
            )
        worst = ((case.channels.conj() @ w[..., None]).abs().amin((1, 2)) - error * norm).clamp_min(0)
        scores = {"min_snr": (worst / load.clamp_min(1)).square()}
        if self.bound and not (error or self.protected):
            if case.bound is None:
                case.bound = design_beamformer(case.channels, "sdr", draws=1).upper_bound
            assert case.bound is not None
            scores["gap_db"] = 10 * (case.bound / scores["min_snr"].clamp_min(1e-10)).log10()
        return scores | ({"power": (norm / load.clamp_min(1)).square()} if self.protected else {})
