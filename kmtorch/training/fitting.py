"""``kmtorch.fit``, and the training that it shares with the command line."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, overload

from lightning.pytorch.callbacks import Callback, EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike
from kmtorch.kolmogorov.model import FactorModel, KolmogorovModel, load
from kmtorch.ratings.reading import as_ratings
from kmtorch.ratings.table import Ratings
from kmtorch.runtime.interruption import Interruption
from kmtorch.runtime.launch import is_first_rank
from kmtorch.runtime.progress import RunBar
from kmtorch.runtime.trainer import build_trainer, quiet, tensorboard
from kmtorch.training.data import RatingsData
from kmtorch.training.module import RatingModule
from kmtorch.training.recipe import Recipe


@overload
def fit(
    ratings: Ratings | Any,
    dim: int | None = None,
    epochs: int | None = None,
    seed: int = 0,
    *,
    model: Literal["default", "compact", "paper"] = "default",
    **options: Any,
) -> KolmogorovModel: ...
@overload
def fit(
    ratings: Ratings | Any,
    dim: int | None = None,
    epochs: int | None = None,
    seed: int = 0,
    *,
    model: str,
    **options: Any,
) -> FactorModel: ...
def fit(
    ratings: Ratings | Any,
    dim: int | None = None,
    epochs: int | None = None,
    seed: int = 0,
    *,
    model: str = "default",
    solver: str | dict[str, Any] | None = None,
    start: FactorModel | PathLike | None = None,
    validation: Ratings | Any = None,
    patience: int | None = None,
    log_dir: PathLike | None = None,
    progress: bool = False,
    trainer: dict[str, Any] | None = None,
    **settings: Any,
) -> FactorModel:
    """Train a model on all of ``ratings``.

    The models, with their settings:

    - ``default`` (factors, tastes, levels, anchor): the most accurate Kolmogorov model. With ``dim`` it is ``compact``.
    - ``compact`` (lam, mu, shrinkage, relaxed, anchor): exactly ``dim`` events, by default 12, by block descent.
    - ``paper``: ``compact`` as Duan, Ghauch and Kim publish it.
    - Baselines: ``nnm``, with the settings of ``compact``; ``mf``, ``svdpp`` and ``biases`` (lam, lam_bias,
      lam_implicit).

    Args:
        ratings: A rating set, or anything that ``read_ratings`` takes.
        dim: Exactly this many events, or a baseline's factors. None leaves it to the model.
        epochs: Exactly this many rounds, unless ``patience`` runs out. None leaves it to the model.
        seed: Decides every random number.
        model: One of the above.
        solver: For block descent: a method of ``solve_bqp``, or a dict with any of bqp, simplex, bqp_options and
            simplex_options.
        start: A model, or its path, to go on from.
        validation: Ratings to score after each round. The figures are in ``.info["history"]``.
        patience: Stop after this many rounds without a better validation RMSE.
        log_dir: Where to write TensorBoard events. Without it, nothing is written.
        progress: Show a progress bar.
        trainer: Keywords of Lightning's ``Trainer``, such as ``accelerator`` or ``precision``.
        settings: Changes to the model's settings.

    Returns:
        A ``KolmogorovModel``, or for a baseline a ``FactorModel``, on the CPU.

    Example:
        >>> import kmtorch
        >>> ratings = [("ann", "tea", 5), ("ann", "coffee", 1), ("bo", "tea", 4), ("cy", "coffee", 2)]
        >>> kmtorch.fit(ratings, dim=2).recommend("cy", 1)[0].items
        ['tea']
    """
    if start is not None and not isinstance(start, FactorModel):
        start = load(start)
    if dim is not None:
        settings["dim"] = dim
    recipe = Recipe.build(model, settings, solver, seed, start)
    options = {"enable_progress_bar": progress, **(trainer or {})}
    if epochs is not None:
        options["max_epochs"] = epochs
    held_out = None if validation is None else as_ratings(validation)
    logger = None if log_dir is None else tensorboard(Path(log_dir))
    trained = train(recipe, as_ratings(ratings), held_out, options, patience=patience, logger=logger)
    if logger is not None:
        last = trained.info["history"][-1]
        log_outcome(logger, recipe.describe(), {f"final/{name}": last[name] for name in last if "rmse" in name})
    return trained


def log_outcome(logger: TensorBoardLogger, settings: dict[str, Any], scores: dict[str, float]) -> None:
    """Put the run into TensorBoard's table of hyperparameters."""
    logger.log_hyperparams(settings, scores)
    logger.finalize("success")


def train(
    recipe: Recipe,
    ratings: Ratings,
    validation: Ratings | None,
    options: dict[str, Any],
    *,
    patience: int | None = None,
    logger: TensorBoardLogger | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
    stop_after: int | None = None,
    on_ready: Callable[[], None] = lambda: None,
    title: str = "Training",
) -> FactorModel:
    """Run ``recipe`` under a trainer with these ``options``, saving to ``checkpoint`` after each round.

    With ``resume`` it goes on from that file, if there is one. ``stop_after`` ends the run early without changing the
    schedule of its rounds. ``on_ready`` is called once the settings pass their checks, before anything is written.
    """
    epochs = options.get("max_epochs")
    if epochs is not None:
        check_integer("epochs", epochs, 1)
    showing = options.get("enable_progress_bar", False)
    watched = (
        showing
        or logger is not None
        or validation is not None
        or bool(options.get("callbacks") or options.get("logger"))
    )
    module = RatingModule(recipe, epochs, measure=watched)
    interruption = Interruption()
    callbacks: list[Callback] = [interruption, *([RunBar(title)] if showing else [])]
    if patience is not None:
        check_integer("patience", patience, 1)
        if validation is None:
            raise InputError("patience needs validation ratings to watch.")
        callbacks.append(EarlyStopping("val_rmse", patience=patience, check_on_train_epoch_end=False))
    options = {
        "logger": logger or False,
        **options,
        "enable_progress_bar": showing,
        "max_epochs": stop_after or module.epochs,
    }
    if validation is None:
        options["limit_val_batches"] = 0
    resumable = resume and checkpoint is not None and checkpoint.exists()
    with quiet(), interruption.reported(saved=False):
        trainer = build_trainer(options, callbacks, checkpoint)
        data = RatingsData(ratings, validation, module.learner.anchor)
        if is_first_rank():
            on_ready()
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint if resumable else None)
    return module.export()
