"""An array's positions or responses, from a file."""

import re
import warnings
from pathlib import Path

import numpy as np

from kmtorch.core.errors import InputError, naming
from kmtorch.io.array_files import SUFFIXES, read_arrays
from kmtorch.io.files import PathLike
from kmtorch.io.number_tables import read_number_table
from kmtorch.wireless.arrays import Array


def read_array(path: PathLike) -> Array:
    """The antenna array that a file describes.

    Args:
        path: A .npy, .npz or .mat file with ``responses`` (G, N), or with ``positions`` (N, 3) in wavelengths and
            perhaps ``polarisations``. Or a CSV file: the columns x, y and z; or an angle, and then each element's
            real and imaginary part. Directions with a missing number are left out. A transmitter's responses must be
            conjugated, as for ``Array.from_responses``.

    Returns:
        An ``Array``.

    Example:
        >>> import numpy as np
        >>> from kmtorch.wireless import read_array
        >>> np.savez("corner.npz", positions=[[0, 0, 0], [0, 0.5, 0], [0, 0, 0.5]])
        >>> read_array("corner.npz").size
        3
    """
    if Path(path).suffix.lower() not in SUFFIXES:
        return _from_table(Path(path))
    file = read_arrays(path)
    key = file.key("responses", "positions", sole=True)
    values = file.get(key)
    polarisations = file.optional("polarisations", "polarizations")
    with naming(path):
        if key.lower().endswith("positions") or (values.dtype.kind != "c" and values.shape[-1:] == (3,)):
            return Array.from_positions(values, 1 if polarisations is None else int(polarisations.flat[0].real))
        if values.dtype.kind != "c":
            raise InputError("responses must be complex, and positions must have shape (N, 3).")
        return Array.from_responses(values)


def _from_table(path: Path) -> Array:
    table = read_number_table(path)
    values = table.numbers(list(range(table.width)))
    names = [name.lower() for name in table.header or []]
    with naming(path):
        if table.width == 3:
            order = [names.index(axis) for axis in "xyz"] if sorted(names) == list("xyz") else [0, 1, 2]
            return Array.from_positions(values[:, order])
        real, imaginary = _part_columns(names, table.width)
        whole = ~np.isnan(values[:, real + imaginary]).any(1)
        if not whole.all():
            warnings.warn(f"{path}: {(~whole).sum()} directions have a gap, and are left out.", stacklevel=1)
        return Array.from_responses(values[whole][:, real] + 1j * values[whole][:, imaginary])


def _part_columns(names: list[str], width: int) -> tuple[list[int], list[int]]:
    """The columns of the real parts and those of the imaginary parts, by their names or else in pairs."""
    if not names:
        return list(range(width % 2, width, 2)), list(range(width % 2 + 1, width, 2))
    real, imaginary = (
        {
            int(found[2]): column
            for column, name in enumerate(names)
            if (found := re.fullmatch(rf"({part})\W?_?(\d+)", name))
        }
        for part in ("re|real", "im|imag")
    )
    if not real or real.keys() != imaginary.keys():
        raise InputError("the columns must be x, y and z, or pairs such as re0 and im0.")
    return [real[element] for element in sorted(real)], [imaginary[element] for element in sorted(real)]
