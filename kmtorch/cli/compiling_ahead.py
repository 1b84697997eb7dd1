"""Compiling a model's kernels in another process, while this one imports and reads."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from kmtorch.cli.main import say
from kmtorch.kernels.cache import can_cache, is_cached
from kmtorch.runtime.launch import is_first_rank

# The kernel by which to tell whether a model's are in the cache.
_TELLTALE = {
    "default": ("draws", "row_draws"),
    "compact": ("simplex", "active_set"),
    "ranking": ("products", "normal_product"),
    "sequential": ("transitions", "strongest"),
}


class Compiler:
    """Fills Numba's cache from another process. If that fails, the kernels compile at their first use."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._model: str | None = None

    def guess(self, config: dict[str, Any]) -> None:
        """Before the data are read, which may change the model: start if nothing has ever been compiled."""
        if "_target_" not in config["model"] and not any(is_cached(*kernel) for kernel in _TELLTALE.values()):
            self._start(config)

    def settle(self, config: dict[str, Any]) -> None:
        """Once the model is known: go on, or start on that one."""
        self._start(config)
        if self._process is not None:
            say("Compiling CPU kernels for this machine, beside the imports. Later runs find them in the cache.")

    def _start(self, config: dict[str, Any]) -> None:
        settings, trainer = config["model"], config["trainer"]
        model = "compact" if settings["name"] == "default" and settings.get("dim") else settings["name"]
        if model == self._model:
            return
        self._stop()
        if model not in _TELLTALE or is_cached(*_TELLTALE[model]) or not _is_worthwhile(trainer):
            return
        command = [sys.executable, "-P", "-m", "kmtorch.cli.warm_up", model, str(trainer.get("precision"))]
        quiet = subprocess.DEVNULL
        self._process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
        self._model = model

    def wait(self) -> None:
        if self._process is not None:
            self._process.wait()

    def _stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
        self._process = self._model = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._stop()


def _is_worthwhile(trainer: dict[str, Any]) -> bool:
    """Whether the kernels will be used and kept, and there is an import to wait for and a core to spare."""
    has_gpu = trainer.get("accelerator") != "cpu" and Path("/dev/nvidiactl").exists()
    uses_numba = not has_gpu and (os.environ.get("KMTORCH_BACKEND") or "auto") == "auto"
    has_time = "lightning" not in sys.modules and (os.cpu_count() or 1) > 1
    return uses_numba and has_time and is_first_rank() and can_cache()


COMPILER = Compiler()
