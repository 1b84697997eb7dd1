"""The host's memory: how much there is, and giving back what has been freed."""

import ctypes
import gc
import os
from contextlib import suppress
from pathlib import Path

LARGE = 4_000_000  # Ratings. From here on, what the allocators keep for later is worth the time to release.
_HUGE = 20_000_000  # From here on, so is what a full collection and a trimmed heap free, in about a second.


def release(ratings: int, trainer: bool = False) -> None:
    """After a stage of work on so many ``ratings``. A ``trainer`` refers to itself, so only the collector frees it."""
    if ratings < LARGE:
        return
    import pyarrow

    pyarrow.default_memory_pool().release_unused()
    if ratings < _HUGE and not trainer:
        return
    gc.collect()
    pyarrow.default_memory_pool().release_unused()
    with suppress(OSError, AttributeError, TypeError):  # Only glibc has this.
        ctypes.CDLL(None).malloc_trim(0)


def host_memory() -> int | None:
    """The bytes that this process may use at most, by the machine and its container. None means unknown."""
    limits = []
    with suppress(ValueError, OSError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=None)
