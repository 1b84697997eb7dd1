"""``kmtorch train``."""

import json
import shlex
import time
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kmtorch import __version__
from kmtorch.cli import training_data
from kmtorch.cli.compiling_ahead import COMPILER
from kmtorch.cli.config import Config, Configurator, as_yaml, trainer_keys
from kmtorch.cli.importing import importing
from kmtorch.cli.main import say
from kmtorch.cli.presets import built_in
from kmtorch.cli.run_folder import HELD_OUT, LEFTOVERS, check_folder, run_files
from kmtorch.cli.runs import launch
from kmtorch.core.heap import release
from kmtorch.io.files import atomic, write_csv, write_text
from kmtorch.ratings.dividing import Divided
from kmtorch.ratings.table import Ratings
from kmtorch.runtime.launch import is_first_rank

if TYPE_CHECKING:
    from kmtorch.kolmogorov.learning.learner import Progress
    from kmtorch.kolmogorov.model import FactorModel

METRICS_VERSION = 1

_NDCG = "ndcg@10"
_PROGRESS = ("events.out.tfevents.*", "checkpoints/last.ckpt", "checkpoints/refit.ckpt")
_RUN = ("model.safetensors", "metrics.json", "config.yaml", HELD_OUT, *_PROGRESS)


CONFIGURATOR = Configurator(
    "train",
    ("data", "model", "solver", "trainer"),
    {"trainer": trainer_keys, "solver.bqp_options": None, "solver.simplex_options": None},
)


def run(arguments: Namespace) -> None:
    chosen = any(word.startswith("data=") for word in arguments.overrides)
    words = ["data=synthetic"] * (arguments.subject is None and not chosen) + arguments.overrides
    if arguments.show_config:
        if not _is_tuned(words):
            print("# If the ratings turn out to be a log, model=ranking is trained in place of this model.")
        print(as_yaml(CONFIGURATOR.compose(words)), end="")
        return
    began = time.time()
    folder = launch(
        CONFIGURATOR,
        arguments,
        words,
        _train,
        lambda job: _loss(json.loads((job / "metrics.json").read_text())),
    )
    if arguments.multirun and is_first_rank():
        _summarise_sweep(folder, began)


def _is_tuned(words: list[str]) -> bool:
    """Whether the overrides set anything of the model or its solver."""
    return any(word.lstrip("+").startswith(("model", "solver")) for word in words)


def _loss(metrics: dict[str, Any]) -> float | None:
    """What a Hydra sweeper can minimise: the validation RMSE, or for a model for lists one less its NDCG."""
    if "val_rmse" in metrics or f"val_{_NDCG}" not in metrics:
        return metrics.get("val_rmse")
    return 1 - metrics[f"val_{_NDCG}"]


def _with_model(
    arguments: Namespace, config: Config, folder: Path, ratings: Ratings, start: "FactorModel | None"
) -> Config:
    """The config with the model that suits the data, unless the command or the run being resumed names one."""
    from kmtorch.training.recipe import model_for

    if any(word.lstrip("+").startswith(("model=", "model.name=")) for word in arguments.overrides):
        return config
    tuned = _is_tuned(arguments.overrides)
    if arguments.resume and (folder / "config.yaml").exists():
        tuned = tuned or "\n  name: default\n" in (folder / "config.yaml").read_text(encoding="utf-8")
    name = model_for(ratings, start, tuned)
    if name == "default" or tuned:
        return config
    say(f"Training model={name}, since {'this is a log' if start is None else 'the starting model is one'}.")
    return config | built_in()["model"][name]


def _train(arguments: Namespace, config: Config, folder: Path) -> float | None:
    """One run. It returns the validation loss."""
    check_folder(folder, _RUN, arguments.resume, arguments.overwrite)
    with training_data.readers(arguments, config, folder) as peers:
        return _train_on(training_data.load(arguments, config, peers), arguments, config, folder)


