"""How long a person waits for the whole command on ML-1M, and for one fit."""

import os
import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import cmfrec
import numpy as np
import scipy.sparse
from common import data_file, publish, run, split_1m, timed
from threadpoolctl import threadpool_limits

import kmtorch
from kmtorch.cli.main import main
from kmtorch.reports.tables import Table
from kmtorch.runtime.trainer import Saver
from kmtorch.training.module import RatingModule

# The same job with a peer: read, validate on a tenth, fit again on all, and save.
PEER = """
import sys, numpy as np, pandas, cmfrec, threadpoolctl
threadpoolctl.threadpool_limits(1, "blas")
table = pandas.read_csv(sys.argv[1], sep=":", header=None, usecols=[0, 2, 4])
table.columns = ["UserId", "ItemId", "Rating"]
held = np.random.default_rng(0).random(len(table)) < 0.1
fit = lambda rows: cmfrec.CMF(k=32, lambda_=15.0, niter=15, verbose=False).fit(rows)
errors = fit(table[~held]).predict(table.UserId[held], table.ItemId[held]) - table.Rating[held]
print(np.sqrt(np.mean(errors**2)))
model = fit(table)
np.savez("peer.npz", model.A_, model.B_, model.user_bias_, model.item_bias_)
"""
# The least that a peer can do: read, and fit once. It scores nothing.
BARE_PEER = """
import sys, pandas, scipy.sparse, implicit, threadpoolctl
threadpoolctl.threadpool_limits(1, "blas")
table = pandas.read_csv(sys.argv[1], sep=":", header=None, usecols=[0, 2, 4])
model = implicit.als.AlternatingLeastSquares(factors=32)
model.fit(scipy.sparse.csr_matrix((table[4].astype("float32"), (table[0], table[2]))), show_progress=False)
model.save("peer.npz")
"""
WATCHERS = {
    "Figures and histograms of the training": (RatingModule, "_watch"),
    "Validation": (RatingModule, "validation_step"),
    "Checkpoints": (Saver, "on_train_epoch_end"),
}


def command(options: Namespace) -> None:
    path = data_file(options, "ml-1m/ratings.dat").resolve()
    with TemporaryDirectory() as folder:
        settings = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": folder}, "capture_output": True}

        def seconds(*words: object, runs: int = 2) -> float:
            return min(timed(subprocess.run, [sys.executable, *words], check=True, **settings)[1] for _ in range(runs))

        training = "-m", "kmtorch", "train", path, "--out", "run", "--overwrite"
        rows = [
            ["kmtorch train, the first time", seconds(*training, runs=1)],
            ["kmtorch train, later", seconds(*training)],
            ["Of that, importing Lightning", seconds("-c", "import lightning")],
            ["pandas and cmfrec: validate and refit", seconds("-c", PEER, path)],
            ["pandas and implicit: one fit", seconds("-c", BARE_PEER, path)],
            ["kmtorch recommend, one user", seconds("-m", "kmtorch", "recommend", "run", "1")],
        ]
    publish(options, "waiting", Table("Whole commands on ML-1M", ("Command", "Seconds"), rows))


def watching(options: Namespace) -> None:
    """What the command spends on each round's figures, on histograms and on checkpoints."""
    spent = dict.fromkeys(WATCHERS, 0.0)

    def counted(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            result, seconds = timed(method, *arguments)
            spent[name] += seconds
            return result

        return call

    with TemporaryDirectory() as folder, ExitStack() as patches:
        words = ["train", str(data_file(options, "ml-1m/ratings.dat")), "--out", folder, "--overwrite"]
        main(words)  # Imports, and loads the kernels.
        for name, (owner, method) in WATCHERS.items():
            patches.enter_context(mock.patch.object(owner, method, counted(name, getattr(owner, method))))
        whole = timed(main, words)[1]
    rows = [*spent.items(), ("The command, without its imports", whole)]
    publish(options, "watching", Table("Watching the training on ML-1M", ("Part", "Seconds"), rows))


def learning(options: Namespace) -> None:
    train, test = split_1m(options)
    kmtorch.fit(train, epochs=2)
    matrix = scipy.sparse.coo_matrix((train.values.astype(np.float32), (train.users, train.items)))
    model, ours = timed(kmtorch.fit, train, seed=options.seed, repeats=3)
    with threadpool_limits(1, "blas"):
        peer = timed(cmfrec.CMF(k=32, lambda_=15.0, niter=15, verbose=False).fit, matrix, repeats=3)[1]
    header = "RMSE", "Fit, s", "cmfrec, s", "Ratio"
    row = kmtorch.evaluate(model, test)["rmse"], ours, peer, ours / peer
    publish(options, "learning", Table("The default model on ML-1M", header, [row]))


if __name__ == "__main__":
    run(__doc__, command, watching, learning)
