"""The model file: safetensors, with a format version. docs/model.md describes it."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from kmtorch import __version__
from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike, atomic, digest
from kmtorch.kolmogorov.factors import Factors
from kmtorch.kolmogorov.links import Links
from kmtorch.kolmogorov.scales import PickScale, RatingScale
from kmtorch.solvers.sparse import SparseRows

FORMAT = "kmtorch-model"
VERSION = 1
VERSION_FOR_LISTS = 2  # Adds the picks and the links. Models of ratings stay readable by earlier releases.
FILE_NAME = "model.safetensors"


def save(model: Factors, path: PathLike) -> None:
    """Write ``model`` to ``path``, atomically."""
    description = {
        "kind": model.kind,
        "levels": model.item_levels,
        "scale": [model.scale.low, model.scale.high, model.scale.zero],
        "noise": model.noise,
        "info": model.info,
        "user_ids": model.user_ids,
        "item_ids": model.item_ids,
    }
    if isinstance(model.scale, PickScale):
        description["picks"] = {"stars": model.scale.stars, "typical": model.scale.typical}
    tensors = {
        # A tensor, because the safetensors header is limited in size.
        "description": torch.from_numpy(np.frombuffer(json.dumps(description).encode(), np.uint8).copy()),
        "user_factors": model.user_factors,
        "item_factors": model.item_factors,
        "rated_pointers": model.rated.pointers,
        "rated_items": model.rated.columns,
    }
    if model.for_lists:
        tensors["rated_strengths"] = model.rated.values
    if model.links is not None:
        tensors |= {
            "link_pointers": model.links.shares.pointers,
            "link_items": model.links.shares.columns,
            "link_shares": model.links.shares.values,
            "link_scales": model.links.scales,
            "user_totals": model.links.totals,
            "taste_scales": model.links.taste_scales,
        }
    version = VERSION_FOR_LISTS if model.for_lists else VERSION
    tensors = {name: tensor.cpu().contiguous() for name, tensor in tensors.items()}
    header = {"format": FORMAT, "version": str(version), "written_by": __version__, "sha256": digest(tensors)}
    with atomic(path) as file:
        file.write(safetensors.torch.save(tensors, header))


def read_fields(path: PathLike) -> dict[str, Any]:
    """The checked fields of the model in a file, or in a run's folder. Only a Kolmogorov model has ``levels``."""
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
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
        _require(digest(tensors) == header["sha256"], "its checksum does not match")
        return _fields(tensors, json.loads(tensors["description"].numpy().tobytes()))
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{file} is damaged: {error}.") from error


def _check_header(header: dict[str, str], file: Path) -> None:
    if header.get("format") != FORMAT:
        raise InputError(f"{file} is a safetensors file, but not a kmtorch model.")
    if header.get("version") not in (str(VERSION), str(VERSION_FOR_LISTS)):
        raise InputError(
            f"{file} has format version {header.get('version')}, and this kmtorch reads up to {VERSION_FOR_LISTS}. "
            "Upgrade kmtorch."
        )


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _fields(tensors: dict[str, Tensor], description: dict[str, Any]) -> dict[str, Any]:
    user_ids, item_ids = description["user_ids"], description["item_ids"]
    users, items = tensors["user_factors"], tensors["item_factors"]
    _check_factors(users, items, len(user_ids), len(item_ids))
    _require(math.isfinite(sum(description["scale"])), "it holds NaN")
    pointers, rated = tensors["rated_pointers"], tensors["rated_items"]
    _check_rows(pointers, rated, len(user_ids), len(item_ids))
    fields = {
        "kind": description["kind"],
        "user_ids": user_ids,
        "item_ids": item_ids,
        "user_factors": users,
        "item_factors": items,
        "scale": RatingScale(*map(float, description["scale"])),
        "rated": SparseRows.pattern(pointers, rated),
        "noise": float(description["noise"]),
        "info": description["info"],
    }
    if "picks" in description:
        fields["scale"] = _pick_scale(description["picks"])
        fields["rated"] = SparseRows(pointers, rated, _checked(tensors["rated_strengths"], len(rated), users))
    if "link_pointers" in tensors:
        fields["links"] = _links(tensors, users, items)
    if description["levels"] is not None:
        _require(1 <= description["levels"] <= 64, "its number of levels is out of range")
        fields["levels"] = int(description["levels"])
    return fields


def _pick_scale(picks: dict[str, Any]) -> PickScale:
    if picks["stars"] is not None:
        lowest, highest = map(float, picks["stars"])
        return PickScale(stars=(lowest, highest))
    _require(picks["typical"] > 0, "its typical count is not positive")
    return PickScale(typical=float(picks["typical"]))


def _links(tensors: dict[str, Tensor], users: Tensor, items: Tensor) -> Links:
    pointers, columns = tensors["link_pointers"], tensors["link_items"]
    _check_rows(pointers, columns, len(items), len(items))
    return Links(
        shares=SparseRows(pointers, columns, _checked(tensors["link_shares"], len(columns), items)),
        scales=_checked(tensors["link_scales"], len(items), items),
        totals=_checked(tensors["user_totals"], len(users), items),
        taste_scales=_checked(tensors["taste_scales"], items.shape[1], items),
    )


def _checked(vector: Tensor, length: int, like: Tensor) -> Tensor:
    _require(vector.shape == (length,) and vector.dtype == like.dtype, "its shapes disagree")
    _require(vector.isfinite().all(), "it holds NaN")
    return vector


def _check_factors(users: Tensor, items: Tensor, n_users: int, n_items: int) -> None:
    width = items.shape[1]
    _require(users.shape == (n_users, width) and items.shape == (n_items, width), "its shapes disagree")
    _require(users.numel() and items.numel(), "its shapes disagree")
    _require(users.dtype == items.dtype and users.dtype in (torch.float32, torch.float64), "its factors are not floats")
    _require(users.isfinite().all() and items.isfinite().all(), "it holds NaN")


def _check_rows(pointers: Tensor, columns: Tensor, n_rows: int, n_columns: int) -> None:
    """The kernels trust their indices, so nothing from a file reaches them unchecked."""
    _require(pointers.shape == (n_rows + 1,) and columns.dim() == 1, "its shapes disagree")
    _require(pointers.dtype == torch.int64 and columns.dtype == torch.int32, "its indices are not integers")
    _require(pointers[0] == 0 and pointers[-1] == len(columns) and (pointers.diff() >= 0).all(), "its index is broken")
    _require(((columns >= 0) & (columns < n_columns)).all(), "its index is broken")
