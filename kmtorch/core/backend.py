"""The choice between kernels and torch, and the call of a Numba kernel."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.crowding import notice_crowding
from kmtorch.core.errors import InputError, unknown

BACKENDS = ("auto", "torch", "triton")

_chosen: ContextVar[str | None] = ContextVar("backend", default=None)


# A forked child inherits OpenMP's record of its threads but not the threads, and would wait for them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Within this block, choose what runs the hot loops. Outside any, ``KMTORCH_BACKEND`` chooses.

    Args:
        name: One of these.

            - ``auto``, the default: Numba kernels for CPU tensors. For CUDA tensors, each Triton kernel that has
              proved right and faster than torch on that device.
            - ``torch``: no kernels.
            - ``triton``: each Triton kernel that has proved right, faster or not. CPU tensors go to Triton's
              interpreter, which is for testing, and very slow.

    Example:
        >>> import kmtorch
        >>> from kmtorch.solvers import solve_bqp
        >>> with kmtorch.backend("torch"):
        ...     solve_bqp([[[1.0, 0.0], [0.0, 1.0]]], [[1.0, 0.0]]).x.tolist()
        [[1.0, 0.0]]
    """
    if name not in BACKENDS:
        raise unknown("backend", name, BACKENDS)
    if name == "triton":
        _prepare_triton()
    token = _chosen.set(name)
    try:
        yield
    finally:
        _chosen.reset(token)


def _prepare_triton() -> None:
    if not has_triton():
        raise InputError("the backend 'triton' needs Triton: pip install triton.")
    if "triton" not in sys.modules and not torch.cuda.is_available():
        os.environ.setdefault("TRITON_INTERPRET", "1")  # Triton reads this when it is imported.


def has_triton() -> bool:
    return find_spec("triton") is not None


def chosen_backend() -> str:
    """The name given to the innermost ``backend``, or else ``KMTORCH_BACKEND``, or else "auto"."""
    name = _chosen.get() or os.environ.get("KMTORCH_BACKEND") or "auto"
    if name not in BACKENDS:
        raise unknown("KMTORCH_BACKEND", name, BACKENDS)
    return name


@contextmanager
def torch_only() -> Iterator[None]:
    """Within this block, use no kernels. It is short for ``kmtorch.backend("torch")``.

    Example:
        >>> import torch
        >>> from kmtorch.solvers import solve_bqp, torch_only
        >>> with torch_only():
        ...     solve_bqp(torch.eye(2)[None], torch.tensor([[1.0, 0.0]])).x.tolist()
        [[1.0, 0.0]]
    """
    with backend("torch"):
        yield


def use_kernels(tensor: Tensor) -> bool:
    """Whether work on ``tensor`` goes to a Numba kernel."""
    return tensor.device.type == "cpu" and chosen_backend() == "auto"


def run_kernel(kernel: Callable[..., None], *arguments: Any, alone: bool = False) -> None:
    """Run a kernel of ``kernels.cpu`` on torch's number of threads, or ``alone`` if waking them would take longer.

    Tensors are passed as views, so those that the kernel writes must be contiguous.
    """
    notice_crowding()
    arrays = [a.detach().contiguous().numpy() if isinstance(a, Tensor) else a for a in arguments]
    threads = torch.get_num_threads()
    kernel(1 if alone else threads, *arrays)
    if torch.get_num_threads() != threads:  # Numba shares torch's OpenMP runtime, and resets it when it starts.
        torch.set_num_threads(threads)
