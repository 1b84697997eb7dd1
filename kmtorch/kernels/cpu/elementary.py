"""Elementary functions of vectors, to full precision. A complex vector is a pair: its real and imaginary parts."""

import math
from typing import Any

from kmtorch.kernels.cpu.simd import binary_exponent, fma, fnma, inner, rounded

# Taylor's series in x^2, for the angle 2 pi x / 4. They reach double precision for |x| up to 1/2.
_COSINE = tuple((-1) ** k * (math.pi / 2) ** (2 * k) / math.factorial(2 * k) for k in range(8, -1, -1))
_SINE = tuple((-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(8, -1, -1))
_ARTANH = tuple(2 / (2 * k + 1) for k in range(9, -1, -1))  # Of 2 artanh(x) / x, for |x| up to 0.18.


@inner
def times(a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
    return fnma(a[1], b[1], a[0] * b[0]), fma(a[1], b[0], a[0] * b[1])


@inner
def plus_product(total: tuple[Any, Any], real: Any, imag: Any, b: tuple[Any, Any]) -> tuple[Any, Any]:
    """``total`` + (``real`` + i ``imag``) ``b``."""
    return fnma(imag, b[1], fma(real, b[0], total[0])), fma(imag, b[0], fma(real, b[1], total[1]))


@inner
def polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    """The highest power's coefficient comes first."""
    total = fma(x, coefficients[0], coefficients[1])
    for k in range(2, len(coefficients)):
        total = fma(total, x, coefficients[k])
    return total


@inner
def turned(cycles: Any) -> tuple[Any, Any]:
    """exp(2 pi i ``cycles``), as the fourth power of a quarter of the turn."""
    x = cycles - rounded(cycles)
    quarter = polynomial(_COSINE, x * x), polynomial(_SINE, x * x) * x
    half = times(quarter, quarter)
    return times(half, half)


@inner
def logarithm(positive: Any) -> Any:
    exponent, factor = binary_exponent(positive)
    x = (factor - 1) / (factor + 1)
    return fma(exponent, math.log(2), polynomial(_ARTANH, x * x) * x)
