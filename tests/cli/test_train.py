import csv
import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch

import kmtorch
from kmtorch.cli.commands.train import CONFIGURATOR
from kmtorch.cli.presets import presets
from kmtorch.training.recipe import Recipe
from kmtorch.training.table import MODELS

QUICK = ("model.dim=4", "trainer.max_epochs=5")
NAME = "epoch=1 données (1).csv"


@pytest.fixture
def ratings(command, small):
    small[0].save(NAME)
    small[1].save("test.csv")
    return NAME


def metrics(folder="run"):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_train_predict_and_evaluate(command, ratings, small):
    said = command("train", ratings, "--out", "run", *QUICK).err
    assert f"{len(small[0]):,} ratings from 1 to 5, 120 users, 60 items" in said
    assert "5/5" in said
    assert {"model.safetensors", "config.yaml", "checkpoints"} < {path.name for path in Path("run").iterdir()}
    assert metrics()["val_rmse"] < metrics()["val_rmse_of_mean"]
    expected = kmtorch.fit(NAME, 4, 5)  # The saved model has seen all the ratings.
    assert torch.equal(kmtorch.load("run").theta, expected.theta)
    printed = list(csv.DictReader(command("predict", "run", "test.csv").out.splitlines()))
    assert [float(row["prediction"]) for row in printed] == pytest.approx(
        expected.predict(*small[1].pairs()).tolist(), abs=1e-4
    )
    assert json.loads(command("evaluate", "run", "test.csv").out) == kmtorch.evaluate(expected, small[1])
    assert "not held-out" in command("evaluate", "run", ratings).err


def test_unknown_ids_are_reported_and_formulas_stay_text(command, ratings):
    command("train", ratings, "--out", "run", *QUICK)
    Path("pairs.csv").write_text("user,item\n=1+1,item1\nuser1,-5\n")
    done = command("predict", "run", "pairs.csv")
    assert [line.rsplit(",", 1)[0] for line in done.out.splitlines()[1:]] == ["'=1+1,item1", "user1,-5"]
    assert "1 of 2 pairs have an unknown user (first: '=1+1')" in done.err
    assert "\n=1+1," in command("predict", "run", "pairs.csv", "--raw").out


@pytest.mark.parametrize(
    "how", [("data.refit=false",), ("data.split=kfold", "data.refit=false"), ("--validation", "test.csv")]
)
def test_the_held_out_ratings_give_the_reported_error(command, ratings, how):
    command("train", ratings, "--out", "run", *QUICK, *how)
    done = command("evaluate", "run", "run/held_out.csv")
    assert json.loads(done.out)["rmse"] == metrics()["val_rmse"]
    assert "not held-out" not in done.err


def test_a_run_is_never_silently_replaced(command):
    command("train", "--out", "run", *QUICK)
    before = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    assert "--overwrite" in command("train", "--out", "run", *QUICK, status=2).err
    command("train", "--out", "run", "--overwrite", "model.dim=-1", status=2)
    assert "other settings" in command("train", "--out", "run", "--resume", "model.dim=5", status=2).err
    assert all(path.read_bytes() == content for path, content in before.items())
    command("train", "--out", "run", "--resume", "model.dim=4", "trainer.max_epochs=7")
    assert metrics()["epochs"] == 7
    command("train", "--out", "run", "--overwrite", "model.dim=3", "trainer.max_epochs=2")
    assert (metrics()["dim"], metrics()["epochs"]) == (3, 2)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("model.dmi=4", "Did you mean 'model.dim'"),
        ("dim=4", "model.dim"),
        ("model=compakt", "Did you mean 'compact'"),
        ("model.dim=four", "whole number"),
        ("model.dim=4,8", "Add -m"),
        ("model.dim=(", "bad setting"),
        ("model.dim.x=1", "single value"),
        ("trainer.max_epoch=3", "trainer.max_epochs"),
        ("trainer.accelerator=gpux", "cuda"),
        ("solver.bqp=exhaustiv", "local_search"),
        ("solver.bqp_options.episode=1", "episodes"),
        ("data.split=time", "temporal"),
        ("seed=-1", "seed must be"),
        ("missing.csv", "cannot read missing.csv"),
    ],
)
def test_mistakes_name_what_is_valid(command, word, message):
    assert message in command("train", "--out", "run", word, status=2).err
    assert not Path("run").exists()


def test_a_sweep(command, ratings):
    printed = command("train", ratings, "-m", "--out", "a (sweep)", "model.dim=1,4", "trainer.max_epochs=5").out
    rows = list(csv.DictReader(Path("a (sweep)/sweep.csv").read_text().splitlines()))
    assert [metrics(f"a (sweep)/{row['job']}")["dim"] for row in rows] == [1, 4]
    assert float(rows[1]["val_rmse"]) < float(rows[0]["val_rmse"])
    assert rows[1]["val_rmse"] in printed


def test_a_preset_means_the_same_on_the_command_line_and_in_python():
    assert presets("model") == sorted(MODELS)
    for name in MODELS:
        config, described = CONFIGURATOR.compose([f"model={name}"]), Recipe.build(name, {}, None, 0).describe()
        assert {key: config[key] for key in described} == described


@pytest.mark.parametrize("word", [f"{group}={name}" for group in ("solver", "model") for name in presets(group)])
def test_every_preset_trains(command, word):
    tiny = ("data.planted.users=30", "data.planted.items=12", "trainer.max_epochs=2", "data.refit=false")
    if word == "model=trending":
        Path("log.csv").write_text("user,item,time\n" + "".join(f"{k % 7},{k % 11},{k}\n" for k in range(60)))
        tiny = ("log.csv",)
    command("train", "--out", "run", word, *tiny, *["model.dim=3"] * word.startswith("solver"))
    if word.startswith("model") and MODELS[word.removeprefix("model=")].task.name == "ranking":
        assert 0 < metrics()["val_ndcg@10"] <= 1
    else:
        assert 0 < metrics()["train_rmse"] < 2


def test_light_commands_import_little(command):
    command("train", "--out", "run", *QUICK)
    script = (
        "import sys; from kmtorch.cli.main import main; from kmtorch.cli.arguments import parse\n"
        "parse(['train']); assert 'torch' not in sys.modules\n"
        "assert main(['recommend', 'run', 'user1']) == 0; assert 'lightning' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_wheel_holds_the_configs(tmp_path):
    root = Path(kmtorch.__file__).parent.parent
    shutil.copytree(root / "kmtorch", tmp_path / "kmtorch", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(root / name, tmp_path)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    shipped = set(zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))).namelist())
    assert {path.relative_to(root).as_posix() for path in root.glob("kmtorch/conf/**/*.yaml")} <= shipped
