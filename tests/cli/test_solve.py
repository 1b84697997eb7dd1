import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from oracles import binary_optimum, indefinite_problems

SPARSE = "3 4\n1 1 -2\n1 2 -3\n2 2 1\n3 3 5\n"


def rows(done):
    return list(csv.DictReader(done.out.splitlines()))


@pytest.mark.parametrize("content", [SPARSE.encode(), ("# a\n" + SPARSE).replace("\n", "\r\n").encode("utf-16")])
def test_a_sparse_file(command, content):
    Path("q.sparse").write_bytes(content)
    expected = {"problem": "1", "objective": "-7.0", "bound": "-7.0", "optimal": "True", "x": "1 1 0"}
    assert rows(command("solve", "q.sparse", "--method", "sdr", "draws=20")) == [expected]
    assert rows(command("solve", "q.sparse", "--maximise"))[0]["x"] == "0 1 1"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SPARSE[:-6], "promises 4 entries"),
        (SPARSE.replace("3 3 5", "4 3 5"), "line 5: rows and columns run from 1 to 3"),
        (SPARSE.replace("-3", "nan"), "line 3: expected"),
        (SPARSE.replace("2 2 1", "2 1 1"), "line 4: this entry or its mirror"),
        ("99999999 1\n", "limit"),
        ("", "empty"),
    ],
)
def test_a_bad_sparse_file(command, text, message):
    Path("q.sparse").write_text(text)
    assert message in command("solve", "q.sparse", status=2).err


def test_batches_in_either_layout(command):
    S, v = (part.numpy() for part in indefinite_problems(3, 5))
    np.savez("a.npz", S=S, v=v)
    scipy.io.savemat("b.mat", {"problem": {"S": S.transpose(1, 2, 0), "v": v.T}}, do_compression=True)
    assert [float(row["objective"]) for row in rows(command("solve", "a.npz"))] == pytest.approx(binary_optimum(S, v))
    command("solve", "b.mat", "--out", "x.mat")
    assert scipy.io.loadmat("x.mat")["objective"][0] == pytest.approx(binary_optimum(S, v))
    assert "--overwrite" in command("solve", "b.mat", "--out", "x.mat", status=2).err


def test_unclear_array_files(command):
    scipy.io.savemat("cube.mat", {"S": np.ones((3, 3, 3))})
    assert "batch-axis" in command("solve", "cube.mat", status=2).err
    np.savez("objects.npz", S=np.array([{}], object))
    assert "not an array of numbers" in command("solve", "objects.npz", status=2).err
    np.savez("other.npz", a=np.eye(2), b=np.eye(2))
    assert "it holds a, b" in command("solve", "other.npz", status=2).err
