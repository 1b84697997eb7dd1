"""What ``train`` and ``simulate`` share: one run or a sweep, on one rank or several."""

import os
import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from kmtorch.cli.compiling_ahead import COMPILER
from kmtorch.cli.config import Config, Configurator
from kmtorch.cli.importing import importing
from kmtorch.core.errors import InputError, Interrupted
from kmtorch.runtime.launch import is_first_rank, launched_externally, slurm_tasks
from kmtorch.runtime.run_folder import check_folder, choose_folder

Task = Callable[[Namespace, Config, Path], Any]

# Lightning starts further ranks by replaying the command line, and this tells them the folder that was chosen.
_FOLDER = "KMTORCH_RUN_FOLDER"


def launch(
    configurator: Configurator,
    arguments: Namespace,
    words: list[str],
    task: Task,
    result: Callable[[Path], Any] = lambda folder: None,
) -> Path:
    """Run ``task`` once, or for each job of a sweep, and return the folder. ``result`` reads a job's outcome."""
    if arguments.out is None and launched_externally() and _FOLDER not in os.environ:
        raise InputError("under torchrun or Slurm, give --out DIR, so that all ranks use one folder.")
    folder = choose_folder(Path(os.environ[_FOLDER]) if _FOLDER in os.environ else arguments.out, arguments.resume)
    if arguments.multirun:
        # Another rank may have written Hydra's file already. Each job checks its own folder in any case.
        marks = ("sweep.csv",) if launched_externally() else ("multirun.yaml", "sweep.csv")
        check_folder(folder, marks, arguments.resume, arguments.overwrite)
        quiet = [] if is_first_rank() else ["hydra.output_subdir=null", "hydra/hydra_logging=none"]
        configurator.sweep([*words, *quiet], folder, partial(_job, arguments, task, result))
        return folder
    os.environ[_FOLDER] = str(folder)
    try:
        _within_budget(task, arguments, configurator.compose(words), folder)
    finally:
        del os.environ[_FOLDER]
    return folder


def _within_budget(task: Task, arguments: Namespace, config: Config, folder: Path) -> Any:
    with COMPILER:
        if "model" in config:
            COMPILER.guess(config)
        with importing():
            from kmtorch.core.backend import backend, chosen_backend
            from kmtorch.core.memory import memory_budget

        _check_tasks(config["trainer"])
        with backend(chosen_backend()), memory_budget(config["memory_mb"]):
            return task(arguments, config, folder)


def _check_tasks(trainer: Config) -> None:
    """Slurm's tasks would each do the whole run, and all but the first would drop their result."""
    if slurm_tasks() > 1 and "LOCAL_RANK" not in os.environ and trainer["devices"] == trainer["num_nodes"] == 1:
        from kmtorch.runtime.slurm import mismatch

        raise mismatch(1, 1)


def _job(
    arguments: Namespace, task: Task, result: Callable[[Path], Any], config: Config, folder: Path, words: list[str]
) -> Any:
    """A job with ranks of its own becomes a command of its own, since its children would replay the whole sweep."""
    if launched_externally() or config["trainer"]["devices"] == 1:
        return _within_budget(task, arguments, config, folder)
    paths = {name.replace("_", "-"): path for name, path in vars(arguments).items() if isinstance(path, Path)}
    flags = [f"--{name}={path}" for name, path in paths.items() if name != "out"]
    flags += [f"--{name}" for name in ("resume", "overwrite") if getattr(arguments, name)]
    command = [
        sys.executable,
        "-m",
        "kmtorch",
        arguments.command,
        f"--out={folder}",
        *flags,
        *arguments.subjects,
        *words,
    ]
    with subprocess.Popen(command) as job:
        try:
            status = job.wait()
        except KeyboardInterrupt as stop:
            job.terminate()
            raise Interrupted(getattr(stop, "signal", 2), saved=job.wait() > 128) from None
    if status:
        raise InputError(f"the job in {folder} ended with status {status}.")
    return result(folder)
