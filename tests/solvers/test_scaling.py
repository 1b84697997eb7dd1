"""What a GPU needs of the sparse work: a cost that follows the interactions, and chunks that halve."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import kmtorch
from kmtorch.kolmogorov.learning import observations, ranking
from kmtorch.solvers import memory_budget
from kmtorch.solvers.sparse import SparseRows, paired_products
from kmtorch.solvers.sparse_products import add_row_products, normal_product, strongest_products
from kmtorch.solvers.statistics import row_draws, row_statistics
from kmtorch.solvers.transitions import Sequences, Window, strongest_transitions
from kmtorch.training.recipe import Recipe


class Allocations(TorchDispatchMode):
    """Counts the bytes that operations write, and has no memory for a new tensor of over ``limit`` bytes."""

    def __init__(self, limit=float("inf")):
        super().__init__()
        self.limit, self.written, self.largest, self.refused = limit, 0, 0, 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.written += result.nbytes
            if not function._schema.is_mutable:
                self.largest = max(self.largest, result.nbytes)
                if result.nbytes > self.limit:
                    self.refused += 1
                    raise torch.OutOfMemoryError
        return result


def sparse(dense):
    return SparseRows.from_entries(*dense.nonzero().int().T, dense[dense != 0], len(dense))


def uneven(seed, rows, columns):
    """Whole numbers, so that sums are exact and ties common. Rows are from empty to half full."""
    rng = np.random.default_rng(seed)
    density = rng.choice([0, 0.004, 0.01, 0.5], (rows, 1), p=[0.1, 0.5, 0.35, 0.05])
    return torch.tensor(rng.integers(1, 3, (rows, columns)) * (rng.random((rows, columns)) < density)).double()


@pytest.mark.parametrize("megabytes", [0.05, 100])
@pytest.mark.parametrize("seed", range(3))
def test_full_and_sparse_rows_together_agree_with_dense_products(seed, megabytes, backend):
    X, W = uneven(seed, 90, 400), uneven(seed + 9, 400, 400)
    weights, scales = torch.arange(90.0).double(), 1 + torch.arange(400.0).double() % 2
    rows = torch.arange(89, 0, -2)
    with memory_budget(megabytes):
        normal = normal_product(sparse(X), weights, sparse(W), 400)
        best, scores = strongest_products(sparse(X), rows, sparse(W), scales, 5)
    assert torch.equal(normal, (X.T @ (weights[:, None] * X) @ W)[W != 0])
    values, columns = (X @ W * scales).fill_diagonal_(0)[rows].sort(descending=True, stable=True)
    assert torch.equal(scores, values[:, :5])
    assert torch.equal(best.long(), columns[:, :5].masked_fill(values[:, :5] == 0, -1))


def test_transitions_of_a_large_catalogue_are_the_kernels():
    rng = np.random.default_rng(0)
    items = torch.tensor(3000 * rng.random(4000) ** 4).int()
    boundaries = torch.tensor(np.r_[2, rng.choice(3, 3999, p=[0.2, 0.7, 0.1])]).byte()
    arguments = Sequences(items, boundaries), torch.arange(3000), Window(3, 1.0, 0.5), torch.ones(3000).double(), 4
    expected = strongest_transitions(*arguments)[1]
    with kmtorch.backend("torch"):
        torch.testing.assert_close(strongest_transitions(*arguments)[1], expected)


@pytest.mark.parametrize("model", ["ranking", "sequential"])
def test_four_times_the_data_writes_about_four_times_the_bytes(model):
    def written(scale):
        rng = np.random.default_rng(0)
        log = kmtorch.read_ratings(tuple(rng.integers(0, 3000 * scale, (2, 12_000 * scale))))
        with kmtorch.backend("torch"), Allocations() as allocations:
            kmtorch.fit(log, model=model, tastes=4, epochs=2)
        return allocations.written

    assert written(4) / written(1) < 5


def sparse_work():
    generator = torch.Generator().manual_seed(0)
    dense = [torch.rand(shape, generator=generator) for shape in ((400, 60), (60, 60))]
    X, W = (sparse(each * (each < share)) for each, share in zip(dense, (0.2, 0.5), strict=True))
    table, pulls = torch.randn(60, 16, generator=generator), torch.randn(400, 16, generator=generator)
    terms = table, torch.eye(17, 16), torch.ones(400), torch.ones(60, 2)
    rows, owners = torch.arange(400), X.owners()
    assert X.tiles
    return {
        "statistics": lambda: torch.cat([b.clone() for _, _, b in row_statistics(X, *terms)]),
        "draws": lambda: torch.cat([draws for _, _, draws in row_draws(X, *terms, pulls, pulls)]),
        "predictions": lambda: paired_products(pulls, owners, table, X.columns),
        "rows": lambda: add_row_products(torch.zeros(400, 60), X, rows, W),
        "strongest": lambda: strongest_products(X, rows, W, torch.ones(60), 3)[1],
        "normal": lambda: normal_product(X, torch.ones(400), W, 60),
    }


@pytest.mark.parametrize("name", ["statistics", "draws", "predictions", "rows", "strongest", "normal"])
def test_work_goes_on_in_halves_when_memory_runs_out(name):
    work = sparse_work()[name]
    with kmtorch.backend("torch"), memory_budget(1000):
        with Allocations() as free:
            expected = work()
        with Allocations(free.largest // 5) as tight:
            torch.testing.assert_close(work(), expected)
    assert tight.refused


def test_the_device_is_asked_for_all_that_the_torch_path_keeps_there(monkeypatch):
    asked = []
    monkeypatch.setattr(observations, "fits_on", lambda device, size: asked.append(size))
    ratings = kmtorch.ratings.planted_ratings(users=300, items=100).ratings
    data = observations.Observations(ratings, Recipe.build("default", {}, None, 0).learner().scale_for(ratings))
    sides = data.by_user.rows, data.by_item.rows
    kept = [each for rows in sides for each in (rows.pointers, rows.columns, rows.values, *vars(rows.tiles).values())]
    assert asked == [sum(each.nbytes for each in kept)]


def test_long_histories_are_thinned_to_choose_links_but_not_to_fit_them(monkeypatch, backend):
    monkeypatch.setattr(ranking, "_LONGEST_HISTORY", 10)
    X = (np.random.default_rng(0).random((50, 40)) < np.linspace(0.1, 0.9, 50)[:, None]) * 1.0
    learners, finish = [], ranking.Ranking.finish
    monkeypatch.setattr(ranking.Ranking, "finish", lambda self: learners.append(self) or finish(self))
    kmtorch.fit(X.nonzero(), model="ranking", epochs=1, links=5)
    [learner] = learners
    X = learner.data.whole().to_dense(40)
    moments = learner._regression.moments
    gram = X.T @ (learner.user_weights[:, None] * X)
    assert len(moments.columns) == 40 * 5
    torch.testing.assert_close(moments.values, gram[moments.owners(), moments.columns])
