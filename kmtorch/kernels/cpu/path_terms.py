"""The samples of L paths and their derivatives, as two factors. ``wireless.priors.waves`` explains the model.

A factor has a row for each sample on its side, and blocks of L columns: the paths' own, and then their derivatives
over i by each parameter. A block's last vector spills into the next block. So the vectors are filled from the last to
the first, and the blocks from the first to the last.
"""

import math
from typing import Any, NamedTuple

from kmtorch.kernels.cpu.elementary import times, turned
from kmtorch.kernels.cpu.matrices import Matrix, multiply, read, write, zeros
from kmtorch.kernels.cpu.simd import WIDE_LANES, at, fma, inner, maximum, sqrt

_TURN = 2 * math.pi


class Front(NamedTuple):
    """An array, or the subcarriers.

    Attributes:
        table: For each of the ``elements``, its cycles for each unit of the ``axes`` parameters, and then its squared
            distance from the centre.
        nearness: For each unit of the curvature, or 0 for a plane wave.
        first: The row of its first parameter among the unknowns, of which it has ``size``.
        beams: (``samples``, ``elements``), unless the elements are sampled ``directly``.
    """

    table: Any
    elements: int
    axes: int
    nearness: float
    first: int
    size: int
    beams: Matrix
    samples: int
    directly: bool


@inner
def last_vector(count: int) -> int:
    """Where the last of the vectors starts that cover so many columns."""
    return (count - 1) // WIDE_LANES * WIDE_LANES


@inner
def _responses(front: Front, unknowns: Matrix, paths: int, derivatives: int, out: Matrix) -> None:
    zero = zeros(out)
    for j in range(last_vector(paths), -1, -WIDE_LANES):
        nearness = read(unknowns, front.first + front.axes, j)[0] * front.nearness
        for n in range(front.elements):
            place = at(front.table, n * (front.axes + 1))
            square = place[front.axes]
            cycles = zero
            for axis in range(front.axes):
                cycles = fma(read(unknowns, front.first + axis, j)[0], place[axis], cycles)
            rate = zero + _TURN
            if front.nearness:
                excess = cycles * 2 - nearness * square
                cycles = excess / (sqrt(maximum(1 - nearness * excess, 1e-2)) + 1)
                rate = rate / (1 - nearness * cycles)
            real, imag = turned(cycles)
            write(out, n, j, (real, imag))
            for k in range(derivatives):
                slope = rate * place[k] if k < front.axes else rate * (cycles * cycles - square) * (front.nearness / 2)
                write(out, n, (k + 1) * paths + j, (real * slope, imag * slope))


@inner
def sampled(front: Front, unknowns: Matrix, paths: int, derivatives: bool, scratch: Matrix, out: Matrix) -> None:
    """Fill ``out`` with the factor of one ``front``. The real parts of the ``unknowns`` have a column for each path."""
    count = front.size if derivatives else 0
    _responses(front, unknowns, paths, count, out if front.directly else scratch)
    if not front.directly:
        multiply(front.beams, scratch, out, front.samples, front.elements, (1 + count) * paths)


@inner
def paired(received: Matrix, sent: Matrix, rows: int, paths: int, rx_count: int, tx_count: int, out: Matrix) -> None:
    """The product of two factors with so many derivatives each. A derivative leaves the other factor as it is."""
    for m in range(rows):
        for j in range(last_vector(paths), -1, -WIDE_LANES):
            for k in range(1 + rx_count + tx_count):
                rx_block = k if k <= rx_count else 0
                tx_block = max(k - rx_count, 0)
                value = times(read(received, m, rx_block * paths + j), read(sent, m, tx_block * paths + j))
                write(out, m, k * paths + j, value)
