"""``kmtorch doctor --benchmark``: the models and the wireless methods, timed on each backend."""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from kmtorch.campaigns.scenario import Scenario
from kmtorch.campaigns.scenarios import SCENARIOS
from kmtorch.cli import workloads
from kmtorch.cli.main import say
from kmtorch.core.backend import backend, has_triton
from kmtorch.kernels.self_check import seconds_of
from kmtorch.ratings.table import Ratings
from kmtorch.reports.tables import Table

MODELS = ("default", "ranking", "sequential", "compact", "itemknn", "sasrec", "popularity", "trending", "favourites")
RATINGS: dict[str, Any] = {"users": 4000, "items": 2500, "density": 0.05}
TRIALS = {"cpu": 16, "cuda": 256}
_SHORTER: dict[str, dict[str, Any]] = {"moving_channel": {"intervals": 2}}


class Row(NamedTuple):
    """From a device to the call that is timed there, and how many ``units`` of time its seconds are."""

    prepare: Callable[[torch.device], workloads.Call]
    units: Callable[[torch.device], float] = lambda _: 1.0


def benchmark(gpus: list[torch.device]) -> Table:
    cpu = torch.device("cpu")
    columns = {"CPU, Numba": (cpu, "auto"), "CPU, torch": (cpu, "torch")}
    for device in gpus:
        columns[f"{device}, torch"] = device, "torch"
        if has_triton():
            columns[f"{device}, Triton"] = device, "triton"

    ratings = workloads.timed_ratings(**RATINGS)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for label, row in (_training(ratings) | _wireless(Path(folder))).items():
            say(f"Timing {label.partition(',')[0]}.")
            rows.append([label, *(_time(row, *column) for column in columns.values())])
    note = (
        f"Each is timed once, after a run that loads its kernels. The models fit {len(ratings):,} synthetic ratings, "
        f"and sasrec for one epoch. A scenario runs a batch of {TRIALS['cpu']} trials, or {TRIALS['cuda']} on a GPU, "
        "and the moving channel has two intervals."
    )
    return Table("Benchmark", ("Work", *columns), rows, note)


def _time(row: Row, device: torch.device, name: str) -> float:
    with backend(name), warnings.catch_warnings(action="ignore"):  # The data are made up, and so are their faults.
        call = row.prepare(device)
        if (device.type, name) != ("cpu", "torch"):  # The one path that has no kernels to load.
            call()
        return seconds_of(call, device) * row.units(device)


def _training(ratings: Ratings) -> dict[str, Row]:
    rows = {}
    for name in MODELS:
        settings: dict[str, Any] = {"epochs": 1} if name == "sasrec" else {}
        rows[f"fit {name}, s"] = Row(partial(workloads.fitting, ratings, name, **settings))
    for name in workloads.MAIN_MODELS:
        rows[f"fit {name} with features, s"] = Row(partial(workloads.fitting_with_features, ratings, name))
        rows[f"update {name}, s"] = Row(partial(workloads.updating, ratings, name))
    return rows


def _wireless(folder: Path) -> dict[str, Row]:
    def trials(scenario: Scenario, method: str, device: torch.device) -> workloads.Call:
        return workloads.simulating(scenario, method, TRIALS[device.type], device)

    rows = {}
    for name in SCENARIOS:
        for method in ("auto", *workloads.METHODS.get(name, ())):
            prepare = partial(trials, _scenario(name, folder), method)
            rows[f"{name} {method}, ms a trial"] = Row(prepare, lambda device: 1000 / TRIALS[device.type])
    return rows | {"learn a prior, s": Row(partial(workloads.learning, _scenario("pilots", folder)))}


def _scenario(name: str, folder: Path) -> Scenario:
    """With its defaults. Replay needs a file, and gets sweeps in which a peak wanders over 64 beams."""
    parameters = _SHORTER.get(name, {})
    if name == "replay":
        peaks = 32 + 30 * np.sin(np.arange(1000) / 15)
        np.save(folder / "sweeps.npy", 0.01 + 1 / (1 + (np.arange(64) - peaks[:, None]) ** 2))
        parameters = {"channel_file": str(folder / "sweeps.npy")}
    return SCENARIOS[name](**parameters)
