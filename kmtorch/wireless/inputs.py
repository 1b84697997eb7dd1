"""The checks that the wireless families share."""

from typing import Any

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.core.tensors import as_tensor, check_finite

MAX_ANTENNAS = 1024
_SINGLE_PRECISION = (torch.complex64, torch.float32, torch.float16, torch.bfloat16)

MAX_SUBCARRIERS = 1024


def as_complex(name: str, value: Any, *shapes: str, like: Tensor | None = None, finite: bool = True) -> Tensor:
    """A complex tensor with as many axes as one of ``shapes``, such as ``"B, Nr, Nt"``. Only B may be 0."""
    tensor = as_tensor(name, value, like, real=False)
    _check_shape(name, tensor, shapes)
    if finite:
        check_finite(name, tensor)
    precision = tensor.dtype if like is None else like.dtype
    dtype = torch.complex64 if precision in _SINGLE_PRECISION else torch.complex128
    return tensor.to(dtype).resolve_conj()


def _check_shape(name: str, tensor: Tensor, shapes: tuple[str, ...]) -> None:
    """An axis whose name starts with N counts antennas."""
    layouts = [shape.split(", ") for shape in shapes]
    axes = next((layout for layout in layouts if len(layout) == tensor.dim()), None)
    if axes is None or any(size == 0 and axis != "B" for axis, size in zip(axes, tensor.shape, strict=True)):
        wanted = " or ".join(f"({shape})" for shape in shapes)
        raise InputError(f"{name} must have shape {wanted}, not {tuple(tensor.shape)}.")
    for axis, size in zip(axes, tensor.shape, strict=True):
        if axis.startswith("N") and size > MAX_ANTENNAS:
            raise InputError(f"{name} has {axis}={size} antennas, and the limit is {MAX_ANTENNAS}.")


def non_negative(name: str, value: Any, shape: tuple[int, ...], like: Tensor, positive: bool = False) -> Tensor:
    """A number, or an array that broadcasts to ``shape``, in the real precision of ``like``."""
    tensor = as_tensor(name, value, like)
    check_finite(name, tensor)
    too_small = tensor <= 0 if positive else tensor < 0
    if bool(too_small.any()):
        place = too_small.nonzero()[0].tolist()
        wanted = "positive" if positive else "zero or more"
        raise InputError(f"{name}{place or ''} is {tensor[tuple(place)].item():g}, and must be {wanted}.")
    try:
        return tensor.to(like.real.dtype).expand(shape)
    except RuntimeError:
        message = f"{name} must be one number or have shape {tuple(shape)}, not {tuple(tensor.shape)}."
        raise InputError(message) from None
