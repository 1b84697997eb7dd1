"""Named arrays in NumPy's and MATLAB's files. Nothing is unpickled."""

import io
import math
import re
import struct
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike, atomic
from kmtorch.io.mat_layout import check_mat
from kmtorch.io.mat_tree import Flattened, Node, flattened
from kmtorch.io.sources import MAX_BYTES, expansion_limit

SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5")

# The name of a complex array's real part: what stands before the mark, the mark, and what follows.
_REAL_PART = re.compile(r"(.*[._]|)(real|re)([._].*|)|(.+)(Real|Re|_r)()", re.DOTALL)
_IMAGINARY = {"real": "imag", "re": "im", "Real": "Imag", "Re": "Im", "_r": "_i"}


@dataclass(frozen=True)
class ArrayFile:
    """The ``variables`` of the file ``name``. A variable that is not an array of numbers is None.

    Those ``stacked`` were MATLAB's cells, which are now their first axis. The ``ragged`` ones among them had last axes
    of several lengths. ``cells`` has their entries, whatever their shapes.
    """

    name: str
    variables: dict[str, NDArray[Any] | None]
    matlab: bool
    used: set[str] = field(default_factory=set)
    stacked: set[str] = field(default_factory=set)
    ragged: set[str] = field(default_factory=set)
    cells: dict[str, list[NDArray[Any]]] = field(default_factory=dict)

    def find(self, *names: str) -> str | None:
        """The variable that has one of these names. Case matters only if it tells two variables apart."""
        found = [key for key in self.variables if key in names]
        found = found or [key for key in self.variables if key.lower() in map(str.lower, names)]
        found = found or [key for key in self.variables if any(_same_field(key, name) for name in names)]
        if len(found) > 1:
            raise InputError(f"{self.name} holds both {found[0]} and {found[1]}, which name one thing. Keep one.")
        return found[0] if found else None

    def key(self, *names: str, sole: bool = False) -> str:
        """The name under which ``get`` finds its array."""
        numeric = [key for key, value in self.variables.items() if value is not None and value.size > 1]
        numeric = numeric or list(self.cells)
        key = self.find(*names) or (numeric[0] if sole and len(numeric) == 1 else None)
        if key is None:
            held = ", ".join(list(self.variables)[:20]) or "nothing"
            raise InputError(f"{self.name} has no variable {' or '.join(names)}; it holds {held}.")
        return key

    def get(self, *names: str, sole: bool = False) -> NDArray[Any]:
        """The array of one of these names. With ``sole``, a file's only array will do under any name."""
        key = self.key(*names, sole=sole)
        array = self.variables[key]
        if array is None:
            raise InputError(f"{self.name}: {self._why_no_array(key)}")
        self.used.add(key)
        return array

    def _why_no_array(self, key: str) -> str:
        full = [(place, cell.shape) for place, cell in enumerate(self.cells.get(key, ()), 1) if cell.size]
        for place, shape in full:
            if shape != full[0][1]:
                return (
                    f"the cells of {key} differ in shape: number {full[0][0]} is {full[0][1]}, and number {place} is "
                    f"{shape}. Save those of one shape together."
                )
        return f"{key} is not an array of numbers, nor cells of one shape."

    def entries(self, key: str) -> list[NDArray[Any]]:
        """The cells of a variable, of any shapes. A plain array is a single one."""
        self.used.add(key)
        return self.cells.get(key) or (list(self.get(key)) if key in self.stacked else [self.get(key)])

    def warn_of_unused(self) -> None:
        """A variable under a name that is not known would otherwise be taken as absent."""
        if unused := [name for name in self.variables if name not in self.used]:
            warnings.warn(
                f"{self.name}: the variables {', '.join(unused[:20])} are not used. --help lists the known names.",
                stacklevel=2,
            )

    def optional(self, *names: str) -> NDArray[Any] | None:
        return self.get(*names) if self.find(*names) else None

    def batch_is_last(self, name: str, shape: Sequence[int], fits: tuple[bool, bool], stated: str | None) -> bool:
        """Where a stack has its batch axis, given whether first and whether last ``fits`` its ``shape``.

        NumPy users put it first, and MATLAB users do either, so a MATLAB file that fits both must be told.
        """
        if stated is not None:
            return stated == "last"
        if self.used & self.stacked:
            return False
        if all(fits) and self.matlab:
            raise InputError(
                f"{self.name}: {name} has shape {tuple(shape)}, and its batch could be the first axis or the last. "
                "Say which, with the option batch-axis."
            )
        return fits[1] and not fits[0]


def _same_field(key: str, name: str) -> bool:
    """Whether one dotted path is the end of the other."""
    key, name = f".{key.lower()}", f".{name.lower()}"
    return key.endswith(name) or name.endswith(key)


