"""The model file: safetensors, with a format version. docs/model.md describes it."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from kmtorch import __version__
from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike, atomic, digest
from kmtorch.kolmogorov.scales import RatingScale, StrengthScale
from kmtorch.solvers.sparse import SparseRows

if TYPE_CHECKING:
    from kmtorch.kolmogorov.scorer import Scorer

FORMAT = "kmtorch-model"
FILE_NAME = "model.safetensors"

# A model is written in the lowest version that can hold it, so that earlier releases read all that they can.
VERSION = 1  # Factors that predict ratings.
VERSION_FOR_RANKING = 2  # Adds the strengths of the interactions, and the links.
VERSION_FOR_ANY_CLASS = 3  # Names the model's class, which says what its tensors are.


def class_name(model_class: type) -> str:
    return f"{model_class.__module__}.{model_class.__qualname__}"


def sparse_tensors(name: str, rows: SparseRows, values: str | None = "values") -> dict[str, Tensor]:
    """Compressed rows as the file holds them. ``values`` names their values, or leaves them out."""
    tensors = {f"{name}_pointers": rows.pointers, f"{name}_items": rows.columns}
    return tensors if values is None else tensors | {f"{name}_{values}": rows.values}


def save(model: "Scorer", path: PathLike) -> None:
    """Write ``model`` to ``path``, atomically."""
    tensors, values = model.stored()
    description = {"kind": model.kind, **values, **model.scale.described(), "info": model.info}
    description |= {"user_ids": model.user_ids, "item_ids": model.item_ids}
    if model.file_version >= VERSION_FOR_ANY_CLASS:
        description["class"] = class_name(type(model))
    # A tensor, because the safetensors header is limited in size.
    tensors["description"] = torch.from_numpy(np.frombuffer(json.dumps(description).encode(), np.uint8).copy())
    tensors |= sparse_tensors("rated", model.rated, "strengths" if model.keeps_values else None)
    tensors = _unshared({name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()})
    header = {"format": FORMAT, "version": str(model.file_version), "written_by": __version__}
    with atomic(path) as file:
        file.write(safetensors.torch.save(tensors, header | {"sha256": digest(tensors)}))


def _unshared(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Safetensors refuses two tensors that lie in the same memory."""
    first_in: dict[int, str] = {}
    for name, tensor in tensors.items():
        if first_in.setdefault(tensor.untyped_storage().data_ptr(), name) != name:
            tensors[name] = tensor.clone()
    return tensors


def require(holds: Any, fault: str) -> None:
    """While a file is ``opened``: refuse it as damaged unless the condition ``holds``."""
    if not holds:
        raise ValueError(fault)


@dataclass(frozen=True)
class Stored:
    """What a model file holds. The kernels trust their indices, so nothing reaches them unchecked."""

    file: Path
    version: int
    tensors: dict[str, Tensor]
    description: dict[str, Any]

    @property
    def n_users(self) -> int:
        return len(self.description["user_ids"])

    @property
    def n_items(self) -> int:
        return len(self.description["item_ids"])

    @cached_property
    def scale(self) -> RatingScale:
        require(math.isfinite(sum(self.description["scale"])), "it holds NaN")
        if "picks" not in self.description:
            return RatingScale(*map(float, self.description["scale"]))
        strengths = self.description["picks"]
        if strengths["stars"] is not None:
            lowest, highest = map(float, strengths["stars"])
            return StrengthScale(stars=(lowest, highest))
        require(strengths["typical"] > 0, "its typical count is not positive")
        return StrengthScale(typical=float(strengths["typical"]))

    def floats(self, name: str, *shape: int) -> Tensor:
        """A finite tensor of that shape, in the one precision that the model has."""
        tensor = self.tensors[name]
        require(tensor.shape == shape, "its shapes disagree")
        require(tensor.dtype == self._dtype and tensor.dtype in (torch.float32, torch.float64), "it is not of floats")
        require(tensor.isfinite().all(), "it holds NaN")
        return tensor

    @property
    def _dtype(self) -> torch.dtype:
        return self.tensors["rated_strengths" if "rated_strengths" in self.tensors else "item_factors"].dtype

    def sparse(self, name: str, n_rows: int, values: str | None = "values", width: int | None = None) -> SparseRows:
        """The result of ``sparse_tensors``, whose columns are items unless their number is given as ``width``."""
        pointers, columns = self.tensors[f"{name}_pointers"], self.tensors[f"{name}_items"]
        require(pointers.shape == (n_rows + 1,) and columns.dim() == 1, "its shapes disagree")
        require(pointers.dtype == torch.int64 and columns.dtype == torch.int32, "its indices are not integers")
        is_ordered = pointers[0] == 0 and pointers[-1] == len(columns) and (pointers.diff() >= 0).all()
        require(is_ordered and ((columns >= 0) & (columns < (width or self.n_items))).all(), "its index is broken")
        if values is None:
            return SparseRows.pattern(pointers, columns)
        return SparseRows(pointers, columns, self.floats(f"{name}_{values}", len(columns)))

    def model(self, model_class: type["Scorer"]) -> Any:
        """The model, as an instance of that class."""
        require(self.n_users and self.n_items, "its shapes disagree")
        common = {name: self.description[name] for name in ("kind", "user_ids", "item_ids", "info")}
        rated = self.sparse("rated", self.n_users, "strengths" if model_class.keeps_values else None)
        return model_class(**common, scale=self.scale, rated=rated, **model_class.fields_from(self))


def file_of(path: PathLike) -> Path:
    """The model file at ``path``, which may be a run's folder."""
    return Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)


@contextmanager
def opened(path: PathLike) -> Iterator[Stored]:
    """A model file, or the one in a run's folder. Whatever is found wrong within the block is reported as damage."""
    file = file_of(path)
    if not file.is_file():
        raise InputError(f"there is no model file at {file}.")
    try:
        with safetensors.safe_open(file, "pt") as stored:
            header = stored.metadata() or {}
            _check_header(header, file)
            names = stored.keys()
            tensors = {name: stored.get_tensor(name).clone() for name in names}
    except OSError as error:
        raise InputError(f"cannot read {file}: {error}.") from error
    except safetensors.SafetensorError as error:
        hint = " A checkpoint is for `kmtorch train --resume`." if file.suffix == ".ckpt" else ""
        raise InputError(f"{file} is truncated, or is not a kmtorch model ({error}).{hint}") from error
    try:
        require(digest(tensors) == header["sha256"], "its checksum does not match")
        yield Stored(file, int(header["version"]), tensors, json.loads(tensors["description"].numpy().tobytes()))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{file} is damaged: {error}.") from error


def _check_header(header: dict[str, str], file: Path) -> None:
    if header.get("format") != FORMAT:
        raise InputError(f"{file} is a safetensors file, but not a kmtorch model.")
    if header.get("version") not in [str(version) for version in range(1, VERSION_FOR_ANY_CLASS + 1)]:
        raise InputError(
            f"{file} has format version {header.get('version')}, and this kmtorch reads up to "
            f"{VERSION_FOR_ANY_CLASS}. Upgrade kmtorch."
        )
