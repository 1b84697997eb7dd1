"""Importing torch and Lightning quickly, and a user's own code on request."""

import gc
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from kmtorch.core.errors import InputError

_HOSTED = "torch" in sys.modules  # Another program has called us, and the collector is its own affair.


@contextmanager
def importing() -> Iterator[None]:
    """Imports make a million objects that all stay, and looking for garbage among them takes a fifth of their time."""
    if _HOSTED or "lightning" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def leave_quickly() -> None:
    """Spare Python its search for garbage as it exits."""
    if not _HOSTED:
        gc.freeze()


def located(target: Any) -> Any:
    """What a ``_target_`` or ``--model-class`` names. Modules in the current folder are found too."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(str(target))
    except Exception as error:  # Importing runs the user's own code.
        raise InputError(f"cannot load {target}: {type(error).__name__}: {error}") from error
