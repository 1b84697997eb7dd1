"""Memory and time from 10 to 100 million ratings, and two ranks against one."""

import json
import os
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from common import publish, run, timed

import kmtorch
from kmtorch.reports.tables import Table

ITEMS = 17_770
RATINGS_PER_USER = 208  # Both as in the Netflix Prize set.
PART = 2_500_000
FEW_ROUNDS = 1

# Runs a command in each rank, and prints that rank's peak memory in kB.
COMMAND = """
import sys
from kmtorch.cli.main import main
status = main(sys.argv[1:])
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
sys.exit(status)
"""


def parts(millions: int, seed: int) -> Iterator[pa.Table]:
    """Stars of rank 4 plus noise, with log-normal counts per user and Zipf-like ones per item.

    Each part has its own users, in a random order of rows.
    """
    rng = np.random.default_rng(seed)
    n_parts, n_users = millions * 10**6 // PART, PART // RATINGS_PER_USER
    chances = np.repeat(np.arange(ITEMS), (1e9 * (np.arange(ITEMS) + 150.0) ** -1.9).astype(int))
    item_factors = rng.normal(size=(4, ITEMS))
    for part in range(n_parts):
        counts = rng.lognormal(0, 1.0, n_users)
        counts = (10 + counts * 1.45 * PART / counts.sum()).astype(int)
        keys = np.sort(np.repeat(np.arange(n_users) * ITEMS, counts) + rng.choice(chances, counts.sum()))
        users, items = np.divmod(rng.permutation(keys[np.r_[True, keys[1:] > keys[:-1]]])[:PART], ITEMS)
        stars = 3.5 + 0.75 * rng.normal(size=PART)
        for factors in item_factors:
            stars += 0.35 * rng.normal(size=n_users)[users] * factors[items]
        columns = {"userId": users * n_parts + part, "movieId": items, "rating": stars.round().clip(1, 5)}
        yield pa.table(columns | {"timestamp": rng.integers(8e8, 1.6e9, PART)})


def generated(options: Namespace, millions: int, form: str) -> Path:
    """One CSV file, or a folder of Parquet parts."""
    path = options.out / f"ratings-{millions}m.{form}"
    if path.exists():
        return path
    partial = path.with_suffix(".partial")
    (partial if form == "parquet" else options.out).mkdir(parents=True, exist_ok=True)
    for number, table in enumerate(parts(millions, options.seed)):
        if form == "parquet":
            pyarrow.parquet.write_table(table, partial / f"part-{number}.parquet")
            continue
        with partial.open("ab" if number else "wb") as file:
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=number == 0))
    return partial.rename(path)


def train(source: Path, folder: Path, *words: str, **variables: str) -> tuple[float, float, float]:
    """The highest peak of any rank in GB, and the seconds of the command and of its last round, links' choice aside."""
    script = folder / "command.py"
    script.write_text(COMMAND)
    command = [sys.executable, script, "train", source, "--out", folder / "run", "trainer=cpu", *words]
    printed, seconds = timed(subprocess.check_output, command, env=os.environ | variables)
    last = kmtorch.load(folder / "run").info["history"][-1]
    a_round = sum(value for name, value in last.items() if name.startswith("seconds") and "neighbours" not in name)
    return max(map(int, printed.split())) * 1024 / 1e9, seconds, a_round


def sizes(options: Namespace, model: str) -> None:
    """The whole command: reading, validating, refitting and saving. Without --full, each stage has one round."""
    rounds = [] if options.full else [f"trainer.max_epochs={FEW_ROUNDS}"]
    rows = []
    for millions in (10, 25, 100):
        with TemporaryDirectory() as folder:
            peak, seconds, a_round = train(generated(options, millions, "csv"), Path(folder), f"model={model}", *rounds)
        rows.append([millions, peak, seconds, seconds / millions, a_round, 1e3 * a_round / millions])
        print(rows[-1], file=sys.stderr)
    header = "Millions", "Peak, GB", "The command, s", "Per million", "A round, s", "Per million, ms"
    publish(options, f"scale_{model}", Table(f"model={model}", header, rows))


def default(options: Namespace) -> None:
    sizes(options, "default")


def ranking(options: Namespace) -> None:
    sizes(options, "ranking")


def sequential(options: Namespace) -> None:
    """25 million events as a log, with all the model's rounds."""
    with TemporaryDirectory() as folder:
        words = "model=sequential", "data.columns=[0,1,null,3]"
        peak, seconds, _ = train(generated(options, 25, "csv"), Path(folder), *words)
    publish(options, "scale_sequential", Table("model=sequential", ("Peak, GB", "The command, s"), [[peak, seconds]]))


def ranks(options: Namespace) -> None:
    """Each rank has one thread."""
    source, rows = generated(options, 50, "parquet"), []
    for count in (1, 2):
        with TemporaryDirectory() as folder:
            words = "model.dim=16", f"trainer.max_epochs={FEW_ROUNDS}", f"trainer.devices={count}"
            figures = train(source, Path(folder), *words, OMP_NUM_THREADS="1")
            rows.append([count, *figures, json.loads(Path(folder, "run/metrics.json").read_text())["val_rmse"]])
    header = "Ranks", "Peak of a rank, GB", "The command, s", "A round, s", "Held-out RMSE"
    publish(options, "ranks", Table("50 million ratings in Parquet parts, D=16", header, rows))


if __name__ == "__main__":
    run(__doc__, default, ranking, sequential, ranks)
