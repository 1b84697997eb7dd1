"""``kmtorch.fit``, and the run of one recipe under Lightning that it shares with ``kmtorch.train``."""

import logging
import warnings
from collections.abc import Callable, Sized
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, overload

from lightning.pytorch.callbacks import Callback, EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.heap import release
from kmtorch.io.files import PathLike
from kmtorch.kolmogorov.learning.learner import Progress
from kmtorch.kolmogorov.learning.observations import pattern_of_all
from kmtorch.kolmogorov.model import KolmogorovModel
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.serving.rows import as_ratings_for
from kmtorch.ratings.reading import as_ratings
from kmtorch.ratings.table import Ratings
from kmtorch.runtime.interruption import Interruption
from kmtorch.runtime.launch import is_first_rank
from kmtorch.runtime.progress import RunBar
from kmtorch.runtime.trainer import build_trainer, quiet, tensorboard
from kmtorch.training.data import RatingsData
from kmtorch.training.loading import load
from kmtorch.training.module import HEADLINES, RatingModule
from kmtorch.training.recipe import Recipe, choose_model, warn_if_misread
from kmtorch.training.table import ModelName
from kmtorch.training.warm_starts import UPDATING, are_new_rows, updated, warn_of_dropped_ids


@overload
def fit(
    ratings: Ratings | Any,
    dim: int | None = None,
    epochs: int | None = None,
    seed: int = 0,
    *,
    model: Literal["default", "ranking", "sequential", "compact", "paper"] | None = None,
    **options: Any,
) -> KolmogorovModel: ...
@overload
def fit(
    ratings: Ratings | Any,
    dim: int | None = None,
    epochs: int | None = None,
    seed: int = 0,
    *,
    model: ModelName,
    **options: Any,
) -> Any: ...
def fit(
    ratings: Ratings | Any,
    dim: int | None = None,
    epochs: int | None = None,
    seed: int = 0,
    *,
    model: ModelName | None = None,
    item_features: Any = None,
    user_features: Any = None,
    solver: str | dict[str, Any] | None = None,
    start: Recommender | PathLike | None = None,
    validation: Ratings | Any = None,
    patience: int | None = None,
    log_dir: PathLike | None = None,
    progress: bool = False,
    trainer: dict[str, Any] | None = None,
    **settings: Any,
) -> Recommender:
    """Train a model on all of ``ratings``. ``train`` also validates it, and keeps a folder for the run.

    The models, with their settings:

    - ``default`` (factors, tastes, levels, anchor): the best model of ratings. With ``dim`` it is ``compact``.
    - ``ranking`` (tastes, links, levels): the Kolmogorov model for top-n lists, from ratings or from a log.
    - ``sequential`` (tastes, links, followers, levels): the Kolmogorov model of what users do next. It uses order,
      recency, trends and repeats. Without timestamps, the order of the rows is the order.
    - ``compact`` (lam, mu, shrinkage, relaxed, anchor): exactly ``dim`` events, by default 12, by block descent.
    - ``paper``: ``compact`` as Duan, Ghauch and Kim publish it.
    - Baselines: ``nnm``, with the settings of ``compact``; ``mf``, ``svdpp`` and ``biases`` (lam, lam_bias,
      lam_implicit). For ranking, ``ials`` (lam, confidence), ``ease`` (lam) and ``itemknn`` (neighbours, shrinkage).
      For what comes next, ``popularity``, ``trending`` (time_scale), ``favourites`` and ``sasrec`` (dim, blocks, heads,
      length, dropout, negatives, learning_rate, batch_size).

    Args:
        ratings: A rating set, or anything that ``read_ratings`` takes.
        dim: Exactly this many events, or a baseline's factors. None leaves it to the model.
        epochs: Exactly this many rounds, unless ``patience`` runs out. None leaves it to the model.
        seed: Decides every random number.
        model: One of the above, or your own subclass of ``Learner``. By default ``default``; for a log,
            ``ranking``; and for a log with timestamps, ``sequential``.
        item_features: For a Kolmogorov model, a table with an id and then categories, lists, numbers or text:
            anything that ``kmtorch.ratings.read_features`` takes. Items that are only there are in the model too.
        user_features: The same for users.
        solver: For block descent: a method of ``solve_bqp``, or a dict with any of bqp, simplex, bqp_options and
            simplex_options.
        start: A model, or its path, to go on from. If ``ratings`` are new rows alone, and neither epochs nor
            settings are given, the result is ``start.update(ratings)``.
        validation: Ratings to score after each round. The figures are in ``.info["history"]``.
        patience: Stop after this many rounds without a better validation RMSE, or for ranking NDCG@10.
        log_dir: Where to write TensorBoard events. Without it, nothing is written.
        progress: Show a progress bar.
        trainer: Keywords of Lightning's ``Trainer``, such as ``accelerator`` or ``precision``.
        settings: Changes to the model's settings.

    Returns:
        A ``Recommender`` on the CPU. Except for a baseline, it is a ``KolmogorovModel``.

    Example:
        >>> import kmtorch
        >>> ratings = [("ann", "tea", 5), ("ann", "coffee", 1), ("bo", "tea", 4), ("cy", "coffee", 2)]
        >>> kmtorch.fit(ratings, dim=2).recommend("cy", 1)[0].items
        ['tea']
    """
    if isinstance(dim, Sized) and not isinstance(dim, str):
        raise InputError(
            "fit takes one table of ratings, and its second argument is dim. For pairs X and ratings y, call "
            "fit((users, items, y)) with the two columns of X, or pass a DataFrame of user, item and rating."
        )
    if start is not None and not isinstance(start, Recommender):
        start = load(start)
    if dim is not None:
        settings["dim"] = dim
    if isinstance(ratings, Ratings) and ratings.caveat:
        warnings.warn(ratings.caveat, stacklevel=2)
    ratings = as_ratings(ratings) if start is None else as_ratings_for(start, ratings)
    given = epochs, (trainer or {}).get("max_epochs"), solver, validation, patience
    asks_for_training = bool(settings) or any(each is not None for each in given)
    if model is None:
        model, reason = choose_model(ratings, start, settings, solver)
        if reason:
            logging.getLogger("kmtorch").info(f"Training model={model}, since {reason}.")
    recipe = Recipe.build(model, settings, solver, seed, start)
    if start is not None:
        if not asks_for_training and are_new_rows(start, ratings):
            logging.getLogger("kmtorch").info(UPDATING)
            return updated(start, ratings, item_features, user_features)
        warn_of_dropped_ids(start, ratings)
    recipe = recipe.with_features(item_features, user_features)
    warn_if_misread(ratings, recipe)
    options = {"enable_progress_bar": progress, **(trainer or {})}
    if epochs is not None:
        options["max_epochs"] = epochs
    held_out = None if validation is None else as_ratings(validation)
    logger = None if log_dir is None else tensorboard(Path(log_dir))
    trained = fit_recipe(recipe, ratings, held_out, options, patience=patience, logger=logger)
    if logger is not None:
        last = trained.info["history"][-1]
        log_outcome(
            logger, recipe.describe(), {f"final/{name}": last[name] for name in last if name.endswith(HEADLINES)}
        )
    return trained


