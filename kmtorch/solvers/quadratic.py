"""The objective x'Mx - 2b'x that both solver families share, and the checks on its data."""

from typing import Any

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.core.tensors import as_tensor, check_finite


def objective(matrix: Tensor, vector: Tensor, x: Tensor) -> Tensor:
    """x'Mx - 2b'x for each member: (B,)."""
    image = (x[..., None, :] @ matrix)[..., 0, :]  # On a CPU, x'M is several times as fast as Mx.
    return ((image - 2 * vector) * x).sum(-1)


def checked_problem(matrix: Any, vector: Any, names: tuple[str, str], limit: int, method: str) -> tuple[Tensor, Tensor]:
    """A finite batch (B, D, D) and (B, D) with D within ``limit``, in float32 or float64."""
    M = as_tensor(names[0], matrix)
    b = as_tensor(names[1], vector, M)
    if M.dim() != 3 or M.shape[1] != M.shape[2] or b.shape != M.shape[:2] or M.shape[1] == 0:
        hint = f" For one problem, pass {names[0]}[None] and {names[1]}[None]." if M.dim() == 2 else ""
        raise InputError(
            f"{names[0]} must have shape (B, D, D) and {names[1]} (B, D), with D at least 1; "
            f"they have {tuple(M.shape)} and {tuple(b.shape)}.{hint}"
        )
    if M.shape[1] > limit:
        raise InputError(f"{method} takes D up to {limit}, and this problem has D={M.shape[1]}.")
    single = all(t.is_floating_point() and t.dtype != torch.float64 for t in (M, b))
    M, b = (t.to(torch.float32 if single else torch.float64) for t in (M, b))
    check_finite(names[0], M)
    check_finite(names[1], b)
    return M, b


def checked_start(name: str, start: Any, like: Tensor, shape: tuple[int, ...]) -> Tensor | None:
    """A finite warm start of the given shape, in the dtype of ``like``."""
    if start is None:
        return None
    point = as_tensor(name, start, like).to(like.dtype)
    if point.shape != shape:
        raise InputError(f"{name} must have shape {tuple(shape)}, not {tuple(point.shape)}.")
    check_finite(name, point)
    return point


def normalised(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The symmetrised problem with entries of at most 2, and the power of two (B,) that it was divided by."""
    flat = matrix.flatten(1)
    largest = torch.maximum(torch.maximum(flat.amax(1), -flat.amin(1)), vector.abs().amax(1))
    largest = largest.clamp_min(torch.finfo(vector.dtype).tiny)
    scale = largest / (2 * torch.frexp(largest).mantissa)
    half = matrix * (0.5 / scale)[:, None, None]
    return half + half.mT, vector / scale[:, None], scale
