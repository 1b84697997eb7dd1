"""Sharing the cores with other programs.

Between operations, OpenMP's threads spin for milliseconds before they sleep. That is fastest on an idle machine. On a
busy one they spin away the turn of the thread that they wait for, and a loop of small operations takes ten times as
long. GNU OpenMP stops spinning while a process has more of its threads than cores. So while this process is kept
waiting for a core, it holds a second, sleeping team of threads. No result changes, since the work is divided as before.
"""

import threading
import time
from contextlib import suppress
from pathlib import Path

import torch

_INTERVAL = 0.2  # Seconds between looks.
_CROWDED = 0.2  # The share of that time spent waiting for a core. Measured: under 0.02 when idle, over 0.4 when busy.
_PATIENCE = 3.0  # The team is held for so many seconds after the last such look.
_PARALLEL_SIZE = 2**20  # Torch fills so many numbers on all its threads.


def _seconds_kept_waiting() -> float:
    """Of this thread so far, where Linux counts them."""
    with suppress(OSError, ValueError, IndexError):
        return int(Path("/proc/thread-self/schedstat").read_text().split()[1]) / 1e9
    return 0.0


class _Watch(threading.local):
    def __init__(self) -> None:
        self.looked_at = time.monotonic()
        self.waited = _seconds_kept_waiting()


class _SleepingTeam:
    def __init__(self) -> None:
        self._holder: threading.Thread | None = None
        self._until = 0.0

    @property
    def is_held(self) -> bool:
        return self._holder is not None and self._holder.is_alive()

    def hold(self, seconds: float) -> None:
        self._until = time.monotonic() + seconds
        if self.is_held:
            return
        started = threading.Event()
        self._holder = threading.Thread(target=self._sleep, args=(torch.get_num_threads(), started), daemon=True)
        with suppress(RuntimeError):  # There may be a limit on threads.
            self._holder.start()
            started.wait()

    def _sleep(self, threads: int, started: threading.Event) -> None:
        """A thread's team starts with its first parallel operation, and ends with the thread."""
        try:
            torch.set_num_threads(threads)
            torch.ones(_PARALLEL_SIZE, device="cpu")
        finally:
            started.set()
        while (left := self._until - time.monotonic()) > 0:
            time.sleep(left)


_WATCH = _Watch()
TEAM = _SleepingTeam()


def notice_crowding() -> None:
    """For loops to call at each step. It costs well under a microsecond."""
    now = time.monotonic()
    if now < _WATCH.looked_at + _INTERVAL:
        return
    waited = _seconds_kept_waiting()
    is_crowded = waited - _WATCH.waited > _CROWDED * (now - _WATCH.looked_at)
    _WATCH.looked_at, _WATCH.waited = now, waited
    if is_crowded and torch.get_num_threads() > 1:
        TEAM.hold(_PATIENCE)
