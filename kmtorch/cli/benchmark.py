"""``kmtorch doctor --benchmark``: training and each scenario, timed on each backend."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from kmtorch.campaigns.scenario import Method, Scenario
from kmtorch.campaigns.scenarios import SCENARIOS
from kmtorch.cli.main import say
from kmtorch.core.backend import backend, has_triton
from kmtorch.core.streams import Streams
from kmtorch.kernels.self_check import seconds_of
from kmtorch.ratings.synthetic import planted_ratings
from kmtorch.ratings.table import Ratings
from kmtorch.reports.tables import Table
from kmtorch.training.fitting import fit

MODELS = ("default", "ranking", "compact")
RATINGS: dict[str, Any] = {"users": 4000, "items": 2500, "density": 0.05}
TRIALS = {"cpu": 16, "cuda": 256}
_SHORTER: dict[str, dict[str, Any]] = {"moving_channel": {"intervals": 2}}

# From a device to the time of some work there, in the unit that its row names.
Timing = Callable[[torch.device], float]


def benchmark(gpus: list[torch.device]) -> Table:
    cpu = torch.device("cpu")
    columns = {"CPU, Numba": (cpu, "auto"), "CPU, torch": (cpu, "torch")}
    for device in gpus:
        columns[f"{device}, torch"] = device, "torch"
        if has_triton():
            columns[f"{device}, Triton"] = device, "triton"

    ratings = planted_ratings(**RATINGS).ratings
    timings: dict[str, Timing] = {f"fit {name}, s": partial(_training, ratings, name) for name in MODELS}
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in SCENARIOS:
            timings[f"{name}, ms a trial"] = partial(_trials, _scenario(name, Path(folder)))
        for label, timing in timings.items():
            say(f"Timing {label.partition(',')[0]}.")
            row: list[str | float] = [label]
            for device, name in columns.values():
                with backend(name):
                    row.append(timing(device))
            rows.append(row)
    note = (
        f"Each is timed once, after a run that loads its kernels. The models fit {len(ratings):,} synthetic ratings. "
        f"The scenarios run the method auto on a batch of {TRIALS['cpu']} trials, or {TRIALS['cuda']} on a GPU, "
        "and the moving channel has two intervals."
    )
    return Table("Benchmark", ("Work", *columns), rows, note)


def _training(ratings: Ratings, model: str, device: torch.device) -> float:
    train = partial(fit, ratings, model=model, trainer={"accelerator": device.type})
    train(epochs=3)
    return seconds_of(train, device)


def _scenario(name: str, folder: Path) -> Scenario:
    """With its defaults. Replay needs a file, and gets sweeps in which a peak wanders over 64 beams."""
    parameters = _SHORTER.get(name, {})
    if name == "replay":
        peaks = 32 + 30 * np.sin(np.arange(1000) / 15)
        np.save(folder / "sweeps.npy", 0.01 + 1 / (1 + (np.arange(64) - peaks[:, None]) ** 2))
        parameters = {"channel_file": str(folder / "sweeps.npy")}
    return SCENARIOS[name](**parameters)


def _trials(scenario: Scenario, device: torch.device) -> float:
    def prepared(trials: int) -> Callable[[], object]:
        case = scenario.draw(Streams(0, torch.arange(trials, device=device)))
        return partial(scenario.run, case, Method("auto"))

    prepared(1)()
    trials = TRIALS[device.type]
    return 1000 * seconds_of(prepared(trials), device) / trials