def _train_on(data: Divided, arguments: Namespace, config: Config, folder: Path) -> float | None:
    with importing():
        from kmtorch.cli.validation import figures_of, in_words
        from kmtorch.kolmogorov.model import load
        from kmtorch.kolmogorov.storage import FILE_NAME
        from kmtorch.training.recipe import Recipe

    start = None if arguments.start is None else load(arguments.start)
    config = _with_model(arguments, config, folder, data.part, start)
    COMPILER.settle(config)
    with importing():
        from kmtorch.runtime.trainer import tensorboard
        from kmtorch.training.fitting import log_outcome, train, warn_if_misread

    settings = dict(config["model"])
    recipe = Recipe.build(settings.pop("name"), settings, config["solver"], config["seed"], start)
    warn_if_misread(data.part, recipe.name)
    logger, began, checkpoints = tensorboard(folder), time.perf_counter(), folder / "checkpoints"
    inputs = {
        "ratings": ", ".join(arguments.subjects) or None,
        "validation": arguments.validation,
        "start": arguments.start,
    }
    header = "".join(f"# {name}: {str(path)!r}\n" for name, path in inputs.items() if path is not None)

    def claim_folder() -> None:
        """Once the settings are known to be good. An earlier model stays until the new one replaces it."""
        for path in run_files(folder, LEFTOVERS + (() if arguments.resume else _PROGRESS)):
            path.unlink()
        if not (arguments.resume and (folder / "config.yaml").exists()):
            write_text(folder / "config.yaml", header + as_yaml(config))
        COMPILER.wait()

    validated: list[Progress] = []
    stage = partial(train, recipe, options=config["trainer"], resume=arguments.resume)
    model = stage(
        data.part,
        data.held_out,
        patience=config["patience"],
        logger=logger,
        checkpoint=checkpoints / "last.ckpt",
        on_ready=claim_folder,
        on_done=validated.append,
    )
    release(data.part.total)
    metrics = figures_of(model, data.part, data.held_out)
    if data.held_out is not None:
        say(in_words(metrics, warm=start is not None))
    refit = config["data"]["refit"] and data.is_split
    epochs = model.info["epochs"]
    if refit:
        del model
        release(data.part.total)
        data.undo()
        model = stage(
            data.part,
            None,
            checkpoint=checkpoints / "refit.ckpt",
            stop_after=epochs,
            earlier=validated[0],
            title="Refitting on all ratings",
        )
    if not is_first_rank():
        return _loss(metrics)
    count = data.part.total
    del data.part  # Saving takes two more copies of the model.
    release(count)
    model.save(folder / FILE_NAME)
    if data.held_out is not None:
        data.held_out.save(folder / HELD_OUT)
    else:
        (folder / HELD_OUT).unlink(missing_ok=True)
    log_outcome(
        logger,
        config,
        {f"final/{name}": value for name, value in metrics.items() if name.endswith(("rmse", "mae", _NDCG))},
    )
    metrics |= {
        "epochs": epochs,
        "dim": model.dim,
        "refit": refit,
        "seconds": time.perf_counter() - began,
    }
    metrics |= {"data": data.summary, "format_version": METRICS_VERSION, "kmtorch": __version__}
    write_text(folder / "config.yaml", header + as_yaml(config))
    write_text(folder / "metrics.json", json.dumps(metrics, indent=2) + "\n")
    say(f"Saved {folder / FILE_NAME} ({model.summary}) after {metrics['seconds']:.1f} s.")
    say(f"See the curves with: tensorboard --logdir {shlex.quote(str(folder))}")
    return _loss(metrics)


def _summarise_sweep(folder: Path, began: float) -> None:
    from omegaconf import OmegaConf

    figures = ("val_rmse", "val_mae", "seconds", f"val_{_NDCG}")
    rows = []
    for file in sorted(folder.glob("*/metrics.json"), key=lambda path: (len(str(path)), path)):
        overrides = file.parent / ".hydra/overrides.yaml"
        if overrides.exists() and file.stat().st_mtime >= began - 2:
            settings = " ".join(str(word).lstrip("+") for word in OmegaConf.load(overrides))
            metrics = json.loads(file.read_text())
            rows.append((file.parent.name, settings, *map(metrics.get, figures)))
    with atomic(folder / "sweep.csv", "w") as table:
        write_csv(table, ("job", "settings", *figures), rows)
    print((folder / "sweep.csv").read_text(encoding="utf-8"), end="")