def read_arrays(path: PathLike) -> ArrayFile:
    """Read .npz, .npy, .mat or HDF5, whatever the file's suffix says."""
    file = Path(path)
    try:
        if file.stat().st_size > MAX_BYTES:
            raise InputError(f"{file} is larger than the limit of {MAX_BYTES >> 30} GiB.")
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}.") from error
    if content.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError(f"{file} is in Octave's own format. Save it with -v7.")
    if _is_matlab_4(content):
        raise InputError(f"{file} is in the format of MATLAB's -v4, which holds only matrices. Save it with -v7.")
    limit = expansion_limit(len(content))
    matlab = content[126:128] in (b"IM", b"MI") and not content.startswith((b"\x93NUMPY", b"PK", b"\x89HDF"))
    try:
        with warnings.catch_warnings(action="ignore"):
            flat = flattened(_read_tree(content, matlab, limit), limit)
    except Exception as error:  # The parsers of NumPy, SciPy and zipfile raise many kinds for a damaged file.
        damaged = "" if isinstance(error, InputError) else "it is damaged: "
        raise InputError(f"cannot read {file}: {damaged}{str(error).rstrip('.')}.") from error
    _join_parts(flat)
    return ArrayFile(str(file), flat.variables, matlab, stacked=flat.stacked, ragged=flat.ragged, cells=flat.cells)


def _is_matlab_4(content: bytes) -> bool:
    """It starts with five integers: a code of four digits, rows, columns, a complex flag, and the name's length."""
    if len(content) < 20:
        return False
    headers = (struct.unpack(f"{order}5I", content[:20]) for order in "<>")
    return any(code < 5000 and flag < 2 and 1 < length <= 64 for code, _, _, flag, length in headers)


def _read_tree(content: bytes, matlab: bool, limit: int) -> dict[str, Node]:
    if content.startswith(b"\x93NUMPY"):
        return {"array": _read_npy(io.BytesIO(content), len(content))}
    if content.startswith(b"PK"):
        return dict(_read_npz(content, limit))
    if b"\x89HDF" in (content[:4], content[512:516]):
        from kmtorch.io.hdf5_mat import read_tree

        return read_tree(content, limit, reverse_axes=matlab)
    if matlab:
        return _read_mat(content, limit)
    raise InputError("it is not a .npz, .npy or .mat file")


def _join_parts(flat: Flattened) -> None:
    """Make one complex variable of two such as ``H_real`` and ``H_imag``."""
    variables = flat.variables
    for name in list(variables):
        if (match := _REAL_PART.fullmatch(name)) is None:
            continue
        before, mark, after = (part for part in match.groups() if part is not None)
        partner = before + _IMAGINARY[mark] + after
        whole = (before + after).strip("._") or "array"
        real, imaginary = variables.get(name), variables.get(partner)
        if real is None or imaginary is None or real.shape != imaginary.shape or whole in variables:
            continue
        variables[whole] = real + 1j * imaginary
        del variables[name], variables[partner]
        for marked in (flat.stacked, flat.ragged):
            if name in marked:
                marked.add(whole)


def _is_pair(dtype: np.dtype) -> bool:
    return dtype.names == ("real", "imag") and all(dtype[name].kind in "iuf" for name in dtype.names)


def _numbers(value: Any) -> NDArray[Any] | None:
    if isinstance(value, np.ndarray) and _is_pair(value.dtype):
        return value["real"] + 1j * value["imag"]
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc":
        return None
    too_wide = {"g": np.float64, "G": np.complex128}
    return value.astype(too_wide.get(value.dtype.char, value.dtype.newbyteorder("=")), order="C")


def _read_npy(stream: IO[bytes], size: int) -> NDArray[Any] | None:
    old = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    if dtype.kind not in "biufc" and not _is_pair(dtype):
        return None
    if math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"it is cut short of its stated shape {shape}")
    stream.seek(0)
    return _numbers(np.lib.format.read_array(stream, allow_pickle=False))


def _read_npz(content: bytes, limit: int) -> dict[str, NDArray[Any] | None]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
    if sum(entry.file_size for entry in entries) > limit:
        raise InputError(f"it unpacks to more than its limit of {limit >> 20} MiB; save it without compression")
    return {entry.filename[:-4]: _read_npy(archive.open(entry), entry.file_size) for entry in entries}


def _read_mat(content: bytes, limit: int) -> dict[str, Node]:
    import scipy.io

    check_mat(content, limit)
    variables = scipy.io.loadmat(io.BytesIO(content))
    return {name: _mat_node(name, value) for name, value in variables.items() if not name.startswith("__")}


def _mat_node(name: str, value: Any) -> Node:
    """SciPy's form of a MATLAB value, as a node. Cells go in MATLAB's order, column by column."""
    import scipy.sparse

    if scipy.sparse.issparse(value):
        if math.prod(value.shape) * 16 > MAX_BYTES:
            raise InputError(f"its sparse matrix {name} of shape {value.shape} is past the limit of 4 GiB in full")
        value = value.tocsc()
        value.check_format()
        return _numbers(value.toarray())
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names:
        structs: list[Node] = [{key: _mat_node(key, each[key]) for key in value.dtype.names} for each in value.T.flat]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.kind == "O":
        return [_mat_node(name, each) for each in value.T.flat]
    return _numbers(value)


def check_output(path: Path) -> None:
    """Refuse, before any work, a name that says no format."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"the output {path} must end in .npz or .mat.")


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write .npz or .mat, by the suffix, atomically."""
    check_output(path)
    plain: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    with atomic(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **plain)
        else:
            import scipy.io

            scipy.io.savemat(file, plain)
