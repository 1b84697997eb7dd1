"""25 million ratings, and two ranks against one."""

import itertools
import json
import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow
import pyarrow.csv
from common import data_file, peak_memory, publish, run, timed

import kmtorch
from kmtorch.reports.tables import Table

USERS, ITEMS, RATINGS = 162_000, 60_000, 25_000_000

# Runs the command with its defaults, and prints the seconds of reading and of the rounds, per million ratings.
TRAIN = """
import sys, time, kmtorch
from kmtorch.cli.main import main
main(["train", "--out", sys.argv[2] + "_warm", *sys.argv[3:]])
began = time.perf_counter()
count = len(kmtorch.read_ratings(sys.argv[1])) / 1e6
reading = time.perf_counter() - began
main(["train", sys.argv[1], "--out", sys.argv[2], "data.refit=false", *sys.argv[3:]])
print(reading / count, (time.perf_counter() - began - reading) / count)
"""
USE = """
import sys, time, kmtorch
from kmtorch.kolmogorov.relations import influence
from kmtorch.kolmogorov.rules import mine_rules
model = kmtorch.load(sys.argv[1])
for work in (lambda: sum(1 for _ in model.iter_recommendations()), lambda: (mine_rules(model, 100), influence(model))):
    began = time.perf_counter()
    work()
    print(time.perf_counter() - began)
"""


def large_file(options: Namespace) -> Path:
    """Half-star ratings of rank 8 plus noise, with log-normal counts per user and Zipf-like ones per item."""
    path, rng = options.out / "ratings-25m.csv", np.random.default_rng(options.seed)
    if path.exists():
        return path
    counts = rng.lognormal(0, 1.25, USERS)
    counts = (20 + counts * (1.4 * RATINGS - 20 * USERS) / counts.sum()).clip(max=20_000).astype(int)
    chances = (np.arange(ITEMS) + 120.0) ** -1.6
    keys = (
        np.repeat(np.arange(USERS) * ITEMS, counts)
        + rng.permutation(ITEMS)[rng.choice(ITEMS, counts.sum(), p=chances / chances.sum())]
    )
    keys.sort()
    keys = keys[np.r_[True, keys[1:] > keys[:-1]]]
    users, items = np.divmod(keys[np.sort(rng.permutation(len(keys))[:RATINGS])], ITEMS)
    stars = 3.5 + 0.75 * rng.normal(size=len(users))
    for _ in range(8):
        stars += 0.25 * rng.normal(size=USERS)[users] * rng.normal(size=ITEMS)[items]
    columns = {"userId": users + 1, "movieId": items + 1, "rating": (2 * stars).round().clip(1, 10) / 2}
    path.parent.mkdir(parents=True, exist_ok=True)
    pyarrow.csv.write_csv(pyarrow.table(columns | {"timestamp": rng.integers(8e8, 1.6e9, len(users))}), path)
    return path


def scale(options: Namespace) -> None:
    rows, files = [], {"ML-1M": data_file(options, "ml-1m/ratings.dat"), "25M": large_file(options)}
    for model, words in (("D=16", ["model.dim=16"]), ("default", [])):
        for name, path in files.items():
            with TemporaryDirectory() as folder:
                peak, printed = peak_memory(TRAIN, path, f"{folder}/run", "trainer.enable_progress_bar=false", *words)
                metrics = json.loads(Path(folder, "run/metrics.json").read_text())
                using, seconds = peak_memory(USE, f"{folder}/run")
            rows.append(
                [
                    model,
                    name,
                    peak,
                    *map(float, printed.split()),
                    metrics["val_rmse"],
                    using,
                    *map(float, seconds.split()),
                ]
            )
    header = "Model", "Set", "Peak, GB", "Reading, s per million", "The command, s per million", "Held-out RMSE"
    publish(
        options,
        "scale",
        Table("Scale", (*header, "Peak in use, GB", "Recommend for all, s", "Rules, s"), rows, metrics["data"]),
    )


def lists(options: Namespace) -> None:
    """The whole command with the ranking model: reading, validating and refitting."""
    code = "import sys; from kmtorch.cli.main import main; main(['train', *sys.argv[1:], 'model=ranking'])"
    with TemporaryDirectory() as folder:
        (peak, _), seconds = timed(peak_memory, code, large_file(options), "--out", folder)
        rounds = kmtorch.load(folder).info["history"]
    times = [sum(value for name, value in each.items() if name.startswith("seconds")) for each in rounds]
    header = "Peak, GB", "The command, s", "Choosing links, s", "A later round, s"
    row = peak, seconds, rounds[0]["seconds/neighbours"], float(np.median(times[1:]))
    publish(options, "scale_of_lists", Table("The ranking model on 25M ratings", header, [row]))


def ranks(options: Namespace) -> None:
    """Each rank has one thread. Only the rounds are timed, not the start of the processes."""
    rows, files = [], {"ML-1M": data_file(options, "ml-1m/ratings.dat"), "25M": large_file(options)}
    for (name, path), dim in itertools.product(files.items(), (16, "null")):
        seconds = []
        for count in (1, 2):
            with TemporaryDirectory() as folder:
                settings = [
                    "data.split=none",
                    "trainer=cpu",
                    f"trainer.devices={count}",
                    "trainer.max_epochs=9",
                    f"model.dim={dim}",
                ]
                command = [sys.executable, "-m", "kmtorch", "train", path, "--out", folder, *settings]
                subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True, capture_output=True)
                history = kmtorch.load(folder).info["history"]
            seconds.append(
                float(np.median([sum(v for k, v in entry.items() if k.startswith("seconds")) for entry in history]))
            )
        model = "default" if dim == "null" else f"D={dim}"
        rows.append(
            [
                name,
                model,
                *(1e3 * each for each in seconds),
                seconds[0] / seconds[1],
                history[-1]["bytes_exchanged"] / 1e6,
            ]
        )
    header = "Set", "Model", "One rank, ms", "Two ranks, ms", "Speed-up", "MB exchanged"
    publish(options, "ranks", Table("The median round", header, rows))


if __name__ == "__main__":
    run(__doc__, scale, lists, ranks)
