"""What a training run is asked to do, whether by ``kmtorch.train`` or by the command."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from kmtorch.core.errors import InputError, unknown
from kmtorch.io.files import PathLike
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.ratings.options import INTERNAL, ReadOptions
from kmtorch.ratings.splitting import splits
from kmtorch.ratings.splitting.by_time import rolling, with_order_as_time
from kmtorch.ratings.splitting.holding_out import Held
from kmtorch.ratings.table import Ratings
from kmtorch.training.recipe import Solver
from kmtorch.training.table import ModelName, row_for

_SPLITS = (*splits.METHODS, "kfold", "rolling", "none")
SPLITS_BY_TIME = (*splits.BY_TIME, "rolling")
_READ_KEYS = tuple(each.name for each in fields(ReadOptions) if each.name not in INTERNAL)
_SPLIT_KEYS = ("split", "fraction", "folds", "fold", "refit")
DATA_KEYS = (*_SPLIT_KEYS, *_READ_KEYS, "planted")


@dataclass(frozen=True)
class DataSettings:
    """The config's section ``data``. A ``split`` of None leaves the choice to the model's task.

    Attributes:
        reading: The options of ``read_ratings``.
        planted: For a run without a source, the options of ``planted_ratings``.
    """

    split: str | None = None
    fraction: float = 0.1
    folds: int = 5
    fold: int = 0
    refit: bool = True
    reading: dict[str, Any] = field(default_factory=dict)
    planted: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.split is not None and self.split not in _SPLITS:
            raise unknown("data.split", self.split, _SPLITS)
        if not isinstance(self.refit, bool):
            raise unknown("data.refit", self.refit, ("true", "false"))

    @classmethod
    def of(cls, section: dict[str, Any]) -> Self:
        for key in section:
            if key not in DATA_KEYS:
                raise unknown("data setting", key, DATA_KEYS)
        reading = {key: value for key, value in section.items() if key in _READ_KEYS}
        return cls(**{key: value for key, value in section.items() if key not in reading}, reading=reading)

    def section(self) -> dict[str, Any]:
        """The inverse of ``of``."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        reading, planted = values.pop("reading"), values.pop("planted")
        return values | reading | ({} if planted is None else {"planted": planted})

    def held(self, ratings: Ratings, seed: int, in_order: bool) -> Held | None:
        """What the split holds out. ``in_order`` says that without timestamps, the order of the rows is their order."""
        if self.split in (None, "none"):
            return None
        if self.split == "leave_last_out" and ratings.timestamps is None and in_order:
            return splits.held_by(self.split, with_order_as_time(ratings), self.fraction, seed)
        if self.split == "rolling":
            return rolling(ratings, self.fraction, self.folds, self.fold, seed)
        if self.split == "kfold":
            return Held(splits.held_in_fold(ratings, self.folds, self.fold, seed))
        return splits.held_by(str(self.split), ratings, self.fraction, seed)


@dataclass(frozen=True)
class Request:
    """The arguments of ``kmtorch.train``, which describes them. ``settings`` are the model's own."""

    source: Any
    folder: Path | None = None
    model: ModelName | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    solver: Solver = None
    data: DataSettings = field(default_factory=DataSettings)
    trainer: dict[str, Any] = field(default_factory=dict)
    validation: Any = None
    start: Recommender | PathLike | None = None
    item_features: Any = None
    user_features: Any = None
    seed: int = 0
    patience: int | None = None
    memory_mb: float | None = None
    resume: bool = False
    overwrite: bool = False

    def __post_init__(self) -> None:
        if self.resume and self.folder is None:
            raise InputError("resume needs out, the folder of the run.")
        if self.resume and self.overwrite:
            raise InputError("give resume or overwrite, but not both.")
        if self.source is not None and self.data.planted is not None:
            raise InputError("give either a ratings file or data=synthetic.")

    @property
    def asks_for_training(self) -> bool:
        """Whether anything was given that an update with new rows would ignore."""
        given = self.trainer.get("max_epochs"), self.validation, self.patience
        is_split = self.data.split not in (None, "none")
        return is_split or self._changes_the_model or any(each is not None for each in given)

    @property
    def _changes_the_model(self) -> bool:
        """The command spells out all settings of a model that is named, so those count only if they are changed."""
        if self.model is None:
            return bool(self.settings) or self.solver is not None
        preset = row_for(self.model).settings
        return any(value != getattr(preset, name) for name, value in self.settings.items())

    @property
    def has_several_ranks(self) -> bool:
        return not self.trainer.get("devices", 1) == self.trainer.get("num_nodes", 1) == 1
