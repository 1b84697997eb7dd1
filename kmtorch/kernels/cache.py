"""Where Numba keeps the compiled kernels. This imports neither Numba nor torch, so a command can ask at its start."""

import os
import sys
from pathlib import Path

_SOURCES = Path(__file__).with_name("cpu")


def cache_folders() -> list[Path]:
    """Numba takes the first that it can write to."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    return [_SOURCES / "__pycache__", _users_cache()]


def _users_cache() -> Path:
    home = Path(os.path.expanduser("~"))  # noqa: PTH111  # Path.home raises for a user who has none.
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or home / "AppData/Local", "numba", "Cache")
    if sys.platform == "darwin":
        return home / "Library/Caches/numba"
    return Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache", "numba")


def can_cache() -> bool:
    """Whether any of those folders can be written, or made."""
    nearest = (next(filter(os.path.exists, (folder, *folder.absolute().parents))) for folder in cache_folders())
    return any(folder.is_dir() and os.access(folder, os.W_OK) for folder in nearest)


def is_cached(module: str, kernel: str) -> bool:
    """Whether that kernel has been compiled since its file changed, in any precision and for any processor."""
    changed = (_SOURCES / f"{module}.py").stat().st_mtime
    pattern = f"**/{module}.{kernel}-*.py{sys.version_info.major}{sys.version_info.minor}.nbi"
    try:
        return any(index.stat().st_mtime >= changed for folder in cache_folders() for index in folder.glob(pattern))
    except OSError:
        return False
