"""The one memory budget that sizes all chunks."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import torch

from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError

_override: ContextVar[int | None] = ContextVar("memory_budget", default=None)


@contextmanager
def memory_budget(megabytes: float | None) -> Iterator[None]:
    """Within this block, cut batches into chunks that need about this much working memory. Results do not change.

    Args:
        megabytes: The budget. None leaves it as it is: by default an eighth of a GPU, or the CPU's last-level cache.

    Example:
        >>> import torch
        >>> from kmtorch.solvers import memory_budget, solve_bqp
        >>> with memory_budget(0.01):
        ...     solve_bqp(torch.eye(4).expand(100, 4, 4), torch.ones(100, 4)).x.shape
        torch.Size([100, 4])
    """
    if megabytes is not None:
        check_number("the memory budget", megabytes, 0, 1e9, positive=True)
    token = _override.set(_override.get() if megabytes is None else max(int(megabytes * 2**20), 1))
    try:
        yield
    finally:
        _override.reset(token)


def budget(device: torch.device) -> int:
    """In bytes: the override, or ``KMTORCH_MEMORY_MB``, or else what suits the device."""
    if (override := _override.get()) is not None:
        return override
    if text := os.environ.get("KMTORCH_MEMORY_MB"):
        with suppress(ValueError, OverflowError):
            if float(text) > 0:
                return max(int(float(text) * 2**20), 1)
        raise InputError(f"KMTORCH_MEMORY_MB must be a positive number, not {text!r}.")
    return _derived(device)


@cache
def _derived(device: torch.device) -> int:
    """An eighth of a GPU. On a CPU, about the last-level cache: a chunk is then still there for the next step."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory // 8
    with suppress(OSError, ValueError):
        cache_size = int(Path("/sys/devices/system/cpu/cpu0/cache/index3/size").read_text().strip().removesuffix("K"))
        return min(max(cache_size << 10, 16 << 20), 64 << 20)
    return 16 << 20


def fits_on(device: torch.device, size: int) -> bool:
    """Whether data of ``size`` bytes may stay on the device, beside the chunks."""
    return device.type == "cpu" or size <= 4 * budget(device)


def out_of_memory(error: BaseException) -> bool:
    """Torch reports a failed allocation on the CPU as a plain RuntimeError."""
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in str(error)
