"""``kmtorch train``."""

import json
import time
from argparse import Namespace
from importlib import import_module
from pathlib import Path
from typing import Any

from kmtorch.cli.compiling_ahead import COMPILER
from kmtorch.cli.config import Config, Configurator, as_yaml, model_keys, trainer_keys
from kmtorch.cli.importing import importing, located
from kmtorch.cli.runs import launch
from kmtorch.core.errors import InputError
from kmtorch.io.files import atomic, write_csv
from kmtorch.runtime.launch import is_first_rank

_GROUPS = ("data", "model", "solver", "trainer")
_OPEN = {"trainer": trainer_keys, "solver.bqp_options": None, "solver.simplex_options": None, "data.events": None}

CONFIGURATOR = Configurator("train", _GROUPS, _OPEN)
# Until the data are read, the model may be any. The settings of a user's own are checked once it is imported.
_FOR_ANY_MODEL = Configurator("train", _GROUPS, _OPEN | {"model": model_keys})
_FOR_OWN_MODEL = Configurator("train", _GROUPS, _OPEN | {"model": None})


def run(arguments: Namespace) -> None:
    typed = _typed_keys(arguments.overrides)
    words = ["data=synthetic"] * (arguments.subject is None and "data" not in typed) + arguments.overrides
    configurator = _FOR_OWN_MODEL if "model._target_" in typed else CONFIGURATOR if "model" in typed else _FOR_ANY_MODEL
    if arguments.show_config:
        if not typed & {"model", "model.name", "model._target_"}:
            print("# If the ratings turn out to be a log, a model for logs is trained in place of this one.")
        print(as_yaml(configurator.compose(words)), end="")
        return
    began = time.time()
    folder = launch(configurator, arguments, words, _train, _saved_loss)
    if arguments.multirun and is_first_rank():
        _summarise_sweep(folder, began)


def _typed_keys(overrides: list[str]) -> set[str]:
    """The keys and groups that the command sets."""
    return {word.lstrip("+").partition("=")[0] for word in overrides}


def _model_of(arguments: Namespace, config: Config) -> dict[str, Any]:
    """The ``model``, its ``settings`` and its ``solver``. Without a preset, only what was typed counts."""
    typed = _typed_keys(arguments.overrides)
    has_preset = "model" in typed
    if has_preset and "model._target_" in typed:
        raise InputError("give either a model preset or model._target_, but not both.")
    section = {key: value for key, value in config["model"].items() if has_preset or _is_typed(f"model.{key}", typed)}
    name = section.pop("name", None)
    model = located(section.pop("_target_")) if "_target_" in section else name
    solver = config["solver"] if has_preset or _is_typed("solver", typed) else None
    return {"model": model, "settings": section, "solver": solver}


def _is_typed(key: str, typed: set[str]) -> bool:
    return any(f"{each}.".startswith(f"{key}.") for each in typed)


def _train(arguments: Namespace, config: Config, folder: Path) -> float | None:
    """One run. It returns what a Hydra sweeper can minimise."""
    with importing():
        from kmtorch.training.pipeline import Observer, carry_out
        from kmtorch.training.request import DataSettings, Request

    class Compiling(Observer):
        def chosen(self, config: Config) -> None:
            COMPILER.settle(config)
            _import_lightning()

        def starting(self) -> None:
            COMPILER.wait()

    if arguments.subject is None and "planted" not in config["data"]:
        raise InputError("give either a ratings file or data=synthetic.")
    request = Request(
        arguments.subjects or None,
        folder,
        **_model_of(arguments, config),
        data=DataSettings.of(config["data"]),
        **{key: config[key] for key in ("trainer", "seed", "patience", "memory_mb")},
        **{flag: getattr(arguments, flag) for flag in ("validation", "start", "resume", "overwrite")},
        item_features=arguments.item_features,
        user_features=arguments.user_features,
    )
    if request.has_several_ranks:
        _import_lightning()
    done = carry_out(request, Compiling())
    return done.model.task.loss(done.metrics)


def _import_lightning() -> None:
    with importing():
        import_module("kmtorch.training.fitting")


def _saved_loss(folder: Path) -> float | None:
    """The result of ``_train`` in another process. A model of ratings has both figures, and is judged by its RMSE."""
    from kmtorch.kolmogorov.tasks import TASKS

    metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    losses = (task.loss(metrics) for task in TASKS.values())
    return next((loss for loss in losses if loss is not None), None)


def _summarise_sweep(folder: Path, began: float) -> None:
    from omegaconf import OmegaConf

    figures = ("val_rmse", "val_mae", "seconds", "val_ndcg@10")
    rows = []
    for file in sorted(folder.glob("*/metrics.json"), key=lambda path: (len(str(path)), path)):
        overrides = file.parent / ".hydra/overrides.yaml"
        if overrides.exists() and file.stat().st_mtime >= began - 2:
            settings = " ".join(str(word).lstrip("+") for word in OmegaConf.load(overrides))
            metrics = json.loads(file.read_text(encoding="utf-8"))
            rows.append((file.parent.name, settings, *map(metrics.get, figures)))
    with atomic(folder / "sweep.csv", "w") as table:
        write_csv(table, ("job", "settings", *figures), rows)
    print((folder / "sweep.csv").read_text(encoding="utf-8"), end="")
