"""The posterior update of ``wireless.alignment.belief``, in one pass."""

from typing import Any

import numba
import numpy as np

from kmtorch.kernels.cpu.simd import prange, threaded


@numba.njit(fastmath=True, error_model="numpy")
def _member(belief: Any, snr: Any, reading: Any, tx: Any, rx: Any, numbers: Any, cells: Any, levels: Any) -> None:
    misfit, scatter, floor, least, one, two, step, half = numbers
    for level in range(belief.shape[0]):
        for i in range(belief.shape[1]):
            gain, near, base = snr[level] * tx[0, i], snr[level] * misfit * tx[1, i], one + snr[level] * scatter
            row = belief[level, i]
            for j in range(len(row)):
                precision = one / (base + near * rx[1, j])
                signal, seen = gain * rx[0, j] * precision, reading * precision
                x = max(two * np.sqrt(signal * seen + one) - two - signal - seen, floor) * step
                x = one + x * (one + x * half * (one + x / (one + two)))  # exp, by eight squarings
                for _ in range(8):
                    x *= x
                row[j] *= precision * x
    flat, totals = belief.reshape(len(belief), -1), cells.reshape(-1)
    total = one - one
    for value in belief.reshape(-1):
        total += value
    scale = one / total
    for level in range(len(flat)):
        total, row = one - one, flat[level]
        for j in range(len(row)):
            value = max(row[j] * scale, least)
            row[j] = value
            totals[j] += value
            total += value
        levels[level] = total


@threaded
def update(
    threads: int, belief: Any, rows: Any, snr: Any, reading: Any, tx: Any, rx: Any, model: Any, cells: Any, levels: Any
) -> None:
    real, (misfit, scatter, surprise) = belief.dtype.type, model
    for k in prange(len(rows)):
        floor = -surprise - min(reading[k], 40)
        numbers = real(misfit), real(scatter), real(floor), real(1e-12), real(1), real(2), real(1 / 256), real(0.5)
        _member(belief[rows[k]], snr[k], reading[k], tx[k], rx[k], numbers, cells[k], levels[k])
