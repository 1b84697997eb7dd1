"""Measured beam sweeps from users' files."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kmtorch.core.errors import InputError, naming, unknown
from kmtorch.io.array_files import SUFFIXES, read_arrays
from kmtorch.io.files import PathLike
from kmtorch.io.number_tables import NumberTable, read_number_table
from kmtorch.wireless.inputs import non_negative

UNITS = ("linear", "db")

_PARTS = 10  # A file that names no passes is cut into this many.
_LARGEST_DB = 300
_VARIABLES = ("powers", "pwr", "power", "dbm", "db", "powers_dbm", "powers_db", "rsrp")
_IN_DECIBELS = re.compile(r"(?<![a-z])dbm?(?![a-z])|rsrp", re.IGNORECASE)
_NUMBER = re.compile(r"(?:(?<![A-Za-z0-9])-)?[0-9]+(?:\.[0-9]+)?")
_PASS_COLUMN = re.compile(r"seq(uence)?(.?(index|id))?|pass(.?id)?", re.IGNORECASE)
_OTHER_COLUMN = re.compile(r"|unnamed.*|index|id|sweep|row|time.*|date|lat.*|lon.*|[xyz]|.*best.*|label", re.IGNORECASE)


@dataclass(frozen=True)
class Sweeps:
    """Linear ``powers`` (sweeps, beams), the ``passes`` (sweeps,) that they belong to, and how they were read."""

    powers: Tensor
    passes: Tensor
    in_db: bool
    description: str

    @property
    def held_out(self) -> Tensor:
        """Whether each sweep is in the half of the passes that methods may not study."""
        return self.passes % 2 == 1


class _Readings(NamedTuple):
    """The ``values`` (sweeps, beams) under their ``name``, and what the file calls each sweep's pass, if it does."""

    values: NDArray[Any]
    name: str
    passes: NDArray[Any] | None


def read_sweeps(path: PathLike) -> tuple[Tensor, Tensor]:
    """Linear powers (sweeps, beams) in two parts: alternate passes, or without passes alternate tenths of the file."""
    sweeps = read_passes(path)
    return sweeps.powers[~sweeps.held_out], sweeps.powers[sweeps.held_out]


def read_passes(path: PathLike, unit: str | None = None) -> Sweeps:
    """The sweeps in an array file or a text table. Their ``unit`` is found from their name and their signs.

    Passes are named by a variable or a column ``seq_index``, or by DeepSense 6G's file of that name beside this one.
    """
    if unit not in (None, *UNITS):
        raise unknown("power_unit", unit, UNITS)
    file = Path(path)
    is_text = file.suffix.lower() not in SUFFIXES
    values, name, names = _from_table(read_number_table(file)) if is_text else _from_arrays(file)
    if values.ndim != 2 or len(values) < _PARTS or values.shape[1] < 2 or values.dtype.kind == "c":
        wanted = f"be real and have shape (sweeps, beams), with {_PARTS} sweeps or more"
        raise InputError(f"{path}: the powers must {wanted}, not {values.shape}.")
    if names is not None and names.size != len(values):
        raise InputError(f"{path}: seq_index must name the pass of each of the {len(values)} sweeps.")

    unit = unit or _unit_of(values, name)
    with naming(path):
        powers, heard = _linear(values.astype(float), unit, path)
    places = np.arange(len(values)) * _PARTS // len(values) if names is None else names.ravel()
    passes = np.unique(places[heard], return_inverse=True)[1]
    if passes.max(initial=0) == 0:
        raise InputError(f"{path}: seq_index must name two passes or more in which a beam was heard.")
    split = (
        f"{passes.max() + 1} passes" if names is not None else f"{passes.max() + 1} runs of sweeps, for want of passes"
    )
    read_as = "dB" if unit == "db" else "linear powers (else set power_unit=db)"
    description = f"{len(powers):,} sweeps of {powers.shape[1]} beams in {split}, read as {read_as}"
    return Sweeps(powers, torch.from_numpy(passes), unit == "db", description)


def _unit_of(values: NDArray[Any], name: str) -> str:
    """Small negative numbers are more likely linear powers with the noise taken off, and are refused as such."""
    with np.errstate(invalid="ignore"):
        return "db" if _IN_DECIBELS.search(name) or (values <= -1).any() else "linear"


def _linear(values: NDArray[np.float64], unit: str, path: PathLike) -> tuple[Tensor, NDArray[np.bool_]]:
    """The powers of the sweeps in which any beam was heard, and which those are."""
    lost = np.isnan(values) | (np.isneginf(values) & (unit == "db"))
    if unit == "db":
        if (np.abs(values[~lost]) > _LARGEST_DB).any():
            raise InputError(f"a power is beyond {_LARGEST_DB} dB either way. Mark a lost packet with NaN.")
        values = 10 ** (values / 10)
    checked = torch.from_numpy(np.where(lost, 1, values))
    non_negative("powers", checked, checked.shape, checked, positive=True)
    if lost.any():
        message = f"{path}: {lost.sum():,} readings are missing. Each counts as the weakest of its sweep."
        warnings.warn(message, stacklevel=1)
    heard = np.asarray(~lost.all(1))
    weakest = np.where(lost, np.inf, values).min(1, keepdims=True)
    return torch.from_numpy(np.where(lost, weakest, values)[heard]), heard


def _from_arrays(path: Path) -> _Readings:
    file = read_arrays(path)
    beside = path.with_name(re.sub(r"unit\d+_pwr_\d+ghz", "seq_index", path.name))
    has_own_file = beside != path and beside.exists()
    passes = read_arrays(beside).get("seq_index", sole=True) if has_own_file else file.optional("seq_index")
    key = file.key(*_VARIABLES, sole=True)
    values = file.get(key)
    return _Readings(values.squeeze() if key in file.stacked else values, key, passes)


def _from_table(table: NumberTable) -> _Readings:
    header = table.header or []
    pass_column = next((column for column, name in enumerate(header) if _PASS_COLUMN.fullmatch(name)), None)
    columns = _named_beams(table, header) if header else _unnamed_beams(table)
    passes = None
    if pass_column is not None:
        passes = np.array([row[pass_column] for row in table.cells])
        passes = table.numbers([pass_column]) if table.is_numeric(pass_column) else passes
    return _Readings(table.numbers(columns), " ".join(header[column] for column in columns) if header else "", passes)


def _named_beams(table: NumberTable, header: list[str]) -> list[int]:
    """The largest family of names that differ only in a number, in its order. Else all numbers not known as others."""
    families = [_NUMBER.sub("#", name.lower()) for name in header]
    counted = Counter(family for family in families if "#" in family).most_common(1)
    if counted and counted[0][1] > 1:
        columns = [column for column, family in enumerate(families) if family == counted[0][0]]
        return sorted(columns, key=lambda column: [float(each) for each in _NUMBER.findall(header[column])])
    named = [column for column, name in enumerate(header) if not _OTHER_COLUMN.fullmatch(name)]
    return [column for column in named if table.is_numeric(column) and not _PASS_COLUMN.fullmatch(header[column])]


def _unnamed_beams(table: NumberTable) -> list[int]:
    """All numbers, but for a first column that rises from row to row, as an index or a time does."""
    columns = [column for column in range(table.width) if table.is_numeric(column)]
    if columns and (np.diff(table.numbers(columns[:1])[:, 0]) > 0).all():
        warnings.warn(f"{table.name}: column {columns[0] + 1} only rises, so it is not taken as a beam.", stacklevel=1)
        return columns[1:]
    return columns
