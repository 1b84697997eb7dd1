import contextlib
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings

import kmtorch
from kmtorch.ratings.splitting.splits import split
from kmtorch.ratings.synthetic import planted_ratings
from kmtorch.solvers import torch_only
from kmtorch.solvers.box import descend_in_box

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # Workers that each spin several threads only slow one another down.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_make_parametrize_id(val):
    """Archives hold the time at which they were made, and all workers must agree on the tests' names."""
    return "bytes" if isinstance(val, bytes) else None


@pytest.fixture(params=["kernels", "torch"])
def backend(request):
    with torch_only() if request.param == "torch" else contextlib.nullcontext():
        yield request.param


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("KMTORCH_DATA"):
        pytest.skip("KMTORCH_DATA is not set")
    return Path(os.environ["KMTORCH_DATA"])


@pytest.fixture(scope="session")
def fold1(data_folder):
    return tuple(kmtorch.read_ratings(data_folder / f"ml-100k/u1.{part}") for part in ("base", "test"))


@pytest.fixture(scope="session")
def picks():
    """The training and held-out parts of a log. Users and items are in four clubs, and users mostly pick their own."""
    rng = np.random.default_rng(0)
    same_club = np.arange(240)[:, None] % 4 == np.arange(80) % 4
    users, items = (rng.random(same_club.shape) < np.where(same_club, 0.55, 0.03)).nonzero()
    users, items = rng.permutation([users, items], axis=1)  # Sorted rows would be an order to learn.
    return split(kmtorch.read_ratings(([f"user{u}" for u in users], [f"item{i}" for i in items])), "per_user", 0.2)


@pytest.fixture(scope="session")
def small():
    """The training and held-out parts of a small planted set."""
    return split(planted_ratings(users=120, items=60, dim=4, density=0.5, noise=0.2).ratings, fraction=0.2)


@pytest.fixture(scope="session")
def timed(small):
    """The same parts, with a time for each rating."""
    return [replace(part, timestamps=np.random.default_rng(0).integers(40, size=len(part)) * 1.0) for part in small]


@pytest.fixture
def converged_box_descent(monkeypatch):
    """The CPU kernel descends in a box by coordinates and torch by whole vectors, so they agree only in the limit.

    With this, each takes its own steps, but enough of them to get there.
    """

    def descend(S, v, start, hardness=0.0, sweeps=8):
        return descend_in_box(S, v, start, hardness, sweeps=300)

    monkeypatch.setattr("kmtorch.kolmogorov.learning.blocks.descend_in_box", descend)
    monkeypatch.setattr("kmtorch.kolmogorov.implicit_fitting.descend_in_box", descend)
