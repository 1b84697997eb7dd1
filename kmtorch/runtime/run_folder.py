"""The folder of a run. An earlier run in it is never replaced unasked."""

import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path

from kmtorch.core.errors import InputError
from kmtorch.runtime.launch import is_first_rank

HELD_OUT = "held_out.csv"
LEFTOVERS = (".*.partial", "checkpoints/.*.partial")  # What a killed process was writing.

_LEAST_SPACE = 4 << 20


def choose_folder(out: Path | None, resume: bool) -> Path:
    """``out``, or a name under runs/ that is not taken."""
    if out is not None:
        return out
    if resume:
        raise InputError("--resume needs --out DIR, the folder of the run.")
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    return next(path for k in count(1) if not (path := Path("runs") / (stamp + f"_{k}" * (k > 1))).exists())


def run_files(folder: Path, patterns: Sequence[str]) -> Iterator[Path]:
    return (path for pattern in patterns for path in sorted(folder.glob(pattern)))


def check_folder(folder: Path, patterns: Sequence[str], resume: bool, overwrite: bool) -> None:
    """Before any work: refuse a folder that cannot be written, or that holds files matching ``patterns``."""
    if not is_first_rank():
        return
    existing = next(run_files(folder, patterns), None)
    if existing is not None and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds a run ({existing.name}). Choose another --out, or add --resume or --overwrite "
            "(in Python: out, resume=True, overwrite=True)."
        )
    try:
        nearest = next(path for path in (folder, *folder.parents) if path.exists())
        with tempfile.TemporaryFile(dir=nearest):
            if shutil.disk_usage(nearest).free < _LEAST_SPACE:
                raise InputError(f"cannot write to {folder}: its disk is full.")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from error


def check_output_file(out: Path, source: str | Path, overwrite: bool) -> None:
    """Before any work: refuse an array file that is the input, is taken, or cannot be written."""
    from kmtorch.io.array_files import check_output

    check_output(out)
    if out.exists() and Path(source).exists() and out.samefile(source):
        raise InputError(f"{out} is the input. Choose another --out.")
    check_free(out, overwrite)


def check_free(out: Path, overwrite: bool) -> None:
    """Before any work: refuse a file that is taken, or cannot be written."""
    if out.is_dir():
        raise InputError(f"{out} is a folder. Give --out the name of a file.")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or add --overwrite.")
    check_folder(out.parent, (), False, False)


def tensorboard_advice(folder: Path) -> str:
    """With the folder quoted as this system's shell needs it."""
    quoted = subprocess.list2cmdline([str(folder)]) if sys.platform == "win32" else shlex.quote(str(folder))
    return f"See the curves with: tensorboard --logdir {quoted}"
