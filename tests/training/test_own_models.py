"""Models from outside the package, and ItemKNN, which is written as they are."""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

import kmtorch
from kmtorch.cli.main import main
from kmtorch.kolmogorov import Task
from kmtorch.testing import ModelContract


@dataclass(frozen=True, eq=False, repr=False)
class Offsets(kmtorch.Recommender):
    """An item's mean, plus the mean by which the user exceeds the means of their items."""

    means: torch.Tensor

    def history_scores(self, histories):
        excess = histories.values - self.means[histories.columns]
        offsets = histories.sums(torch.ones_like(self.means)[:, None], excess) / (histories.counts[:, None] + 1)
        return self.means + offsets


class FitOffsets(kmtorch.Learner):
    model_class = Offsets
    task = Task.RATING

    def step(self, index):
        self.state["means"] = self.data.by_item.totals / self.data.by_item.counts


class TestAModelOfRatings(ModelContract):
    model = FitOffsets


def test_a_model_of_ratings_is_validated_by_its_error_and_says_what_it_cannot_fold_in(small):
    run = kmtorch.train(small[0], model=FitOffsets, progress=False)
    assert run.metrics["val_rmse"] < run.metrics["val_rmse_of_mean"]
    with pytest.warns(UserWarning, match="no with_items, so 1 new items"):
        assert run.model.fold_in([("new", "item1", 5), ("new", "novelty", 4)]).item_ids == run.model.item_ids


def test_the_contract_notices_a_model_that_ignores_its_seed():
    class Careless(FitOffsets):
        def step(self, index):
            self.state["means"] = torch.rand(self.data.n_items)

    with pytest.raises(AssertionError):
        type("Contract", (ModelContract,), {"model": Careless})().test_the_seed_decides_the_model()


def test_a_file_never_imports_the_code_that_it_names(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("shop_models.py").write_text(Path(__file__).read_text().partition("class TestAModel")[0])
    assert main(["train", "--out", "run", "model._target_=shop_models.FitOffsets"]) == 0
    del sys.modules["shop_models"]
    assert main(["recommend", "run", "user1"]) == 2 and "shop_models" not in sys.modules
    assert "--model-class shop_models.Offsets" in capsys.readouterr().err
    assert main(["recommend", "run", "user1", "--model-class", "shop_models.Offsets"]) == 0
    assert main(["train", "--out", "other", "model._target_=shop_models.FitOffsets", "model.dim=3"]) == 2
    assert main(["train", "--out", "other", "model._target_=shop_models.Offsets"]) == 2


def test_itemknn_sums_the_cosines_of_the_nearest_neighbours(picks, backend):
    log = kmtorch.read_ratings((*picks[0].pairs(), np.random.default_rng(0).uniform(1, 9, len(picks[0]))))
    model = kmtorch.fit(log, model="itemknn", neighbours=7, shrinkage=2.0, trainer={"precision": "64-true"})
    X = model.rated.to_dense(log.n_items).numpy()
    norms = np.sqrt((X**2).sum(0) + 2)
    cosines = X.T @ X / np.outer(norms, norms) * (1 - np.eye(log.n_items))
    cosines[cosines < np.sort(cosines)[:, -7:-6]] = 0
    assert model.predict(log.user_ids[5], log.item_ids).numpy() == pytest.approx(X[5] @ cosines)
