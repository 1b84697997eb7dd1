"""``kmtorch.train``: read, split, validate, refit, log and save. The command is a thin caller of this."""

import sys
import time
from contextlib import nullcontext
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from kmtorch.core.heap import release
from kmtorch.core.memory import memory_budget
from kmtorch.core.ranks import Ranks
from kmtorch.io.files import PathLike
from kmtorch.kolmogorov.learning.learner import Progress
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.serving.rows import LASTING_OPTIONS
from kmtorch.kolmogorov.storage import FILE_NAME
from kmtorch.kolmogorov.tasks import NDCG
from kmtorch.ratings.splitting.division import Division
from kmtorch.ratings.splitting.splits import COLD_SPLITS
from kmtorch.ratings.table import Ratings
from kmtorch.runtime.launch import is_first_rank
from kmtorch.runtime.run_folder import tensorboard_advice
from kmtorch.training.figures import cold_start_figures, figures_of, in_words
from kmtorch.training.preparation import prepare, readers
from kmtorch.training.recipe import Solver
from kmtorch.training.request import DATA_KEYS, DataSettings, Request
from kmtorch.training.run_files import RunFiles, plain
from kmtorch.training.table import ModelName, row_for
from kmtorch.training.warm_starts import updated


@dataclass(frozen=True)
class Run:
    """What ``train`` gives.

    Attributes:
        model: The trained model, on the CPU. After a refit it has seen all the ratings.
        metrics: The figures of metrics.json. Those from the held-out part start with ``val_``.
        config: Every setting that was in effect, as in config.yaml.
        folder: Where the run was saved, or None.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_ratings
        >>> run = kmtorch.train(planted_ratings(users=50, items=20).ratings, dim=4, progress=False)
        >>> run.config["data"]["split"], run.metrics["dim"], run.folder
        ('random', 4, None)
    """

    model: Any
    metrics: dict[str, Any]
    config: dict[str, Any]
    folder: Path | None


class Observer:
    """Hears of a run's steps. The command uses them to compile kernels while it imports."""

    def __init__(self, talks: bool = True) -> None:
        self._talks = talks

    def say(self, message: str) -> None:
        if self._talks and is_first_rank():
            print(message, file=sys.stderr, flush=True)

    def chosen(self, config: dict[str, Any]) -> None:
        """The model is known, and Lightning is about to be imported."""

    def starting(self) -> None:
        """The settings have passed their checks, and training is about to start."""


def train(
    source: Any,
    out: PathLike | None = None,
    *,
    model: ModelName | None = None,
    item_features: Any = None,
    user_features: Any = None,
    validation: Any = None,
    start: Recommender | PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    epochs: int | None = None,
    patience: int | None = None,
    seed: int = 0,
    solver: Solver = None,
    data: dict[str, Any] | None = None,
    trainer: dict[str, Any] | None = None,
    memory_mb: float | None = None,
    progress: bool = True,
    **settings: Any,
) -> Run:
    """Do what ``kmtorch train`` does: hold out a part, train and validate, and then refit on all the ratings.

    Args:
        source: A rating set, or anything that ``read_ratings`` takes.
        out: A folder for the model, the figures, checkpoints and TensorBoard. Without it, nothing is written.
        model: One of the names that ``fit`` lists, or your own subclass of ``Learner``. By default it is chosen
            as ``fit`` chooses it.
        item_features: A table of the items' features, as in ``fit``.
        user_features: The same for users.
        validation: Validate on these ratings, and split nothing off.
        start: A model, or its path, to go on from, as in ``fit``.
        resume: Go on with the run in ``out``, if there is one.
        overwrite: Replace the run in ``out``.
        epochs: Exactly this many rounds, unless ``patience`` runs out. None leaves it to the model.
        patience: Stop after this many rounds without a better validation RMSE, or for ranking NDCG@10.
        seed: Decides the split and every other random number.
        solver: For block descent, as in ``fit``.
        data: The command's ``data.*`` keys: ``split``, ``fraction``, ``folds``, ``fold``, ``refit``, and the
            options of ``read_ratings``. Each may also be given as a keyword.
        trainer: Keywords of Lightning's ``Trainer``, such as ``accelerator``, ``devices`` or ``precision``.
        memory_mb: The budget that sizes chunks. By default it follows from the device.
        progress: Say what was read, chosen and measured, and show a progress bar, on standard error.
        settings: Changes to the model's settings, such as ``tastes=6``.

    Returns:
        A ``Run``, with the ``model`` and its ``metrics``.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_ratings
        >>> run = kmtorch.train(planted_ratings().ratings, "run", dim=6, split="per_user", progress=False)
        >>> run.metrics["val_rmse"] < run.metrics["val_rmse_of_mean"], kmtorch.load("run").dim
        (True, 6)
    """
    own = () if model is None else [each.name for each in fields(row_for(model).settings)]
    section = {key: settings.pop(key) for key in DATA_KEYS if key in settings and key not in own}
    options = {"enable_progress_bar": progress, **(trainer or {})}
    if epochs is not None:
        options["max_epochs"] = epochs
    request = Request(
        source,
        folder=None if out is None else Path(out),
        model=model,
        settings=settings,
        solver=solver,
        data=DataSettings.of((data or {}) | section),
        trainer=options,
        validation=validation,
        start=start,
        item_features=item_features,
        user_features=user_features,
        seed=seed,
        patience=patience,
        memory_mb=memory_mb,
        resume=resume,
        overwrite=overwrite,
    )
    return carry_out(request, Observer(talks=progress))


