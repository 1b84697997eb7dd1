"""Kernels on several threads, and on other processors."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from kmtorch.kernels.cpu import gram, threads

GRAM = """
import sys
import numpy as np
from kmtorch.kernels.cpu import simd
assert simd.WIDE_LANES == 8
simd.WIDE_LANES = int(sys.argv[1])  # LLVM splits vectors that the processor lacks.
from kmtorch.kernels.cpu import gram
for width in range(8, 57, 8):
    table = np.random.default_rng(width).normal(size=(300, width))
    entries = np.array([0, 300]), np.arange(300, dtype=np.int32), np.ones(300)
    grams, moments = np.empty((1, width, width)), np.empty((1, width))
    gram.row_statistics(1, *entries, table, np.empty((0, 2)), np.zeros((width + 1, width)), np.ones(1), grams, moments)
    assert np.allclose(grams[0], table.T @ table) and np.allclose(moments[0], table.sum(0))
"""


def test_callers_on_several_threads_get_their_own_results():
    def squares(seed):
        table = np.random.default_rng(seed).normal(size=(500, 8))
        rows, out = np.arange(500, dtype=np.int32), np.empty(500)
        gram.paired_products(2, table, rows, table, rows, out)
        return np.allclose(out, (table**2).sum(1))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(squares, range(40)))


@pytest.mark.parametrize("kind", [ValueError, KeyboardInterrupt])
def test_an_error_in_a_share_reaches_the_caller(kind):
    def share(thread):
        raise kind("mine")

    with pytest.raises(kind, match="mine"):
        threads._in_parallel(share, 1)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", ["8", "16"])
def test_gram_matrices_on_vectors_of_either_width(tmp_path, lanes):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", GRAM, lanes], env=os.environ | plain).returncode == 0
