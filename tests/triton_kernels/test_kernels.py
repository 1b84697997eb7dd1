"""The Triton kernels, run in Triton's interpreter against the torch path, and compiled for two kinds of GPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import least_squares_problems

import kmtorch
from kmtorch.cli.main import main
from kmtorch.core.backend import has_triton
from kmtorch.kernels import gpu, self_check
from kmtorch.kernels.gpu import long_rows
from kmtorch.kernels.samples import Sample
from kmtorch.solvers import box, memory_budget, solve_bqp, solve_simplex_qp
from kmtorch.solvers.candidates import CANDIDATES
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products, normal_product
from kmtorch.solvers.statistics import row_draws, row_statistics

CPU = torch.device("cpu")
pytestmark = [
    pytest.mark.triton,
    pytest.mark.skipif(not (has_triton() and os.environ.get("TRITON_INTERPRET")), reason="run `make test-triton`"),
]


@pytest.fixture(autouse=True)
def launched(monkeypatch):
    """The names of the kernels that have run."""
    from triton.runtime.interpreter import GridExecutor

    names, run = [], GridExecutor.__call__

    def recorded(self, *arguments, **keywords):
        names.append(self.fn.__name__)
        run(self, *arguments, **keywords)

    monkeypatch.setattr(GridExecutor, "__call__", recorded)
    return names


def on_both(call):
    with kmtorch.backend("triton"):
        fused = call()
    with kmtorch.backend("torch"):
        return fused, call()


@pytest.mark.parametrize("architecture", ["80", "90"])
def test_every_binary_compiles_without_spills(architecture):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    script = Path(__file__).with_name("compile_all.py")
    binaries = json.loads(subprocess.check_output([sys.executable, script, architecture], env=environment))
    declared = sum(path.read_text().count("\n@kernel\n") for path in Path(gpu.__file__).parent.glob("*.py"))
    assert len({name.split()[0] for name in binaries}) == declared
    assert {name: used for name, used in binaries.items() if used["STACK"] or used["LOCAL"]} == {}
    assert max(used["SHARED"] for used in binaries.values()) <= 48 * 1024


@pytest.mark.parametrize("candidate", CANDIDATES, ids=lambda candidate: candidate.name)
def test_a_kernel_passes_its_own_check(candidate, launched, monkeypatch):
    monkeypatch.setattr(self_check, "INTERPRETED_BATCH", 2)
    assert self_check.fault_of(candidate, CPU) == ""
    assert len(launched) >= len(candidate.sizes)


@pytest.mark.parametrize("dim", [1, 5, 16, 17])
def test_rows_of_every_length_against_numpy(dim, launched, monkeypatch):
    monkeypatch.setattr(long_rows, "PART", 20)
    rng = np.random.default_rng(dim)
    mask = np.arange(70) < np.array([0, 1, 16, 0, 20, 21, 65, 0])[:, None]
    values, factors, affine = (rng.normal(size=shape) for shape in (mask.shape, (70, dim), (70, 2)))
    prior, strength = np.r_[np.eye(dim) + 1, rng.normal(size=(1, dim))], 1 + rng.random(8)
    pulls, noise = rng.normal(size=(2, 8, dim))
    grams = np.einsum("rc,ci,cj->rij", mask, factors, factors) + strength[:, None, None] * prior[:-1]
    moments = (mask * (values * affine[:, 0] + affine[:, 1])) @ factors + strength[:, None] * prior[-1]
    means = np.linalg.solve(grams, (moments + pulls)[..., None])
    draws = means + np.linalg.solve(np.linalg.cholesky(grams).mT, noise[..., None])

    r, c = (torch.tensor(indices).int() for indices in mask.nonzero())
    rows = SparseRows.from_entries(r, c, torch.tensor(values[mask]).float(), 8)
    terms = [torch.tensor(array).float() for array in (factors, prior, strength, affine, pulls, noise)]
    with kmtorch.backend("triton"):
        [(_, *statistics)] = row_statistics(rows, *terms[:4])
        [(_, *solved)] = row_draws(rows, *terms, within=slice(3, 8))
    for found, expected in zip((*statistics, *solved), (grams, moments, means[3:, :, 0], draws[3:, :, 0]), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)
    assert launched == ["_parts_of_long_rows", "_whole_rows"] * 2


@pytest.mark.parametrize("dim", [1, 2, 7, 11])
@pytest.mark.parametrize(("method", "options"), [("exhaustive", {}), ("local_search", {"episodes": 2})])
def test_bqp_of_odd_sizes(dim, method, options, launched):
    S, v = Sample(2, dim, CPU).least_squares()
    S[1] = -S[1]
    fused, plain = on_both(lambda: solve_bqp(S, v, method, **options))
    assert torch.equal(fused.x, plain.x) and len(launched) == 1


@pytest.mark.parametrize("dim", [1, 2, 7])
def test_continuous_problems_of_odd_sizes_and_of_low_rank(dim, launched):
    S, v = (tensor.float() for tensor in least_squares_problems(3, dim))
    S[1], v[1] = 0, 0
    S[2] = v[2].outer(v[2])
    fused, plain = on_both(lambda: solve_simplex_qp(S, v))
    torch.testing.assert_close(fused.objective, plain.objective, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(fused.x.sum(1), torch.ones(3))
    shared = S[:1].expand(3, -1, -1)
    for matrices in (S, shared):
        torch.testing.assert_close(*on_both(lambda M=matrices: box.descend_in_box(M, v, 0 * v, 0.3)), atol=1e-4, rtol=0)
    assert launched == ["_active_set", "_box_descent", "_box_descent"]


def test_products_of_rows_with_empty_ones():
    rng = np.random.default_rng(0)
    dense = [torch.tensor(rng.random(shape) * (rng.random(shape) < 0.8)).float() for shape in ((4, 19), (19, 131))]
    dense[0][1], dense[1][5] = 0, 0
    left, right = (SparseRows.from_entries(*each.nonzero().int().T, each[each > 0], len(each)) for each in dense)
    rows = torch.tensor([3, 1, 3, 0])
    with kmtorch.backend("triton"):
        torch.testing.assert_close(
            add_row_products(torch.ones(4, 131), left, rows, right), 1 + dense[0][rows] @ dense[1]
        )


@pytest.mark.parametrize(
    ("settings", "kernels"),
    [
        ({"factors": 3, "tastes": 3}, {"_whole_rows", "_shared_steps"}),
        ({"dim": 3}, {"_whole_rows", "_box_descent", "_active_set", "_best_corners"}),
        ({"model": "ranking", "tastes": 2}, {"_whole_rows", "_box_descent", "_visit_terms"}),
        ({"model": "mf", "dim": 2}, {"_whole_rows", "_gaussian_draws"}),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "kernels",
)
def test_a_model_is_the_same_on_both_paths(settings, kernels, launched):
    triples = [(u, i, 1 + (u * i + u) % 5) for u in range(5) for i in range(4) if (u + i) % 4]
    users, items, _ = zip(*triples, strict=True)
    predictions = on_both(lambda: kmtorch.fit(triples, epochs=2, **settings).predict(list(users), list(items)))
    torch.testing.assert_close(*predictions, atol=0.02, rtol=0)
    assert set(launched) == kernels | {"_paired_products"}


def test_double_precision_and_large_sizes_take_the_torch_path(launched):
    with kmtorch.backend("triton"):
        assert solve_simplex_qp(*least_squares_problems(2, 5)).gap.max() < 1e-6
        assert solve_simplex_qp(torch.eye(65)[None], torch.zeros(1, 65)).gap.max() < 1e-4
    assert launched == []


def test_the_doctor_runs_the_check_in_the_interpreter(monkeypatch, capsys):
    monkeypatch.setenv("KMTORCH_BACKEND", "triton")
    monkeypatch.setattr("kmtorch.cli.commands.doctor.CANDIDATES", [box.KERNEL])
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    assert main(["doctor"]) == 0
    assert "| cpu | box descent | Triton's interpreter | agrees with torch |" in capsys.readouterr().out


def test_one_dense_block_serves_many_chunks_of_the_normal_product(launched):
    rng = np.random.default_rng(0)
    X, W = (torch.tensor(rng.random(shape) * (rng.random(shape) < 0.3)).float() for shape in ((7, 20), (20, 20)))
    data, matrix = (SparseRows.from_entries(*each.nonzero().int().T, each[each > 0], len(each)) for each in (X, W))
    with kmtorch.backend("triton"), memory_budget(3 * 20 * 4 / 2**20):
        found = normal_product(data, torch.arange(7.0), matrix, 20)
    torch.testing.assert_close(found, (X.T @ (torch.arange(7.0)[:, None] * X) @ W)[W > 0])
    assert len(launched) == 3 * 3
