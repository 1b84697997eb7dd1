"""The posterior update of ``wireless.alignment.adaptive.belief``, fused. That module explains the model."""

from typing import NamedTuple

import numba
import numpy as np

from kmtorch.kernels.cpu.threads import serial

_SQUARINGS = 8  # exp(x) is a cubic in x / 2^8, squared eight times. Unlike a call of exp, this is vectorised.


class _Numbers(NamedTuple):
    """Constants in the belief's precision. A literal would widen the float32 loops to float64."""

    misfit: float
    scatter: float
    floor: float  # Of the likelihood's exponent.
    least: float  # Of a probability.
    zero: float
    half: float
    one: float
    two: float
    three: float
    shrink: float  # 2 to the power of minus _SQUARINGS.


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _exp(exponent: float, numbers: _Numbers) -> float:
    one = numbers.one
    x = exponent * numbers.shrink
    power = one + x * (one + x * numbers.half * (one + x / numbers.three))
    for _ in range(_SQUARINGS):
        power *= power
    return power


@numba.njit(fastmath=True, error_model="numpy")
def _weigh(
    belief: np.ndarray, snr: np.ndarray, reading: float, gains: np.ndarray, nearby: np.ndarray, numbers: _Numbers
) -> None:
    """Multiply one member's ``belief`` (levels, cells) by the likelihood of its ``reading``."""
    one = numbers.one
    two = numbers.two
    for level in range(len(belief)):
        power = snr[level]
        background = one + power * numbers.scatter
        row = belief[level]
        for j in range(len(row)):
            precision = one / (background + power * numbers.misfit * nearby[j])
            signal = power * gains[j] * precision
            seen = reading * precision
            log_bessel = two * np.sqrt(signal * seen + one) - two
            exponent = max(log_bessel - signal - seen, numbers.floor)
            row[j] *= precision * _exp(exponent, numbers)


@numba.njit(fastmath=True, error_model="numpy")
def _normalise(belief: np.ndarray, numbers: _Numbers, cells: np.ndarray, levels: np.ndarray) -> None:
    """Scale one member's ``belief`` to sum to 1. Its marginals are written to ``cells`` and ``levels``."""
    total = numbers.zero
    for weight in belief.reshape(-1):
        total += weight
    scale = numbers.one / total

    cell_totals = cells.reshape(-1)
    cell_totals[:] = numbers.zero
    for level in range(len(belief)):
        row = belief[level]
        level_total = numbers.zero
        for j in range(len(row)):
            probability = max(row[j] * scale, numbers.least)
            row[j] = probability
            cell_totals[j] += probability
            level_total += probability
        levels[level] = level_total


@serial
def update(
    thread: int,
    threads: int,
    belief: np.ndarray,
    rows: np.ndarray,
    sectors: np.ndarray,
    reading: np.ndarray,
    snr: np.ndarray,
    tx: np.ndarray,
    rx: np.ndarray,
    model: tuple[float, float, float, float, float],
    cells: np.ndarray,
    levels: np.ndarray,
) -> None:
    """For a thread's share of the ``rows`` (R,), update ``belief`` in place, and fill in ``cells`` and ``levels``.

    ``snr`` has a row for every member, and ``tx`` and ``rx`` have the gains and nearby gains of every sector.
    """
    real = belief.dtype.type
    misfit, scatter, surprise, reading_cap, least = model
    patterns = np.empty((2, tx.shape[2], rx.shape[2]), belief.dtype)
    for k in range(thread, len(rows), threads):
        numbers = _Numbers(
            misfit=real(misfit),
            scatter=real(scatter),
            floor=real(-surprise - min(reading[k], reading_cap)),
            least=real(least),
            zero=real(0),
            half=real(0.5),
            one=real(1),
            two=real(2),
            three=real(3),
            shrink=real(0.5**_SQUARINGS),
        )
        tx_sector, rx_sector = divmod(sectors[k], len(rx))
        for kind in range(2):
            for i in range(tx.shape[2]):
                for j in range(rx.shape[2]):
                    patterns[kind, i, j] = tx[tx_sector, kind, i] * rx[rx_sector, kind, j]
        member = belief[rows[k]].reshape(belief.shape[1], -1)
        _weigh(member, snr[rows[k]], reading[k], patterns[0].ravel(), patterns[1].ravel(), numbers)
        _normalise(member, numbers, cells[k], levels[k])
