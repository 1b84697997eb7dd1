"""Reading and training on ML-1M, beside pandas, implicit and cmfrec."""

from argparse import Namespace

import cmfrec
import implicit
import numpy as np
import pandas
import scipy.sparse
from common import data_file, peak_memory, publish, run, split_1m, timed
from threadpoolctl import threadpool_limits

import kmtorch
from kmtorch.reports.tables import Table

ROUNDS = 15


def training(options: Namespace) -> None:
    train, test = split_1m(options)
    matrix = scipy.sparse.coo_matrix((train.values.astype(np.float32), (train.users, train.items)))
    rows = []
    for dim in (8, 16, 32):
        kmtorch.fit(train, dim, 3)  # Compiles the kernels.
        model, ours = timed(kmtorch.fit, train, dim, ROUNDS, options.seed, repeats=3)
        with threadpool_limits(1, "blas"):  # Both peers ask for this, and use their own threads.
            als, csr = implicit.als.AlternatingLeastSquares, matrix.tocsr()
            first = min(timed(als(factors=dim, iterations=ROUNDS).fit, csr, show_progress=False)[1] for _ in range(3))
            second = timed(cmfrec.CMF(k=dim, lambda_=15.0, niter=ROUNDS, verbose=False).fit, matrix, repeats=3)[1]
        rows.append([dim, kmtorch.evaluate(model, test)["rmse"], ours, first, second, ours / min(first, second)])
    header = "D", "RMSE", "kmtorch, s", "implicit, s", "cmfrec, s", "Ratio to the faster"
    publish(options, "training", Table(f"{ROUNDS} rounds on ML-1M", header, rows))


def reading(options: Namespace) -> None:
    source, plain = data_file(options, "ml-1m/ratings.dat"), options.out / "ml-1m.csv"
    plain.parent.mkdir(parents=True, exist_ok=True)
    plain.write_bytes(source.read_bytes().replace(b"::", b","))  # The C parser takes one-character separators alone.
    theirs = timed(pandas.read_csv, plain, header=None, dtype={0: str, 1: str}, engine="c", repeats=7)[1]
    times = {path.name: timed(kmtorch.read_ratings, path, repeats=7)[1] for path in (source, plain)}
    plain.unlink()
    rows = [[name, ours, theirs, ours / theirs] for name, ours in times.items()]
    publish(options, "reading", Table("Reading ML-1M", ("File", "kmtorch, s", "pandas on the CSV, s", "Ratio"), rows))


def memory(options: Namespace) -> None:
    peak = peak_memory("import sys, kmtorch; kmtorch.fit(sys.argv[1], 32)", data_file(options, "ml-1m/ratings.dat"))[0]
    publish(options, "memory", Table("Reading ML-1M and training at D=32", ["Peak memory, GB"], [[peak]]))


if __name__ == "__main__":
    run(__doc__, training, reading, memory)
