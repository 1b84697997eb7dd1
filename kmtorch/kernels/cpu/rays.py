"""Sums of plane waves between two lines or planes, without keeping the waves' responses."""

from typing import Any

from torch import Tensor

from kmtorch.kernels.cpu.elementary import turned
from kmtorch.kernels.cpu.matrices import (
    Matrix,
    arena_of,
    copy,
    interleaved,
    multiply,
    new_matrix,
    scratch,
    transposed,
    write,
    zeros,
)
from kmtorch.kernels.cpu.simd import WIDE_LANES, at, fma, inner, load_wide
from kmtorch.kernels.cpu.threads import Kernel


@inner
def _respond(positions: Any, frequencies: Any, gain: tuple[float, float], out: Matrix, row: int) -> None:
    """Fill that ``row`` with the response times the ``gain``."""
    axes, width = positions.shape
    for j in range(0, width, WIDE_LANES):
        cycles = zeros(out)
        for axis in range(axes):
            cycles = fma(load_wide(at(positions, axis * width), j), frequencies[axis], cycles)
        real, imag = turned(cycles)
        write(out, row, j, (real * gain[0] - imag * gain[1], real * gain[1] + imag * gain[0]))


def memory_for(gains: Tensor, out: Tensor) -> Tensor:
    """The last argument of ``sums``."""
    rays, n_rx, n_tx = gains.shape[1], *out.shape[1:3]
    return scratch([(rays, n_rx), (rays, n_tx), (n_rx, n_tx)], gains)


@Kernel
def sums(
    thread: int,
    threads: int,
    gains: Any,
    arrivals: Any,
    departures: Any,
    rx_positions: Any,
    tx_positions: Any,
    out: Any,
    memory: Any,
) -> None:
    """Fill ``out`` (B, Nr, Nt, 2) with the outer products of two responses, times the ``gains`` (B, rays, 2), summed.

    ``arrivals`` and ``departures`` are (B, rays, axes). The positions (axes, .) are padded to whole vectors.
    """
    rays, n_rx, n_tx = gains.shape[1], out.shape[1], out.shape[2]
    arena = arena_of(memory, thread)
    received, sent, total = new_matrix(arena, rays, n_rx), new_matrix(arena, rays, n_tx), new_matrix(arena, n_rx, n_tx)
    real = gains.dtype.type
    for b in range(thread, len(out), threads):
        live = 0
        for k in range(b * rays, (b + 1) * rays):
            gain = at(gains, 2 * k)
            if gain[0] != 0 or gain[1] != 0:
                _respond(rx_positions, at(arrivals, k * len(rx_positions)), (gain[0], gain[1]), received, live)
                _respond(tx_positions, at(departures, k * len(tx_positions)), (real(1), real(0)), sent, live)
                live += 1
        multiply(transposed(received), sent, total, n_rx, live, n_tx)
        copy(total, interleaved(out, b), n_rx, n_tx)
