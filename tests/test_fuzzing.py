"""Every reader gives a result or an InputError for damaged files. KMTORCH_FUZZ_ROUNDS makes the search longer."""

import gzip
import io
import json
import os
import random
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import kmtorch
from kmtorch.io.bqp_files import read_problems
from kmtorch.ratings.catalogue.id_files import read_item_lists
from kmtorch.ratings.catalogue.titles import read_titles
from kmtorch.ratings.reading import read_pairs
from kmtorch.runtime.trainer import SafeCheckpoints
from kmtorch.wireless.alignment.replay import read_sweeps
from kmtorch.wireless.files.channel_files import read_channels

STORED = Path(__file__).with_name("stored")
TABLE = b'user,item,rating,timestamp\nann,"a, b",4.5,10\nbo,007,3,11\nann,007,1,12\n'
PIECES = [
    *(bytes([k]) for k in b'\0\xff\n\r",;:\t -.e9[]{}'),
    b"nan",
    b"1e999",
    b"\xef\xbb\xbf",
    b"9" * 30,
    b"\xff\xff\xff\x7f",
]
RAY = {name: [[1, 2], [3, 4]] for name in ("Delay", "Gain", "Phase", "AOAAZ", "AOAEL", "AODAZ", "AODEL")}


def written(write):
    write(content := io.BytesIO())
    return content.getvalue()


MAT = {
    "S": scipy.sparse.eye(3, format="csc"),
    "v": np.ones(3),
    "more": {"a": 1j, "b": "text", "c": np.array([1, "x"], object)},
}
CELLS = {"run": np.array([{"H": np.ones((2, 3)) * 1j}, {"H": np.ones((2, 3)) + 0j}], object)}
READERS = {
    "ratings.csv": (kmtorch.read_ratings, TABLE),
    "ratings.gz": (kmtorch.read_ratings, gzip.compress(TABLE, mtime=0)),
    "ratings.dat": (kmtorch.read_ratings, b"1::2::3::4\n2::2::5::6\n"),
    "dated.csv": (kmtorch.read_ratings, b"user,item,date\n1,1,13/02/2024 9:30 PM +01:00\n1,2,5 Mar 2024\n"),
    "ratings.jsonl": (kmtorch.read_ratings, b'{"user": 1, "item": "a", "stars": 4.5, "time": 7}\n' * 3),
    "ratings.json": (kmtorch.read_ratings, b'[[1, "a", 4.5],\n [2, "a", 3]]'),
    "netflix.txt": (kmtorch.read_ratings, b"1:\n7,3,2005-09-06\n8,5,2005-05-13\n2:\n7,4,2004-01-01\n"),
    "ratings.mtx": (kmtorch.read_ratings, b"%%MatrixMarket matrix coordinate real general\n%\n2 3 2\n1 3 5\n2 1 4\n"),
    "lists.txt": (kmtorch.read_ratings, b"1 7\n2 7 8\n3 7 8 9 10\n"),
    "ratings.xlsx": (kmtorch.read_ratings, written(partial(pd.read_csv(io.BytesIO(TABLE)).to_excel, index=False))),
    "stock.txt": (read_item_lists, b"item\n7\n8\n"),
    "ranking.safetensors": (kmtorch.load, (STORED / "ranking_v2.safetensors").read_bytes()),
    "wide.csv": (partial(kmtorch.read_ratings, wide=True, missing=99), b"user,a,b\nann,1,99\nbo,2,3\n"),
    "pairs.csv": (read_pairs, TABLE),
    "titles.csv": (read_titles, b'movieId,title\n1,"Heat, The"\n2,Up\n'),
    "q.sparse": (read_problems, b"3 3\n1 1 -2\n1 2 3.5\n3 3 1\n"),
    "q.npz": (read_problems, written(partial(np.savez, S=np.ones((2, 3, 3)), v=np.ones((2, 3))))),
    "q.mat": (read_problems, written(partial(scipy.io.savemat, mdict=MAT))),
    "h.npy": (partial(read_channels, n_rx=2, n_tx=3), written(partial(np.save, arr=np.ones((4, 2, 3), complex)))),
    "qd.json": (partial(read_channels, n_rx=2, n_tx=3), json.dumps(RAY).encode()),
    "cells.mat": (partial(read_channels, n_rx=2, n_tx=3), written(partial(scipy.io.savemat, mdict=CELLS))),
    "powers.csv": (read_sweeps, b"seq_index,b1,b2\n" + b"1,-60,-70.5\n2,-65,\n" * 5),
    "powers.npy": (read_sweeps, written(partial(np.save, arr=np.ones((10, 2))))),
    "model.safetensors": (kmtorch.load, (STORED / "compact_v1.safetensors").read_bytes()),
    "trials.safetensors": (
        lambda path: kmtorch.load_campaign(path).rows,
        (STORED / "campaign_v1/trials.safetensors").read_bytes(),
    ),
    "last.ckpt": (SafeCheckpoints().load_checkpoint, (STORED / "checkpoint_v1.ckpt").read_bytes()),
}


@pytest.mark.parametrize("name", READERS)
def test_damage_gives_a_result_or_a_clear_error(name, tmp_path):
    (read, clean), path, rng, refused = READERS[name], tmp_path / name, random.Random(name), 0
    path.write_bytes(clean)
    assert read(path) is not None
    for _ in range(int(os.environ.get("KMTORCH_FUZZ_ROUNDS", 200))):
        content = bytearray(clean)
        for _ in range(rng.randint(1, 3)):
            place, piece = (
                rng.randrange(len(content) + 1),
                rng.choice([*PIECES, *(rng.randbytes(1) for _ in range(12))]),
            )
            content[place : place + rng.choice([0, len(piece), len(piece), len(piece), 5, 10**6])] = piece
        path.write_bytes(content)
        try:
            with warnings.catch_warnings(action="ignore"):
                read(path)
        except kmtorch.InputError as error:
            assert name in str(error)
            refused += 1
    assert refused > 0
