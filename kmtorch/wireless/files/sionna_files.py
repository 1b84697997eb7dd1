"""The path gains ``a`` and delays ``tau`` that Sionna exports.

``a`` has the axes (batch,) receivers, their antennas, transmitters, their antennas, paths (, time steps). The ray
tracer's ``Paths.a`` has five, and lacks the phase exp(-2 pi i f tau) of the carrier. Its ``Paths.cir`` has six and
that phase. Up to Sionna 0.19 both had seven, with a batch of one. The link-level models have seven, and need no phase.
By default the ray tracer gives a real and an imaginary array, which NumPy stacks on a first axis.
"""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.io.array_files import ArrayFile
from kmtorch.wireless.files.channel_axes import LINK, PATH, RX, TIME, TX, Axes, Layout, antenna_axes, named_axes

_ROLES = {
    5: (LINK, RX, LINK, TX, PATH),
    6: (LINK, RX, LINK, TX, PATH, TIME),
    7: (LINK, LINK, RX, LINK, TX, PATH, TIME),
}
_CARRIERS = ("carrier", "carrier_frequency", "frequency", "fc")


def is_sionna(file: ArrayFile) -> bool:
    gains = file.variables.get("a")
    if gains is None:
        return False
    axes = _joined(gains).ndim
    return axes in _ROLES and (axes > 5 or file.find("tau") is not None)


def _joined(gains: NDArray[Any]) -> NDArray[Any]:
    is_pair = gains.dtype.kind != "c" and gains.ndim > 5 and len(gains) == 2
    return gains[0] + 1j * gains[1] if is_pair else gains


def sionna(
    file: ArrayFile, n_rx: int | None, n_tx: int, stated: tuple[Any, ...] | None, carrier: float | None, wideband: bool
) -> Layout:
    """The gains with the carrier's phase. Only a ``wideband`` layout needs delays."""
    gains, form = _baseband_gains(file, carrier)
    usual = _ROLES[gains.ndim]
    delays = _delays(file, gains, usual.index(PATH)) if wideband else None
    return Layout(gains, _axes(gains.shape, usual, n_rx, n_tx, stated), form, delays)


def _axes(
    shape: tuple[int, ...], usual: tuple[str, ...], n_rx: int | None, n_tx: int, stated: tuple[Any, ...] | None
) -> Axes:
    """The ``usual`` roles, unless others are stated or the sizes need others, as when many receivers are one side."""
    if stated and isinstance(stated[0], str):
        return named_axes(shape, n_rx, n_tx, stated)
    if not stated and shape[usual.index(TX)] == n_tx and n_rx in (None, shape[usual.index(RX)]):
        return Axes(usual)
    paths = usual.index(PATH)
    roles = [LINK] * paths + list(usual[paths:])
    rx, tx = antenna_axes(shape[:paths], n_rx or 1, n_tx, stated, first=0)
    roles[rx], roles[tx] = RX, TX
    warning = f"The antennas are guessed to be on the axes {rx} and {tx}. Confirm that with channel_axes={rx}_{tx}."
    return Axes(tuple(roles)) if stated else Axes(tuple(roles), True, warning)


def _baseband_gains(file: ArrayFile, carrier: float | None) -> tuple[NDArray[Any], str]:
    """The gains, and which form they were taken to have. A ``carrier`` of 0 says that they have its phase."""
    gains = _joined(file.get("a"))
    as_they_are = gains, "Sionna's impulse response, which has the carrier's phase"
    passband = gains.ndim == 5
    if carrier is None and passband and (stated := file.optional(*_CARRIERS)) is not None and stated.size == 1:
        carrier = float(stated.real.item())
    if carrier is None and gains.ndim == 7 and len(gains) == 1 and gains.shape[5] > 1:
        warnings.warn(
            f"{file.name}: a is taken to have the carrier's phase. If it is Paths.a of Sionna 0.19, which lacks it, "
            "set carrier, in Hz. If it came from Paths.cir or a link-level model, set carrier=0.",
            stacklevel=1,
        )
    if carrier == 0 or (carrier is None and not passband):
        return as_they_are

    delays = _delays(file, gains, _ROLES[gains.ndim].index(PATH))
    if carrier is None:
        missing = "Sionna's Paths.a lacks the carrier's phase. Set carrier, in Hz, or save the output of Paths.cir."
        if delays.shape[1] > 1 or delays.shape[3] > 1:
            raise InputError(f"{missing} Without a synthetic array, the arrays' own phases are missing too.")
        warnings.warn(f"{file.name}: {missing} The paths are summed without it.", stacklevel=1)
        return gains, "Sionna's Paths.a, without the carrier's phase"
    check_number("carrier, in Hz,", carrier, 1e6, 1e13)
    if gains.ndim == 6 and (delays == 0).any():
        message = f"{file.name}: the delays start at 0, so the gains have the carrier's phase, and carrier is not used."
        warnings.warn(message, stacklevel=1)
        return as_they_are
    if gains.ndim == 7 and len(gains) > 1:
        message = f"{file.name}: a gets the carrier's phase. If it came from a link-level model, leave out carrier."
        warnings.warn(message, stacklevel=1)
    phases = np.exp(-2j * np.pi * carrier * delays.clip(min=0))
    return gains * phases, f"Sionna's Paths.a, with the phase of a carrier of {carrier / 1e9:g} GHz"


def _delays(file: ArrayFile, gains: NDArray[Any], path_axis: int) -> NDArray[np.float64]:
    """``tau``, with axes that broadcast to the gains. A path that does not exist has a negative delay."""
    delays = file.get("tau").real.astype(float)
    if delays.ndim == path_axis - 1:  # It is the same for all antennas.
        delays = np.expand_dims(delays, (path_axis - 3, path_axis - 1))
    wanted = gains.shape[: path_axis + 1]
    if delays.ndim != len(wanted) or any(
        ours not in (1, size) for ours, size in zip(delays.shape, wanted, strict=True)
    ):
        raise InputError(f"tau has shape {file.get('tau').shape}, which does not fit the shape {gains.shape} of a.")
    return delays.reshape(delays.shape + (1,) * (gains.ndim - delays.ndim))
