"""Which rank this process is, before any trainer exists."""

import os


def launched_externally() -> bool:
    """Whether torchrun, Slurm or a parent process has started the ranks."""
    return "LOCAL_RANK" in os.environ or _slurm_task() is not None


def is_first_rank() -> bool:
    """Only this process writes files and talks to the user."""
    ranks = [os.environ.get(name) for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK")]
    return all(rank in (None, "0") for rank in (*ranks, _slurm_task()))


def _slurm_task() -> str | None:
    return os.environ.get("SLURM_PROCID") if os.environ.get("SLURM_NTASKS", "1") != "1" else None
