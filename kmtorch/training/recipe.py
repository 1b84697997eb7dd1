"""Which model to train, and with what settings."""

import warnings
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError, unknown
from kmtorch.kolmogorov.content.adding import features_from
from kmtorch.kolmogorov.learning.blocks import SolverSettings
from kmtorch.kolmogorov.learning.learner import Learner
from kmtorch.kolmogorov.learning.settings import FEWEST_TASTES
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.ratings.catalogue.features import SIDES, Features
from kmtorch.ratings.table import Ratings
from kmtorch.training.table import MODELS, ModelName, ModelRow, row_for

Solver = str | dict[str, Any] | None


def _changed(base: Any, changes: dict[str, Any], what: str) -> Any:
    valid = [field.name for field in fields(base)]
    for name in changes:
        if name not in valid:
            raise unknown(what, name, valid)
    return replace(base, **_without_numpy(changes))


def _without_numpy(value: Any) -> Any:
    """A grid of settings gives NumPy's scalars, which neither a model file nor a checkpoint can hold."""
    if isinstance(value, dict):
        return {key: _without_numpy(each) for key, each in value.items()}
    return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a model, the data and the number of rounds aside."""

    name: str
    settings: Any
    solver: SolverSettings
    seed: int
    start: Recommender | None = None
    own_row: ModelRow | None = field(default=None, kw_only=True)  # For a model that is not in the table.
    features: dict[str, Features] = field(default_factory=dict, kw_only=True)  # By side.

    @classmethod
    def build(
        cls,
        name: ModelName,
        settings: dict[str, Any],
        solver: Solver,
        seed: int,
        start: Recommender | None = None,
    ) -> "Recipe":
        """The preset ``name`` with these changes. A warm ``start`` decides the sizes that are not given."""
        check_integer("seed", seed)
        row = row_for(name)
        solver = {"bqp": solver} if isinstance(solver, str) else solver or {}
        solvers = _changed(SolverSettings(**row.solver), solver, "solver setting")
        if start is not None:
            settings = _with_sizes_of(start.as_trained(), row, settings)
        changed = _changed(row.settings, settings, f"setting of the model {row.name!r}")
        return cls(row.name, changed, solvers, int(seed), start, own_row=None if row.name in MODELS else row)

    def with_features(self, item_features: Any, user_features: Any) -> "Recipe":
        """With these tables read. A side that has none takes those of a warm start."""
        features = {}
        for side, source in zip(SIDES, (item_features, user_features), strict=True):
            source = self.start.features_of(side) if source is None and self.start is not None else source
            if source is not None and not self.row.learner.model_class.takes_features:
                raise InputError(f"the model {self.name!r} takes no features. default, ranking and sequential do.")
            if source is not None:
                features[side] = features_from(source, side)
        return replace(self, features=features)

    def completed(self, model: Recommender) -> Recommender:
        """The trained ``model`` with the features. They play no part in its rounds."""
        return model.with_features(*map(self.features.get, SIDES)) if self.features else model

    @property
    def row(self) -> ModelRow:
        return self.own_row or row_for(self.name)

    def describe(self) -> dict[str, Any]:
        """The recipe as plain values."""
        return {"model": {"name": self.name, **asdict(self.settings)}, "solver": asdict(self.solver), "seed": self.seed}

    def continues(self, saved: dict[str, Any]) -> bool:
        """Whether a checkpoint with that description is of this recipe. Earlier ones state the default's tastes."""
        ours = self.describe()
        if ours["model"].get("tastes", 0) is None and saved["model"].get("tastes") == FEWEST_TASTES:
            ours["model"]["tastes"] = FEWEST_TASTES
        return saved == ours

    def learner(self) -> Learner:
        learner = self.row.learner.build(self.settings, self.solver, self.seed, self.start and self.start.as_trained())
        learner.name = self.name
        return learner


def choose_model(
    ratings: Ratings, start: Recommender | None, settings: Collection[str], solver: Solver, shuffled: bool = False
) -> tuple[str, str]:
    """The model to train when none is named, and unless it is the default, the reason.

    ``settings`` are the names of those that were given. One that only the default model has asks for that model.
    ``shuffled`` says that the user has named a split which ignores time.
    """
    if start is not None:
        row = next((row for row in MODELS.values() if row.could_have_trained(start)), None)
        if row is None:
            raise InputError(f"the starting model is a {start.kind}. Name its learner as the model.")
        return row.name, "" if row.name == "default" else "the starting model is one"
    if ratings.feedback == "implicit" and solver is None:
        is_for_ranking = _has_settings("ranking", settings)
        if _has_settings("sequential", settings) and not is_for_ranking:
            return "sequential", "a setting of that model was given"
        if not settings and not shuffled and _has_several_times(ratings):
            return "sequential", "this is a log with timestamps"
        if is_for_ranking:
            return "ranking", "this is a log"
    return "default", ""


def _has_several_times(ratings: Ratings) -> bool:
    if ratings.timestamps is None:
        return False
    first, last = ratings.ranks.min_max(ratings.timestamps)
    return first < last


def _has_settings(name: str, settings: Collection[str]) -> bool:
    return set(settings) <= {each.name for each in fields(MODELS[name].settings)}


def warn_if_misread(ratings: Ratings, recipe: Recipe) -> None:
    """A model of ratings has nothing to learn from a log."""
    if ratings.feedback == "implicit" and recipe.row.task.predicts_values:
        warnings.warn(
            f"these are a log, but the model {recipe.name!r} takes their values as ratings. "
            "For lists, use model=ranking.",
            stacklevel=3,
        )


def _with_sizes_of(start: Recommender, row: ModelRow, settings: dict[str, Any]) -> dict[str, Any]:
    if not row.could_have_trained(start):
        saved = start.info.get("model", {}).get("name", start.kind)
        raise InputError(f"a saved {saved} model cannot start the model {row.name!r}.")
    preset, sizes = row.settings, row.learner.sizes_of(start)
    for key, size in sizes.items():
        unset = (getattr(preset, key), FEWEST_TASTES) if key == "tastes" else (getattr(preset, key),)
        if settings.get(key, size) not in (size, *unset):
            raise InputError(
                f"the saved model has {key}={size}, so training cannot go on from it with {settings[key]}."
            )
        if settings.get(key, size) not in (size, getattr(preset, key)):  # Configs of release 0.1 spell it out.
            warnings.warn(f"{key}={settings[key]} is ignored, since the saved model has {size}.", stacklevel=1)
    return settings | sizes
