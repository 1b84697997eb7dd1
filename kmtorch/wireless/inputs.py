"""The checks that the wireless families share."""

from typing import Any

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.core.tensors import as_tensor, check_finite

MAX_ANTENNAS = 1024


def as_complex(name: str, value: Any, *shapes: str, like: Tensor | None = None, finite: bool = True) -> Tensor:
    """A complex tensor with as many axes as one of ``shapes``, such as ``"B, Nr, Nt"``. Only B may be 0."""
    tensor = as_tensor(name, value, like, real=False)
    single = (tensor if like is None else like).dtype in (torch.complex64, torch.float32, torch.float16, torch.bfloat16)
    axes = next((shape.split(", ") for shape in shapes if shape.count(",") + 1 == tensor.dim()), None)
    if axes is None or any(size == 0 and axis != "B" for axis, size in zip(axes, tensor.shape, strict=True)):
        raise InputError(f"{name} must have shape {' or '.join(f'({s})' for s in shapes)}, not {tuple(tensor.shape)}.")
    for axis, size in zip(axes, tensor.shape, strict=True):
        if axis.startswith("N") and size > MAX_ANTENNAS:
            raise InputError(f"{name} has {axis}={size} antennas, and the limit is {MAX_ANTENNAS}.")
    if finite:
        check_finite(name, tensor)
    return tensor.to(torch.complex64 if single else torch.complex128).resolve_conj()


def non_negative(name: str, value: Any, shape: tuple[int, ...], like: Tensor, positive: bool = False) -> Tensor:
    """A number, or an array that broadcasts to ``shape``, in the real precision of ``like``."""
    tensor = as_tensor(name, value, like)
    check_finite(name, tensor)
    if bool((bad := tensor <= 0 if positive else tensor < 0).any()):
        place = bad.nonzero()[0].tolist()
        wanted = "positive" if positive else "zero or more"
        raise InputError(f"{name}{place or ''} is {tensor[tuple(place)].item():g}, and must be {wanted}.")
    try:
        return tensor.to(like.real.dtype).expand(shape)
    except RuntimeError:
        raise InputError(
            f"{name} must be one number or have shape {tuple(shape)}, not {tuple(tensor.shape)}."
        ) from None
