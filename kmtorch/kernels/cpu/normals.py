"""The numbers of ``solvers.gaussian.normals``, in one pass.

The inverse error function is the single-precision one of Giles, "Approximating the erfinv Function".
"""

import math
from typing import Any

import numpy as np

from kmtorch.kernels.cpu.elementary import logarithm, polynomial
from kmtorch.kernels.cpu.lanes import share
from kmtorch.kernels.cpu.simd import WIDE_LANES, at, inner, load_wide, sqrt, store, where
from kmtorch.kernels.cpu.threads import Kernel

BLOCK = 1024  # Numbers.

_CENTRE = (
    2.81022636e-08,
    3.43273939e-07,
    -3.5233877e-06,
    -4.39150654e-06,
    0.00021858087,
    -0.00125372503,
    -0.00417768164,
    0.246640727,
    1.50140941,
)
_TAILS = (
    -0.000200214257,
    0.000100950558,
    0.00134934322,
    -0.00367342844,
    0.00573950773,
    -0.0076224613,
    0.00943887047,
    1.00167406,
    2.83297682,
)


@inner
def _fill_uniform(first: int, multipliers: tuple[int, int, int], bits: int, out: Any) -> None:
    """A block of numbers between -1 and 1, two for each counter from ``first`` on."""
    unit = np.float32(2.0 ** (1 - bits))
    for k in range(BLOCK // 2):
        z = np.uint64((first + k) * multipliers[0])
        z = (z ^ z >> np.uint64(30)) * np.uint64(multipliers[1])
        z = (z ^ z >> np.uint64(27)) * np.uint64(multipliers[2])
        word = np.int64(z ^ z >> np.uint64(31))
        out[2 * k] = (np.float32(word << 32 >> 64 - bits) + np.float32(0.5)) * unit
        out[2 * k + 1] = (np.float32(word >> 64 - bits) + np.float32(0.5)) * unit


@Kernel
def fill(thread: int, threads: int, first: int, multipliers: tuple[int, int, int], bits: int, out: Any) -> None:
    """Fill ``out`` (blocks, BLOCK), which is in single precision."""
    for block in share(len(out), thread, threads):
        numbers = at(out, block * BLOCK)
        _fill_uniform(first + block * (BLOCK // 2), multipliers, bits, numbers)
        for k in range(0, BLOCK, WIDE_LANES):
            x = load_wide(numbers, k)
            w = 0 - logarithm((1 - x) * (1 + x))
            slope = where(w < 5, polynomial(_CENTRE, w - 2.5), polynomial(_TAILS, sqrt(w) - 3))
            store(at(numbers, k), 0, slope * x * math.sqrt(2))
