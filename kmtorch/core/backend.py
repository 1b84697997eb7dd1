"""The one place that chooses between the Numba kernels and torch, and that calls a kernel."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

_kernels_allowed = ContextVar("kernels_allowed", default=True)
# Numba's fallback threading layer aborts the process if two threads enter it at once.
_launching = threading.Lock()


@contextmanager
def torch_only() -> Iterator[None]:
    """Within this block, run the torch path, the one that a GPU takes, even for CPU tensors.

    Example:
        >>> import torch
        >>> from kmtorch.solvers import solve_bqp, torch_only
        >>> with torch_only():
        ...     solve_bqp(torch.eye(2)[None], torch.tensor([[1.0, 0.0]])).x.tolist()
        [[1.0, 0.0]]
    """
    token = _kernels_allowed.set(False)
    try:
        yield
    finally:
        _kernels_allowed.reset(token)


def use_kernels(tensor: Tensor) -> bool:
    """Whether work on ``tensor`` goes to a kernel."""
    return tensor.device.type == "cpu" and _kernels_allowed.get()


def run_kernel(kernel: Callable[..., None], *arguments: Any) -> None:
    """Run a kernel of ``kernels.cpu`` on torch's number of threads.

    Tensors are passed as views, so those that the kernel writes must be contiguous.
    """
    import numba

    arrays = [a.detach().contiguous().numpy() if isinstance(a, Tensor) else a for a in arguments]
    wanted = torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    with _launching:
        numba.set_num_threads(threads)
        kernel(threads, *arrays)
    if torch.get_num_threads() != wanted:  # Numba shares torch's OpenMP runtime, and resets it when it starts.
        torch.set_num_threads(wanted)
