"""``kmtorch doctor``: what is installed, and what will run where. It prints Markdown, to paste into a report."""

import os
import platform
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import torch

from kmtorch import __version__
from kmtorch.cli.main import say
from kmtorch.core.backend import backend, chosen_backend, has_triton
from kmtorch.core.memory import budget
from kmtorch.io.files import cache_folder
from kmtorch.kernels.cache import cache_folders
from kmtorch.kernels.self_check import fault_of, verdict_on
from kmtorch.kernels.verdicts import installed_version, verdict_folder
from kmtorch.reports.tables import Table
from kmtorch.solvers.candidates import CANDIDATES

_PACKAGES = ("torch", "triton", "numba", "numpy", "lightning", "hydra-core")
_BATCHED_EIGH = "2.12"
_CPU = torch.device("cpu")


def run(arguments: Namespace) -> None:
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    with backend(chosen_backend()):
        for table in (_versions(), _devices(gpus), _caches()):
            print(table.markdown(), flush=True)
        print(_kernels(gpus).markdown(), flush=True)
    if arguments.benchmark:
        from kmtorch.cli.benchmark import benchmark

        print(benchmark(gpus[:1]).markdown())


def _versions() -> Table:
    rows = [("kmtorch", __version__), ("Python", platform.python_version()), ("System", platform.platform())]
    rows += [(name, installed_version(name) or "not installed") for name in _PACKAGES]
    rows.append(("CUDA", torch.version.cuda or "not in this build of torch"))
    return Table("Versions", ("What", "Version"), rows)


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _devices(gpus: list[torch.device]) -> Table:
    features = f"{torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}"
    rows = [("cpu", _processor(), features, budget(_CPU) // 2**20)]
    for device in gpus:
        card = torch.cuda.get_device_properties(device)
        features = f"capability {card.major}.{card.minor}, {card.total_memory / 2**30:.0f} GiB"
        rows.append((str(device), card.name, features, budget(device) // 2**20))
    return Table("Devices", ("Device", "Name", "Features", "Memory budget, MiB"), rows)


def _caches() -> Table:
    places = (
        ("Downloads", cache_folder(), "*.zip"),
        ("Verdicts on Triton kernels", verdict_folder(), "*.json"),
        *(("Numba kernels", folder, "**/*.nbc") for folder in cache_folders()),
        ("Triton kernels", Path(os.environ.get("TRITON_CACHE_DIR") or Path.home() / ".triton/cache"), "*/*.cubin"),
    )
    rows = [(what, str(folder), len(list(folder.glob(pattern)))) for what, folder, pattern in places]
    return Table("Caches", ("What", "Folder", "Files"), rows)


def _kernels(gpus: list[torch.device]) -> Table:
    """What runs each hot loop. Every Triton kernel that could be used is judged afresh."""
    choice = chosen_backend()
    rows = []
    if choice == "triton" and not gpus:
        say("Comparing the kernels with the torch path in Triton's interpreter, which takes a minute or so.")
        for candidate in CANDIDATES:
            rows.append(
                ("cpu", candidate.name, "Triton's interpreter", fault_of(candidate, _CPU) or "agrees with torch")
            )
    else:
        rows.append(("cpu", "all", {"auto": "Numba", "torch": "torch", "triton": "Triton's interpreter"}[choice], ""))
    for device in gpus:
        rows += _on_gpu(device, choice)
    note = f"The backend is {choice}."
    if not gpus:
        note += " There is no CUDA device."
    if not gpus and choice != "triton" and has_triton():
        note += " The backend triton checks the GPU kernels on the CPU."
    if gpus and torch.__version__ < _BATCHED_EIGH:
        note += (
            f" Before torch {_BATCHED_EIGH}, CUDA decomposes matrices of over 32 rows one at a time. That slows pilots "
            "on several subcarriers, and learned priors. A later torch mends it."
        )
    return Table("Kernels", ("Device", "Work", "Done by", "Self-check"), rows, note)


def _on_gpu(device: torch.device, choice: str) -> list[tuple[str, str, str, str]]:
    if not has_triton():
        return [(str(device), "all", "torch", "Triton is not installed")]
    say(f"Compiling, comparing and timing the kernels on {device}.")
    rows = []
    for candidate in CANDIDATES:
        verdict = verdict_on(candidate, device, afresh=True)
        used = choice != "torch" and not verdict.objection(needs_speed=choice == "auto")
        finding = verdict.fault or f"agrees with torch, at {verdict.speed_up:.2g} times its speed"
        rows.append((str(device), candidate.name, "Triton" if used else "torch", finding))
    return rows
