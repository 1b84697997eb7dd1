"""Multicast beamforming on Rayleigh channels, or on the user's own."""

import warnings
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from kmtorch.campaigns.one_trial import PerTrial, stacked
from kmtorch.campaigns.scenario import Method, Metric, Origin, Scenario, answer
from kmtorch.campaigns.scenarios.mimo import (
    check_decibels,
    described_array,
    draws_of,
    noise_variance,
    origin_of,
    signatures_of,
    stored_channels,
)
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.files.channel_files import Stack, Traces
from kmtorch.wireless.multicast import MAX_RECEIVERS, MulticastResult, design_beamformer

# A beam that gives some user nothing has a large gap to the bound, and not an infinite one, which would fail the trial.
_LEAST_SNR = 1e-10
_PATHS = 4


@dataclass
class Group:
    """B groups of receivers.

    Attributes:
        channels: The users' channels (B, K, N).
        protected: The protected receivers' channels (B, P, N).
        seed: For the random choices of a built-in method.
        bound: The relaxation's bound (B,) on the minimum SNR. It is found once, since all methods share it.
    """

    channels: Tensor
    protected: Tensor
    seed: int
    bound: Tensor | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Multicast(Scenario[Group, MulticastResult | Tensor]):
    """Find one beam w of at most unit power that maximises min_k |h_k^H w|^2 over K users, in noise of unit power.

    Attributes:
        antennas: The transmit antennas, N; or an array, as ``Mimo`` takes it. Users of one that is not uniform each
            have four paths.
        users: The users, K. Their channels are Rayleigh, unless there is a ``channel_file``.
        error: The bound on every channel's error, as a share of the typical channel's norm.
        protected: The number of other receivers, with Rayleigh channels, that the beam must spare.
        interference_db: The most power that each of those may get.
        bound: Also report the gap to the semidefinite relaxation.
        channel_file: The users' channels, as matrices (K, N) in a .npy, .npz or .mat file, or as rays.
        channel_axes: What that file's axes are, such as ``"drop_rx_tx"``. The K users are ``rx``.
        channel_variable: The name of the channels in that file, if it holds several arrays that could be.
        carrier: In Hz, for a ray trace (by default 60 GHz) and for Sionna's ``Paths.a``.
        pool: Each trial draws K distinct users from all in that file. DeepMIMO's rays are always a pool.
        path_loss: Keep the file's differences in power. The median user of a pool, or the median matrix, gets unit
            power. Without it, every user of a pool, or every matrix, does.

    Metrics:
        min_snr: The weakest user's SNR, under the worst error.
        gap_db: How far that is below the relaxation's bound. It needs ``bound``, and no error or protected receiver.
        power: With protected receivers, the power that the beam uses.

    Methods:
        auto: ``smoothed``, finished by ``lpa_sd``.
        lpa_sd: The poster's descent, whose directions come from linear programs.
        subgradient: Steps towards the worst user.
        sla: Successive linear approximation.
        sdr: Semidefinite relaxation with randomisation.
        smoothed, sla_mp, sla_ladmm: Ascent on a soft minimum, and ``sla`` by mirror-prox or by linearised ADMM. They
            run only if they are named.

    ``kmtorch.wireless.design_beamformer`` has their options, and a user's method is called as it is.

    Example:
        >>> import kmtorch
        >>> from kmtorch.campaigns import Multicast
        >>> results = kmtorch.simulate(Multicast(antennas=4, users=2), ["sdr"], trials=4)
        >>> results.mean("sdr", "gap_db") < 0.5
        True
    """

    metrics: ClassVar = {
        "min_snr": Metric("Minimum SNR (linear)"),
        "gap_db": Metric("Gap to the relaxation's bound (dB)"),
        "power": Metric("Power used"),
    }
    methods: ClassVar = ("auto", "lpa_sd", "subgradient", "sla", "sdr")
    file_fields: ClassVar = ("channel_file",)

    antennas: int | str | Array = 25
    users: int = 100
    error: float = 0.0
    protected: int = 0
    interference_db: float = -10.0
    bound: bool = True
    channel_file: str | None = None
    channel_axes: str | None = None
    _: KW_ONLY
    channel_variable: str | None = None
    carrier: float | None = None
    pool: bool = False
    path_loss: bool = False

    def __post_init__(self) -> None:
        _ = self._array  # Building it checks it.
        check_integer("users", self.users, 1, MAX_RECEIVERS)
        check_integer("protected", self.protected, 0, MAX_RECEIVERS)
        check_number("error", self.error, 0, 1)
        check_decibels("interference_db", self.interference_db)
        if (self.pool or self.path_loss) and self.channel_file is None:
            raise InputError("pool and path_loss need a channel_file.")

    @property
    def limit(self) -> float:
        """``interference_db`` as a power."""
        return 1 / noise_variance("interference_db", self.interference_db)

    @property
    def _error_bound(self) -> float:
        return self.error * self._array.size**0.5

    @property
    def _array(self) -> Array:
        return described_array("antennas", self.antennas)

    def _receivers(self, streams: Streams, count: int) -> Tensor:
        """Random channels (B, count, N)."""
        if self._array.uniform:
            return streams.complex_normal(count, self._array.size)
        responses = self._array.response(streams.uniform(count, _PATHS, 1))
        return (streams.complex_normal(count, _PATHS, 1) * responses).sum(2) / _PATHS**0.5

    def fingerprints(self) -> dict[str, str]:
        """The array, if it is not uniform."""
        return {} if self._array.uniform else {"array": repr(self._array)}

    def _stored(self) -> Stack | Traces | None:
        return stored_channels(self, None if self.pool else self.users, self._array.size)

    def _is_pool(self, stored: Stack | Traces) -> bool:
        return self.pool or (isinstance(stored, Traces) and not stored.turned)

    def origin(self) -> Origin | None:
        """What was found in the ``channel_file``."""
        stored = self._stored()
        if isinstance(stored, Stack) and (blocked := int(stored.matrices.eq(0).all(2).sum())):
            warnings.warn(
                f"{self.channel_file}: {blocked} user(s) have a channel of zeros, and are left out of their groups.",
                stacklevel=1,
            )
        return origin_of(stored, self.channel_file)

    def groups(self, streams: Streams) -> Tensor | None:
        """Each trial's matrix or snapshot in the ``channel_file``. Draws from a pool are independent."""
        stored = self._stored()
        return None if stored is None or self._is_pool(stored) else stored.groups(streams)

    def links(self) -> int | None:
        """The matrices of the ``channel_file``, or the users of a pool."""
        stored = self._stored()
        return None if stored is None else stored.separate_links

    def signatures(self) -> set[bytes]:
        """Of the channels in the ``channel_file``."""
        return signatures_of(self._stored())

    def draws(self) -> int:
        """Of the links, with their subcarriers and time steps."""
        return draws_of(self._stored())

    def loss(self, case: Group, output: MulticastResult | Tensor) -> Tensor:
        """The minimum SNR (B,), negated."""
        return -replace(self, bound=False).score(case, output)["min_snr"]

    def draw(self, streams: Streams) -> Group:
        """A group for each stream."""
        stored = self._stored()
        channels = self._receivers(streams, self.users) if stored is None else self._from_file(stored, streams)
        protected = self._receivers(streams, self.protected)
        return Group(channels, protected, streams.seed)

    def _from_file(self, stored: Stack | Traces, streams: Streams) -> Tensor:
        if self._is_pool(stored):
            if stored.links < self.users:
                pool = self.channel_file if self.part is None else f"one side of the split of {self.channel_file}"
                raise InputError(f"{pool} has {stored.links} users, too few for groups of {self.users}.")
            return stored.users(_distinct(streams, stored.links, self.users), streams, self._array, self.path_loss)
        if self.path_loss:
            if isinstance(stored, Traces):
                raise InputError("with a file of rays, path_loss needs pool.")
            stored = stored.with_path_loss
        return _without_blocked(stored.draw(streams, Array((self.users,)), self._array, 1)[0])

    def run(self, case: Group, method: Method) -> MulticastResult | Tensor:
        """Give the method the channels, and only those of the constraints that apply."""
        constraints: dict[str, Any] = {}
        if self.error:
            constraints["error_bound"] = self._error_bound
        if self.protected:
            constraints["protected"] = case.protected
            constraints["interference_limit"] = self.limit
            constraints["protected_error_bound"] = self._error_bound
        if isinstance(method.target, PerTrial):
            batched = {"channels": case.channels, "protected": case.protected}
            beams = method.target.on_rows(batched, {"channels": case.channels}, method.options, **constraints)
            return stacked(beams, "the beam (N,)", case.channels[:, 0])
        design = method.bound(design_beamformer, seed=case.seed)
        return design(case.channels, **constraints)

    def score(self, case: Group, output: MulticastResult | Tensor) -> dict[str, Tensor]:
        """The beam is judged here, and first turned down if it breaks a limit."""
        beam = answer(output, "beamformer", case.channels[:, 0])
        norm = energy(beam, 1).sqrt()
        margin = self._error_bound * norm  # The most that an error adds to an amplitude, or takes from it.
        load = norm
        if self.protected:
            leakage = _amplitudes(case.protected, beam).amax((1, 2)) + margin
            load = load.maximum(leakage / self.limit**0.5)
        excess = load.clamp_min(1)
        weakest = (_amplitudes(case.channels, beam).amin((1, 2)) - margin).clamp_min(0)
        min_snr = (weakest / excess).square()
        scores = {"min_snr": min_snr}
        if self.protected:
            scores["power"] = (norm / excess).square()
        elif self.bound and not self.error:
            scores["gap_db"] = 10 * (_upper_bound(case) / min_snr.clamp_min(_LEAST_SNR)).log10()
        return scores


def _distinct(streams: Streams, size: int, count: int) -> Tensor:
    """``count`` distinct numbers (B, count) below ``size``, by Floyd's sampling, whose cost is free of the size."""
    chosen = torch.full((len(streams), count), -1, device="cpu")
    for place, top in enumerate(range(size - count, size)):
        drawn = streams.integers(top + 1, 1).cpu()
        chosen[:, place] = torch.where((chosen == drawn).any(1), top, drawn[:, 0])
    return chosen


def _without_blocked(channels: Tensor) -> Tensor:
    """A user with no channel gives way to a copy of the strongest, which changes no minimum over the others."""
    powers = energy(channels, 2)[..., None]
    strongest = channels.take_along_dim(powers.argmax(1, keepdim=True), 1)
    return torch.where(powers == 0, strongest, channels)


def _amplitudes(channels: Tensor, beam: Tensor) -> Tensor:
    """|h^H w| at each receiver: (B, receivers, 1)."""
    return (channels.conj() @ beam[..., None]).abs()


def _upper_bound(group: Group) -> Tensor:
    if group.bound is None:
        relaxed = design_beamformer(group.channels, "sdr", draws=1)
        group.bound = cast(Tensor, relaxed.upper_bound)  # The method sdr always gives one.
    return group.bound
