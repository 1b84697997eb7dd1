"""Binary quadratic programs in files."""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.io.array_files import SUFFIXES, read_arrays
from kmtorch.io.files import PathLike
from kmtorch.io.sources import read_bytes, to_utf8

MAX_DIM = 4096  # The most that a solver takes. A file's header must not make us allocate more.

Problems = tuple[NDArray[np.float64], NDArray[np.float64]]


def read_problems(path: PathLike, batch_axis: str | None = None) -> Problems:
    """``S`` (B, D, D) and ``v`` (B, D), from a Biq Mac sparse file, or from variables of those names.

    ``S`` may also be called ``Q``. Without ``v`` there is no linear term.
    """
    if Path(path).suffix.lower() not in SUFFIXES:
        content, name = read_bytes(Path(path))
        matrix = _sparse(to_utf8(content, name)[0].decode(), name)
        return matrix[None], np.zeros((1, len(matrix)))
    file = read_arrays(path)
    S, v = file.get("S", "Q", sole=True), file.optional("v")
    file.warn_of_unused()
    if S.ndim not in (2, 3):
        raise InputError(f"{path}: S must have shape (D, D), (B, D, D) or (D, D, B), not {S.shape}.")
    last = S.ndim == 3 and file.batch_is_last(
        "S", S.shape, (S.shape[1] == S.shape[2], S.shape[0] == S.shape[1]), batch_axis
    )
    S = S[None] if S.ndim == 2 else np.moveaxis(S, 2, 0) if last else S
    if v is None:
        return S, np.zeros(S.shape[:2])
    if len(S) == 1 and v.size == S.shape[1]:
        return S, v.reshape(1, -1)
    v = v.squeeze() if v.ndim == 3 else v
    return S, v.T if v.shape[::-1] == S.shape[:2] and (last or v.shape != S.shape[:2]) else v


def _sparse(text: str, name: str) -> NDArray[np.float64]:
    """A line ``n m``, then m lines ``i j q`` counted from 1. An entry off the diagonal stands for its mirror too."""
    lines = [
        (number, cells)
        for number, line in enumerate(re.split(r"\r\n?|\n", text), 1)
        if (cells := _cells(line)) and not cells[0].startswith(("#", "%"))
    ]
    if not lines:
        raise InputError(f"{name} is empty.")

    def numbers(line: int, cells: list[str], form: str) -> list[float]:
        try:
            values = [float(cell) for cell in cells]
        except ValueError:
            values = []
        if len(values) != len(form.split()) or not all(map(math.isfinite, values)) or any(x % 1 for x in values[:2]):
            raise InputError(f"{name}, line {line}: expected `{form}`, but found {' '.join(cells)[:60]!r}.")
        return values

    size, count = map(int, numbers(*lines[0], "variables entries"))
    if not 1 <= size <= MAX_DIM:
        raise InputError(f"{name}, line {lines[0][0]}: {size} variables, where the limit is 1 to {MAX_DIM}.")
    matrix = np.full((size, size), np.nan)
    for line, cells in lines[1:]:
        row, column, weight = numbers(line, cells, "row column weight")
        if not 1 <= min(row, column) <= max(row, column) <= size:
            raise InputError(f"{name}, line {line}: rows and columns run from 1 to {size}, not {row:g} and {column:g}.")
        i, j = int(row) - 1, int(column) - 1
        if not math.isnan(matrix[i, j]) and matrix[i, j] != weight:
            raise InputError(f"{name}, line {line}: this entry or its mirror was already given as {matrix[i, j]:g}.")
        matrix[i, j] = matrix[j, i] = weight
    if len(lines) - 1 != count:
        raise InputError(f"{name} promises {count} entries on line {lines[0][0]}, but holds {len(lines) - 1}.")
    return np.nan_to_num(matrix)


def _cells(line: str) -> list[str]:
    """Commas separate cells, unless semicolons or tabs do; they are then decimal commas."""
    line = line.replace('"', " ").replace("\u2212", "-")
    return (line.replace(",", ".") if re.search(r"[;\t]", line) else line.replace(",", " ")).replace(";", " ").split()
