"""``kmtorch.train``, beside the command that calls it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import kmtorch
from kmtorch import InputError
from kmtorch.baselines.simple_lists import Popularity
from kmtorch.cli.main import main
from kmtorch.kolmogorov.tasks import NEXT_ITEMS
from kmtorch.ratings import planted_orders


@pytest.fixture
def log(picks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log.csv").write_text("user,item\n" + "".join(f"{u},{i}\n" for u, i in zip(*picks[0].pairs(), strict=True)))
    return "log.csv"


@pytest.mark.filterwarnings("ignore:these are a log")
@pytest.mark.parametrize(("key", "name"), [("tastes", "ranking"), ("links", "ranking"), ("dim", "default")])
def test_python_and_the_command_train_the_same_model(log, key, name):
    assert main(["train", log, "--out", "run", f"model.{key}=6", "trainer.max_epochs=2"]) == 0
    run, saved = kmtorch.train(log, epochs=2, **{key: 6}), kmtorch.load("run")
    assert run.config["model"] == saved.info["model"] == kmtorch.fit(log, epochs=1, **{key: 6}).info["model"]
    assert run.config["model"]["name"] == name and torch.equal(run.model.user_factors, saved.user_factors)
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert all(metrics[figure] == value for figure, value in run.metrics.items() if figure != "seconds")


def test_without_a_folder_nothing_is_written_and_without_progress_nothing_said(log, capsys):
    assert kmtorch.train(log, epochs=1, progress=False).metrics["refit"]
    assert [path.name for path in Path().iterdir()] == [log] and capsys.readouterr() == ("", "")


def test_the_refit_is_in_tensorboard(log):
    kmtorch.train(log, "run", epochs=3)
    events = EventAccumulator("run").Reload()
    assert len(events.Scalars("objective")) == len(events.Scalars("refit/objective")) == 3


@pytest.mark.filterwarnings("ignore:these are a log")
def test_a_run_resumes_as_what_it_was_however_its_config_is_laid_out(log):
    kmtorch.train(log, "run", model="default", tastes=3, split="per_user", refit=False, epochs=1)
    Path("run/config.yaml").write_text('{"model": {"name": "default"}, "data": {"split": "per_user"}}')
    resumed = kmtorch.train(log, "run", tastes=3, refit=False, epochs=2, resume=True)
    assert (resumed.config["model"]["name"], resumed.config["data"]["split"]) == ("default", "per_user")
    Path("run/config.yaml").write_text("model: [")
    with pytest.raises(InputError, match=r"config\.yaml is damaged"):
        kmtorch.train(log, "run", resume=True)


def test_the_callers_ratings_stay_as_they_are(small):
    ratings = replace(small[0], values=small[0].values.round())
    before = ratings.fingerprint()
    run = kmtorch.train(ratings, dim=3, epochs=2, progress=False)
    assert ratings.fingerprint() == before and ratings.values.dtype == np.float64
    assert torch.equal(run.model.user_factors, kmtorch.fit(ratings, dim=3, epochs=2).user_factors)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resume": True}, "needs out"),
        ({"split": "time"}, "temporal"),
        ({"data": {"fractoin": 0.2}}, "Did you mean 'fraction'"),
        ({"model": "ranking", "dim": 3}, "setting of the model 'ranking'"),
        ({"model": dict}, "subclass of kmtorch.Learner"),
        ({"feedback": "implicit"}, "read already"),
    ],
)
def test_mistakes_are_named(small, options, message):
    with pytest.raises(InputError, match=message):
        kmtorch.train(small[0], progress=False, **options)


def test_numpy_scalars_as_settings_are_saved_and_resumed(log):
    options = {"lam": np.float32(4), "seed": np.int64(1), "epochs": np.int64(2), "patience": np.int64(3)}
    for _ in range(2):
        kmtorch.train(log, "run", model="ease", resume=True, progress=False, **options)
    info = kmtorch.load("run").info
    assert (info["model"]["lam"], info["seed"], info["epochs"]) == (4, 1, 2)


@pytest.fixture(scope="module")
def orders():
    return pd.DataFrame(planted_orders()).sort_values("time")[:4000]


def validated(source, **options):
    metrics = kmtorch.train(source, refit=False, progress=False, **options).metrics
    return {name: value for name, value in metrics.items() if name.startswith("val_")}


def test_beside_a_validation_file_the_simple_lists_count_repeats(orders):
    early, late = orders[:3000], orders[3000:]
    beside = validated(early, model="popularity", validation=late)
    favourites = validated(early, model="favourites", validation=late)
    trending = validated(early, model="trending", validation=late)
    assert beside["val_favourites_ndcg@10"] == pytest.approx(favourites["val_with_repeats_ndcg@10"])
    assert beside["val_trending_ndcg@10"] == pytest.approx(trending["val_ndcg@10"])


def test_a_default_split_by_time_divides_the_events_of_a_model_that_uses_none(orders):
    class JudgedOnTheFuture(Popularity):
        task = NEXT_ITEMS

    assert validated(orders, model=JudgedOnTheFuture) == validated(orders, model="popularity", split="temporal")


@pytest.mark.parametrize("guests", [{2, 1}, range(1, 3), {1: "a", 2: "b"}.keys(), np.array([1, 2])])
def test_the_saved_model_notes_any_collection_of_guests(guests, tmp_path):
    log = {"user": [1, 2, 3, 4], "item": ["tea", "tea", "tea", "jam"]}
    kmtorch.train(log, tmp_path / "run", model="popularity", split="none", guests=guests, progress=False)
    saved = kmtorch.load(tmp_path / "run")
    assert saved.user_ids == ["3", "4"] and saved.info["reading"] == {"guests": [1, 2]}
