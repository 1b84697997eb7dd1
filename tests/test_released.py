"""Programs and configs written for release 0.1.0 keep working.

released_names.json lists every public name of every module of that release, with its parameters. Those after the
star were keyword-only.
"""

import importlib
import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hydra.utils import get_object

import kmtorch
from kmtorch.cli.main import main
from kmtorch.released import aliases

RELEASED = json.loads(Path(__file__).with_name("released_names.json").read_text())


def takes(function, parameters):
    positional, _, keywords = (part.split() for part in parameters.partition("*"))
    signature = inspect.signature(function)
    try:
        signature.bind(*positional, **dict.fromkeys(keywords))
    except TypeError:
        return False
    return list(signature.parameters)[: len(positional)] == positional


def test_every_name_is_where_it_was_and_takes_what_it_took():
    broken = []
    for path, names in RELEASED.items():
        module = importlib.import_module(path)
        for name, parameters in names.items():
            if not hasattr(module, name) or (parameters is not None and not takes(getattr(module, name), parameters)):
                broken.append(f"{path}:{name}")
    assert broken == []


@pytest.mark.parametrize(("old", "new"), aliases.MODULES.items())
def test_an_old_path_gives_the_very_module(old, new):
    module = importlib.import_module(f"kmtorch.{old}")
    assert module is importlib.import_module(f"kmtorch.{new}")
    assert module.__spec__.name == f"kmtorch.{new}"


def test_old_paths_work_as_the_first_thing_a_program_does():
    program = """
import sys, kmtorch
assert kmtorch.errors.InputError is kmtorch.InputError and "torch" not in sys.modules
import kmtorch.solvers.streams
from kmtorch.solvers.kernels.simd import LANES
from kmtorch.wireless.phase_retrieval import uses
from kmtorch.kolmogorov.meaning import describe_tastes
print(kmtorch.solvers.streams.Streams.__name__, LANES, uses.svd_beams.__name__, describe_tastes.__name__)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.split() == ["Streams", "8", "svd_beams", "describe_tastes"]


def test_what_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("kmtorch.solvers.kernels.nothing")
    with pytest.raises(AttributeError, match="nothing"):
        _ = kmtorch.solvers.quadratic.nothing


def test_a_method_imported_from_its_family_can_be_called():
    from kmtorch.solvers.simplex import active_set

    found = active_set(torch.eye(2)[None], torch.zeros(1, 2), torch.tensor([[1.0, 0.0]]))
    assert found["x"][0].tolist() == pytest.approx([0.5, 0.5], abs=1e-4)


@pytest.mark.parametrize("scenario", ["scenarios.Completion", "scenarios.completion.Completion"])
def test_the_targets_of_a_saved_config_are_found(scenario, tmp_path, monkeypatch):
    monkeypatch.setattr("kmtorch.campaigns.plots.write_figures", lambda *arguments: None)
    words = [
        f"scenario._target_=kmtorch.campaigns.{scenario}",
        "options.mine._target_=kmtorch.wireless.completion.estimate_channel",
        "options.mine.method=gcg_alt",
        "methods=[gcg_alt,mine]",
    ]
    assert main(["simulate", *words, "campaign.trials=2", "--out", str(tmp_path)]) == 0
    results = kmtorch.load_campaign(tmp_path)
    assert results.mean("mine", "nmse") == pytest.approx(results.mean("gcg_alt", "nmse"))
    assert get_object("kmtorch.solvers.streams.Streams") is kmtorch.wireless.Streams


@pytest.mark.parametrize("name", ["ranking", "ease", "ials", "nnm"])
def test_every_model_of_release_0_2_is_a_factor_model_that_its_fields_rebuild(name, small):
    model = kmtorch.fit(small[0], model=name, epochs=2)
    fields = "kind", "user_ids", "item_ids", "user_factors", "item_factors", "scale", "rated", "noise", "info"
    values = [getattr(model, field) for field in fields]
    if name == "ranking":
        rebuilt = kmtorch.KolmogorovModel(*values, model.levels, links=model.links)
    else:
        rebuilt = kmtorch.FactorModel(*values, links=model.links)
    assert isinstance(model, kmtorch.FactorModel) and type(rebuilt) is type(model)
    assert rebuilt.recommend("user1") == model.recommend("user1") and model.dim >= model.tables[1].shape[1]
    assert kmtorch.kolmogorov.load is kmtorch.load


def test_ranks_keep_their_first_names():
    from kmtorch.solvers.ranks import Ranks

    ones = torch.ones(2)
    assert all(getattr(Ranks(), name)(ones) is ones for name in ("total", "total_share", "joined"))
    assert Ranks().gathered(ones) == [ones]
