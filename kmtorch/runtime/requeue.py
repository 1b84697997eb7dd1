"""Slurm's signal before the time limit: the run is saved, and the job goes back into the queue."""

import logging
import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kmtorch.runtime.launch import is_first_rank

SIGNAL: int | None = getattr(signal, "SIGUSR1", None)  # Windows has none.

asked = threading.Event()


def _note(number: int, frame: Any) -> None:
    asked.set()


@contextmanager
def listening() -> Iterator[None]:
    """In a Slurm job, let the signal set ``asked``, unless the program has its own use for it."""
    in_job = "SLURM_JOB_ID" in os.environ and threading.current_thread() is threading.main_thread()
    if not in_job or SIGNAL is None or signal.getsignal(SIGNAL) != signal.SIG_DFL:
        yield
        return
    signal.signal(SIGNAL, _note)
    try:
        yield
    finally:
        signal.signal(SIGNAL, signal.SIG_DFL)
        asked.clear()


def requeue() -> None:
    """Slurm answers by ending all of the job's tasks."""
    if not is_first_rank():
        return
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    log = logging.getLogger("kmtorch")
    log.info(f"Putting job {job} back into the queue.")
    try:
        subprocess.run(["scontrol", "requeue", job], check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        log.warning(f"Job {job} could not be queued again: {getattr(error, 'stderr', None) or error}")
