"""The choices of ``wireless.alignment.adaptive.planner``, fused. That module explains them."""

import math
from typing import Any

from torch import Tensor

from kmtorch.kernels.cpu.elementary import logarithm
from kmtorch.kernels.cpu.matrices import (
    Matrix,
    arena_of,
    copy_real,
    multiply_real,
    new_matrix,
    real_rows,
    scratch,
    zeros,
)
from kmtorch.kernels.cpu.simd import WIDE_LANES, at, fma, inner, load_wide, maximum, minimum, sqrt, store
from kmtorch.kernels.cpu.threads import Kernel


@inner
def _place_of_highest(matrix: Matrix, rows: int, columns: int) -> tuple[int, int]:
    highest, place = matrix.real[0], (0, 0)
    for i in range(rows):
        for j in range(columns):
            if matrix.real[i * matrix.down + j] > highest:
                highest, place = matrix.real[i * matrix.down + j], (i, j)
    return place


@inner
def _expected_rate(cells: Matrix, shape: Any, snr: float, tx_gains: Any, rx_gains: Any, line: Any) -> float:
    """The ``cells`` must be zero beyond their ``shape``."""
    total = zeros(cells)
    for j in range(0, shape[1], WIDE_LANES):
        received = load_wide(rx_gains, j) * snr
        for i in range(shape[0]):
            total = fma(logarithm(received * tx_gains[i] + 1), load_wide(cells.real, i * cells.down + j), total)
    store(line, 0, total)
    rate = 0.0
    for lane in range(WIDE_LANES):
        rate += line[lane]
    return rate


@inner
def _most_telling(masses: Matrix, offsets: Any, information: Any, bin_scale: float, tie_break: float) -> int:
    rows, columns = offsets.shape
    highest, place = -1.0, 0
    for i in range(rows):
        roots, bins = at(masses.real, i * masses.down), at(masses.imag, i * masses.down)
        for j in range(0, columns, WIDE_LANES):
            root = sqrt(minimum(maximum(load_wide(roots, j), 0), 1))
            store(at(bins, j), 0, root * bin_scale)
            store(at(roots, j), 0, fma(root, tie_break, 1))
        for j in range(columns):
            worth = information[at(offsets, i * columns)[j] + int(bins[j])] * roots[j]
            if worth > highest:
                highest, place = worth, i * columns + j
    return place


def memory_for(tx: Tensor, rx_cells: int, offsets: Tensor, tables: Tensor) -> Tensor:
    """The working memory of ``plan``."""
    cells, half, products = (tx.shape[1], rx_cells), (len(tx), rx_cells), (len(tx), offsets.shape[1] + rx_cells)
    return scratch([cells, half, products, (1, tables.shape[2])], tx)


@Kernel
def plan(
    thread: int,
    threads: int,
    cells: Any,
    levels: Any,
    rows: Any,
    numbers: tuple[float, float, float, float],
    choices: Any,
    flags: Any,
    planner: Any,
) -> None:
    """Fill ``choices`` (2, R) with each member's best pair and next pair of sectors, and ``flags[0]`` with its stop.

    ``tx`` has a row for each DFT beam's gains, one for the best of them, and one for each sector's cover. ``rx_gains``
    has the first two kinds of row, while ``rx_final`` and ``rx_cover`` have a row for each cell. Those three, and the
    ``tables`` (T, levels, W), are padded to pairs of vectors.
    """
    log_snr, tx, rx_final, rx_cover, rx_gains, offsets, tables, table_of_member, memory = planner
    slots_left, stop_slots, bin_scale, tie_break = numbers
    shape = cells.shape[1:]
    tx_sectors, rx_sectors = offsets.shape
    n_tx, n_rx = len(tx) - tx_sectors - 1, len(rx_gains) - 1
    arena = arena_of(memory, thread)
    own, half = new_matrix(arena, shape[0], shape[1]), new_matrix(arena, len(tx), shape[1])
    products, line = new_matrix(arena, len(tx), rx_sectors + shape[1]), new_matrix(arena, 1, tables.shape[2])
    covered = Matrix(at(half.real, (n_tx + 1) * half.down), half.imag, half.down, 1)
    for k in range(thread, len(rows), threads):
        copy_real(real_rows(cells[k], 0), own, shape[0], shape[1])
        multiply_real(real_rows(tx, 0), own, half, len(tx), shape[0], shape[1])
        multiply_real(half, real_rows(rx_final, 0), products, n_tx, shape[1], n_rx)
        tx_beam, rx_beam = _place_of_highest(products, n_tx, n_rx)

        log_typical = 0.0
        for level in range(levels.shape[1]):
            log_typical += levels[k, level] * log_snr[rows[k], level]
        snr = math.exp(log_typical)
        rate = _expected_rate(
            own, shape, snr, real_rows(tx, tx_beam).real, real_rows(rx_gains, rx_beam).real, line.real
        )
        ceiling = _expected_rate(own, shape, snr, real_rows(tx, n_tx).real, real_rows(rx_gains, n_rx).real, line.real)

        table = real_rows(tables[table_of_member[rows[k]]], 0)
        multiply_real(real_rows(levels, k), table, line, 1, levels.shape[1], tables.shape[2])
        multiply_real(covered, real_rows(rx_cover, 0), products, tx_sectors, shape[1], rx_sectors)
        choices[0, k] = tx_beam * n_rx + rx_beam
        flags[0, k] = (ceiling - rate) * slots_left <= stop_slots * ceiling
        choices[1, k] = _most_telling(products, offsets, line.real, bin_scale, tie_break)
