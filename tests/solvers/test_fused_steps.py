"""Kernels that fuse many steps, against NumPy."""

import numpy as np
import pytest
import torch

import kmtorch
from kmtorch.solvers import decompositions
from kmtorch.solvers.gaussian import normals
from kmtorch.solvers.shared.shared_steps import boxed_steps, relaxed_steps


@pytest.mark.parametrize(("batch", "dim"), [(1, 1), (5, 17), (49, 32), (100, 129)])
def test_shared_steps(batch, dim, backend):
    rng = np.random.default_rng(dim)
    matrix, (shifts, start) = rng.normal(size=(dim, dim)) / (2 * dim**0.5), rng.normal(size=(2, batch, dim))
    relaxed = boxed = ahead = start
    for step in range(6):
        relaxed = 0.1 * relaxed + 0.9 * (abs(relaxed) @ matrix + shifts)
        following = (ahead @ matrix + shifts).clip(0, 1)
        boxed, ahead = following, following + step / (step + 3) * (following - boxed)
    tensors = [torch.tensor(each) for each in (matrix, shifts, start)]
    np.testing.assert_allclose(relaxed_steps(*tensors, 0.9, 6), relaxed, atol=1e-12)
    np.testing.assert_allclose(boxed_steps(*tensors, 6), boxed, atol=1e-12)
    np.testing.assert_array_equal(tensors[2], start)


@pytest.mark.parametrize("seed", [0, 2**32 - 1])
def test_the_kernel_draws_the_numbers_that_torch_does(seed):
    found = normals(seed, [(300_001,)], torch.zeros(()))
    with kmtorch.backend("torch"):
        torch.testing.assert_close(found, normals(seed, [(300_001,)], torch.zeros(())), atol=3e-6, rtol=0)


def test_small_matrices_are_decomposed_on_one_thread(monkeypatch):
    seen, eigh, before = [], torch.linalg.eigh, torch.get_num_threads()
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: seen.append(torch.get_num_threads()) or eigh(matrix))
    torch.set_num_threads(2)
    try:
        for size in (32, 300):
            decompositions.eigh(torch.eye(size)[None])
        assert seen == [1, 2] and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