def carry_out(request: Request, observer: Observer) -> Run:
    files = None
    if request.folder is not None:
        inputs = {"ratings": request.source, "validation": request.validation, "start": request.start}
        inputs |= {"item features": request.item_features, "user features": request.user_features}
        files = RunFiles(request.folder, request.resume, inputs)
        files.check(request.overwrite)
    with nullcontext() if request.memory_mb is None else memory_budget(request.memory_mb), readers(request) as ranks:
        return _Pipeline(request, files, ranks, observer).run()


class _Pipeline:
    """It alone holds the ratings, so that each stage can let go of what the next does not need."""

    def __init__(self, request: Request, files: RunFiles | None, ranks: Ranks, observer: Observer) -> None:
        self._request, self._files, self._observer = request, files, observer
        prepared = prepare(request, files, ranks, observer.say)
        self._recipe, self._data, self._division, self._summary, self._lists, self._is_update = prepared
        described = self._recipe.describe()
        self._config = plain(
            {"seed": request.seed, "memory_mb": request.memory_mb, "patience": request.patience}
            | {"data": self._data.section(), "solver": described["solver"], "model": described["model"]}
            | {"trainer": request.trainer}
        )

    def run(self) -> Run:
        return self._update() if self._is_update else self._train()

    def _update(self) -> Run:
        assert self._recipe.start is not None
        began = time.perf_counter()
        request = self._request
        model = updated(self._recipe.start, self._division.train, request.item_features, request.user_features)
        metrics = {"epochs": 0, "updated": True, "seconds": time.perf_counter() - began, "data": self._summary}
        if self._files is not None and is_first_rank():
            self._files.claim(self._config)
            self._files.save_model(model, None)
            self._files.save_record(self._config, metrics)
            self._observer.say(f"Saved {self._files.folder / FILE_NAME} ({model.summary}).")
        return Run(model, metrics, self._config, self._request.folder)

    def _train(self) -> Run:
        self._observer.chosen(self._config)
        from kmtorch.runtime.trainer import tensorboard

        began, count = time.perf_counter(), self._division.train.total
        self._logger = None if self._files is None else tensorboard(self._files.folder)
        model, metrics, progress = self._validate()
        held_out, refit = self._division.held_out, self._data.refit and self._division.is_split
        if refit:
            del model
            held_out = None
            release(count, trainer=True)
            self._division = Division(self._division.whole())
            model = self._refit(progress)
        data = self._config["data"]
        if lasting := {name: data[name] for name in LASTING_OPTIONS if data.get(name) is not None}:
            model.info["reading"] = lasting
        del self._division  # Saving takes two more copies of the model.
        release(count, trainer=True)
        metrics |= {"epochs": progress.rounds, "dim": getattr(model, "dim", None), "refit": refit}
        metrics |= {"seconds": time.perf_counter() - began, "data": self._summary}
        if self._files is not None and is_first_rank():
            self._save(self._files, model, held_out, metrics)
        return Run(model, metrics, self._config, self._request.folder)

    def _fit(self, stage: str, **options: Any) -> Recommender:
        from kmtorch.training.fitting import fit_recipe

        request, division = self._request, self._division
        checkpoint = None if self._files is None else self._files.checkpoint(stage)
        options |= {"logger": self._logger, "checkpoint": checkpoint, "resume": request.resume}
        return fit_recipe(self._recipe, division.train, division.held_out, request.trainer, **options)

    def _validate(self) -> tuple[Recommender, dict[str, Any], Progress]:
        request, division = self._request, self._division
        progress: list[Progress] = []
        model = self._fit("last", patience=request.patience, on_ready=self._start, on_done=progress.append)
        release(division.train.total, trainer=True)
        metrics = figures_of(model, division.train, division.held_out, self._lists)
        if division.held_out is not None and (self._recipe.features or self._data.split in COLD_SPLITS):
            metrics |= cold_start_figures(model, division.held_out)
        if division.held_out is not None:
            self._observer.say(in_words(metrics, warm=request.start is not None))
        return model, metrics, progress[0]

    def _refit(self, validated: Progress) -> Recommender:
        """For no more rounds than were validated."""
        title = "Refitting on all ratings"
        return self._fit("refit", stop_after=validated.rounds, earlier=validated, title=title, prefix="refit/")

    def _save(self, files: RunFiles, model: Recommender, held_out: Ratings | None, metrics: dict[str, Any]) -> None:
        from kmtorch.training.fitting import log_outcome

        assert self._logger is not None
        files.save_model(model, held_out)
        final = {f"final/{name}": value for name, value in metrics.items() if name.endswith(("rmse", "mae", NDCG))}
        log_outcome(self._logger, self._config, final)
        files.save_record(self._config, metrics)
        self._observer.say(f"Saved {files.folder / FILE_NAME} ({model.summary}) after {metrics['seconds']:.1f} s.")
        self._observer.say(tensorboard_advice(files.folder))

    def _start(self) -> None:
        if self._files is not None:
            self._files.claim(self._config)
        self._observer.starting()
