"""The path gains ``a`` and delays ``tau`` that Sionna exports.

``a`` has the axes (batch,) receivers, their antennas, transmitters, their antennas, paths (, time steps). The ray
tracer's ``Paths.a`` has five, and lacks the phase exp(-2 pi i f tau) of the carrier. Its ``Paths.cir`` has six and
that phase. The link-level models have seven, and need none. By default the ray tracer gives a real and an imaginary
array, which NumPy stacks on a first axis.
"""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.io.array_files import ArrayFile
from kmtorch.wireless.files.channel_axes import LINK, PATH, RX, SUBCARRIER, TIME, TX, Axes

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


def baseband_gains(file: ArrayFile, carrier: float | None) -> tuple[NDArray[Any], Axes, str]:
    """The gains with the carrier's phase, their axes, and which form they were taken to have."""
    gains = _joined(file.get("a"))
    axes = Axes(_ROLES[gains.ndim])
    passband = gains.ndim == 5
    if carrier is None and passband and (stated := file.optional(*_CARRIERS)) is not None and stated.size == 1:
        carrier = float(stated.real.item())
    if carrier is None and not passband:
        return gains, axes, "Sionna's impulse response, which has the carrier's phase"

    delays = _delays(file, gains, axes.roles.index(PATH))
    if carrier is None:
        missing = "Sionna's Paths.a lacks the carrier's phase. Set carrier, in Hz, or save the output of Paths.cir."
        if delays.shape[1] > 1 or delays.shape[3] > 1:
            raise InputError(f"{missing} Without a synthetic array, the arrays' own phases are missing too.")
        warnings.warn(f"{file.name}: {missing} The paths are summed without it.", stacklevel=1)
        return gains, axes, "Sionna's Paths.a, without the carrier's phase"
    check_number("carrier, in Hz,", carrier, 1e6, 1e13)
    if not passband and (delays == 0).any():
        message = f"{file.name}: the delays start at 0, so the gains have the carrier's phase, and carrier is not used."
        warnings.warn(message, stacklevel=1)
        return gains, axes, "Sionna's impulse response, which has the carrier's phase"
    phases = np.exp(-2j * np.pi * carrier * delays.clip(min=0))
    return gains * phases, axes, f"Sionna's Paths.a, with the phase of a carrier of {carrier / 1e9:g} GHz"


def on_subcarriers(
    file: ArrayFile, gains: NDArray[Any], axes: Axes, frequencies: tuple[float, ...]
) -> tuple[NDArray[Any], Axes]:
    """The sum of the paths at each of the ``frequencies``, whose axis takes the place of the paths'."""
    path_axis = _ROLES[gains.ndim].index(PATH)
    delays = _delays(file, gains, path_axis).clip(min=0)
    tones = [(gains * np.exp(-2j * np.pi * frequency * delays)).sum(path_axis) for frequency in frequencies]
    roles = (*axes.roles[:path_axis], SUBCARRIER, *axes.roles[path_axis + 1 :])
    return np.stack(tones, path_axis), Axes(roles, axes.guessed)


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
