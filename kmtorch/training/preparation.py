"""The first half of a training run: read the ratings, choose the model, and split. One rank needs no Lightning."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from kmtorch.core.errors import InputError
from kmtorch.core.heap import release
from kmtorch.core.ranks import ONE_RANK, Ranks
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.serving.rows import warn_of_forgotten_options
from kmtorch.ratings.catalogue.features import Features, read_features
from kmtorch.ratings.options import ReadOptions
from kmtorch.ratings.reading import as_ratings, read_ratings, read_share
from kmtorch.ratings.returns import gross
from kmtorch.ratings.sharding.parts import names_files
from kmtorch.ratings.splitting.division import Division, narrowed, without_times
from kmtorch.ratings.synthetic import planted_ratings
from kmtorch.ratings.table import Ratings
from kmtorch.training.loading import load
from kmtorch.training.recipe import Recipe, choose_model, warn_if_misread
from kmtorch.training.request import SPLITS_BY_TIME, DataSettings, Request
from kmtorch.training.run_files import RunFiles
from kmtorch.training.simple_rivals import SimpleLists
from kmtorch.training.table import MODELS, row_for
from kmtorch.training.warm_starts import UPDATING, are_new_rows, warn_of_dropped_ids

Say = Callable[[str], None]


class Prepared(NamedTuple):
    """``data`` has the split that was chosen, and ``summary`` describes the whole set.

    With ``is_update``, the rows are to be added to the starting model, and nothing is trained.
    """

    recipe: Recipe
    data: DataSettings
    division: Division
    summary: str
    lists: SimpleLists | None
    is_update: bool = False


@contextmanager
def readers(request: Request) -> Iterator[Ranks]:
    """The ranks that share the reading. A warm start, and a checkpoint of version 1, need the whole set on each."""
    if not request.has_several_ranks:
        yield ONE_RANK
        return
    from kmtorch.runtime.trainer import SafeCheckpoints, ranks_started

    with ranks_started(request.trainer) as ranks:
        with ranks.sharing_errors():
            folder = request.folder if request.resume and ranks.index == 0 else None
            saved = [] if folder is None else sorted(folder.glob("checkpoints/*.ckpt"))
            versions = [SafeCheckpoints().load_checkpoint(path)["kmtorch"].get("version") for path in saved]
        needs_whole = any(ranks.all_gather_object(request.start is not None or 1 in versions))
        yield ONE_RANK if needs_whole else ranks


def prepare(request: Request, files: RunFiles | None, ranks: Ranks, say: Say) -> Prepared:
    request = _as_resumed(request, files)
    start = request.start if request.start is None or isinstance(request.start, Recommender) else load(request.start)
    recipe = None
    if request.model is not None:  # A mistake in the settings is found before a long read.
        recipe = Recipe.build(request.model, request.settings, request.solver, request.seed, start)
    tables = [_features(request.item_features, "item", say), _features(request.user_features, "user", say)]
    ratings = _read(request, start, ranks)
    say(f"Read {ratings.summary}")
    reason = ""
    if recipe is None:
        name, reason = choose_model(ratings, start, request.settings, request.solver, _is_shuffled(request.data))
        recipe = Recipe.build(name, request.settings, request.solver, request.seed, start)
    if start is not None:
        if not request.asks_for_training and are_new_rows(start, ratings):
            say(UPDATING)
            return Prepared(recipe, request.data, Division(ratings), ratings.summary, None, is_update=True)
        warn_of_dropped_ids(start, ratings)
    recipe = recipe.with_features(*tables)
    data = replace(request.data, split=request.data.split or _default_split(recipe, ratings))
    by_time = request.validation is None and data.split in SPLITS_BY_TIME
    if reason:
        say(f"Training model={recipe.name}{', validated by time' if by_time else ''}, since {reason}.")
    warn_if_misread(ratings, recipe)

    summary, keep_events = ratings.summary, recipe.row.learner.uses_events
    ratings = gross(ratings) if by_time else replace(ratings, gross=None)
    held = data.held(ratings, request.seed, in_order=keep_events) if request.validation is None else None
    # The simple lists need the events, so they are counted before those are dropped.
    lists = SimpleLists.of(ratings, held) if by_time or request.validation is not None else None
    # Each step lets go of the last one's columns, since a large set fills most of the memory.
    ratings = narrowed(ratings if keep_events else without_times(ratings))
    release(ratings.total)
    division = Division.of(ratings, held, keep_events)
    if held is not None and division.held_out is not None and len(division.held_out) == 0:
        raise InputError(f"the split {data.split} holds nothing out here. Raise data.fraction.")
    if request.validation is not None:
        given = request.validation
        held_out = as_ratings(given if isinstance(given, Ratings) else read_ratings(given, **data.reading))
        division = replace(division, held_out=held_out)
        say(f"Read {held_out.summary}")
    elif division.held_out is not None and division.held_out.origin:
        unit = "pairs" if ratings.feedback == "implicit" else "ratings"
        say(f"Held out {len(division.held_out):,} {unit}, {division.held_out.origin}.")
    return Prepared(recipe, data, division, summary, lists)


def _features(source: Any, side: str, say: Say) -> Features | None:
    """They are read before the ratings, which take longer."""
    if source is None:
        return None
    features = read_features(source, side)
    say(f"Read {features.summary}")
    return features


def _is_shuffled(data: DataSettings) -> bool:
    return data.split not in (None, "none", *SPLITS_BY_TIME)


def _default_split(recipe: Recipe, ratings: Ratings) -> str:
    split = recipe.row.task.default_split
    return "leave_last_out" if split == "temporal" and ratings.timestamps is None else split


def _as_resumed(request: Request, files: RunFiles | None) -> Request:
    """What is left open is chosen as the run that is being resumed chose it."""
    if files is None:
        return request
    if request.model is None and (name := files.resumed_setting("model", "name")) in MODELS:
        request = replace(request, model=name)
    if request.data.split is None:
        request = replace(request, data=replace(request.data, split=files.resumed_setting("data", "split")))
    return request


def _read(request: Request, start: Recommender | None, ranks: Ranks) -> Ratings:
    source, data = request.source, request.data
    if source is None:
        return planted_ratings(**(data.planted or {})).ratings
    if isinstance(source, Ratings):
        if given := [name for name, value in data.reading.items() if value not in (None, False)]:
            raise InputError(f"{given[0]} is an option of read_ratings, but these ratings have been read already.")
        return as_ratings(source)

    def keep_events(rows: Ratings) -> bool:
        if data.split in SPLITS_BY_TIME or request.validation is not None:  # The simple lists count the events.
            return True
        name = request.model or choose_model(rows, start, request.settings, request.solver, _is_shuffled(data))[0]
        row = row_for(name)
        return row.learner.uses_events or (data.split or row.task.default_split) in SPLITS_BY_TIME

    if start is not None:
        warn_of_forgotten_options(start, data.reading)
    options = ReadOptions(**data.reading, expects_log=start is not None and start.scale.rating_range is None)
    return read_share(source, options, ranks if names_files(source) else ONE_RANK, keep_events)