def log_outcome(logger: TensorBoardLogger, settings: dict[str, Any], scores: dict[str, float]) -> None:
    """Put the run into TensorBoard's table of hyperparameters."""
    logger.log_hyperparams(settings, scores)
    logger.finalize("success")


def fit_recipe(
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
    prefix: str = "",
    earlier: Progress | None = None,
    on_done: Callable[[Progress], None] = lambda progress: None,
) -> Recommender:
    """Run ``recipe`` under a trainer with these ``options``, saving to ``checkpoint`` as it goes.

    With ``resume`` it goes on from that file, if there is one. ``stop_after`` ends the run early without changing the
    schedule of its rounds. ``on_ready`` is called once the settings pass their checks, before anything is written.
    ``on_done`` gets the progress, from which a run on more ratings can go on as its ``earlier``. ``prefix`` goes
    before the names of the logged figures.
    """
    epochs = options.get("max_epochs")
    if epochs is not None:
        check_integer("epochs", epochs, 1)
        epochs = int(epochs)
    showing = options.get("enable_progress_bar", False)
    watched = (
        showing
        or logger is not None
        or validation is not None
        or bool(options.get("callbacks") or options.get("logger"))
    )
    module = RatingModule(recipe, epochs, measure=watched, earlier=earlier, stop_after=stop_after, prefix=prefix)
    interruption = Interruption()
    callbacks: list[Callback] = [interruption, *([RunBar(title)] if showing else [])]
    if patience is not None:
        check_integer("patience", patience, 1)
        if validation is None:
            raise InputError("patience needs validation ratings to watch.")
        task = module.learner.task
        figure, mode = f"val_{task.headline}", "max" if task.higher_is_better else "min"
        callbacks.append(EarlyStopping(figure, patience=int(patience), mode=mode, check_on_train_epoch_end=False))
    options = {
        "logger": logger or False,
        **options,
        "enable_progress_bar": showing,
        "max_epochs": module.last_epoch,
    }
    if validation is None:
        options["limit_val_batches"] = 0
    resumable = resume and checkpoint is not None and checkpoint.exists()
    with quiet(), interruption.reported(saved=False):
        trainer = build_trainer(options, callbacks, checkpoint)
        data = RatingsData(ratings, validation, scale=module.learner.scale_for(ratings))
        if is_first_rank():
            on_ready()
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint if resumable else None)
    on_done(module.so_far())
    release(ratings.total)
    ranks = data.observations.ranks
    if ranks.size == 1 or module.learner.model_class.keeps_values:
        return recipe.completed(module.export())
    # Who rated what is gathered from the other ranks only when this one's copies of the ratings have gone.
    data.observations.gathers = False
    model = module.export()
    del module, data, trainer, callbacks
    release(ratings.total, trainer=True)
    return recipe.completed(replace(model, rated=pattern_of_all(model.rated, ranks)))
