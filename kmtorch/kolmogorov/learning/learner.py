"""What the trainer needs of a learning algorithm."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.kolmogorov.learning.blocks import SolverSettings
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.scales import RatingScale
from kmtorch.kolmogorov.tasks import RANKING, Task
from kmtorch.ratings.table import Ratings
from kmtorch.solvers.sparse import SparseRows


@dataclass(frozen=True)
class Progress:
    """A learner's ``state`` after so many ``rounds``, with the ids of its rows."""

    state: dict[str, Tensor]
    rounds: int
    user_ids: list[str]
    item_ids: list[str]


@dataclass(frozen=True)
class NoSettings:
    pass


class Learner(ABC):
    """Trains a model one round at a time. To add a model, subclass this and ``Recommender``.

    A subclass names its ``model_class`` and writes ``step``, which fills ``state`` with the model's tensors. It may
    also set ``task``, ``default_epochs`` and ``Settings``, a dataclass with a default for each field.

    Everything that changes between rounds is in ``state``, and random numbers derive from the seed and the round's
    index. A run resumed from its state therefore ends as an unbroken one does.

    Args:
        seed: Decides every random number.
        start: The model to go on from, or None.
        settings: An instance of ``Settings``.

    Example:
        >>> import kmtorch
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True, eq=False, repr=False)
        ... class Bestsellers(kmtorch.Recommender):
        ...     buyers: object
        ...
        ...     def history_scores(self, histories):
        ...         return self.buyers.repeat(len(histories), 1)
        >>> class CountBuyers(kmtorch.Learner):
        ...     model_class = Bestsellers
        ...
        ...     def step(self, index):
        ...         self.state["buyers"] = self.data.by_item.counts
        >>> model = kmtorch.fit([("ann", "tea"), ("bo", "tea"), ("cy", "jam")], model=CountBuyers)
        >>> model.recommend("cy")[0].scores
        [2.0]
    """

    model_class: ClassVar[type[Recommender]]
    task: ClassVar[Task] = RANKING
    Settings: ClassVar[type] = NoSettings
    kind: ClassVar[str | None] = None  # The ``kind`` of its models, where that is not the name in the model table.
    uses_events: ClassVar[bool] = False  # Whether it reads ``data.ratings.events()``, or the timestamps.

    default_epochs = 1
    former_epochs: int | None = None  # An earlier default, which the checkpoints of its time go on with.
    further_epochs: int | None = None  # The rounds after ``go_on_from``, for a learner that can.
    anchor = "lowest"
    name = ""

    data: Observations

    def __init__(self, seed: int, start: Any = None, settings: Any = None) -> None:
        self.seed, self.start, self.settings = seed, start, settings
        self.state: dict[str, Tensor] = {}
        self.seconds: dict[str, float] = {}

    @classmethod
    def build(cls, settings: Any, solver: SolverSettings, seed: int, start: Any) -> "Learner":
        """The learner for these settings."""
        cls.refuse_solver(solver)
        return cls(settings=settings, seed=seed, start=start)

    @staticmethod
    def refuse_solver(solver: SolverSettings) -> None:
        """For a learner that calls no solver of binary programs."""
        if solver != SolverSettings():
            raise InputError("the solver is used by block coordinate descent alone; give a Kolmogorov model a dim too.")

    @classmethod
    def sizes_of(cls, start: Any) -> dict[str, Any]:
        """The settings that a warm ``start`` decides."""
        return {}

    def scale_for(self, ratings: Ratings) -> RatingScale:
        """From the values of these ratings to the numbers that the learner fits."""
        return self.task.scale.of(ratings, self.anchor)

    def initialise(self, data: Observations, epochs: int) -> None:
        """Take the data, and set ``state`` for a run of ``epochs`` rounds."""
        self.data = data

    def go_on_from(self, earlier: Progress) -> None:  # noqa: B027
        """After ``initialise``: take over what was learned from a part of these ratings. By default, nothing."""

    @abstractmethod
    def step(self, index: int) -> None:
        """Do round number ``index``, counted from 0."""

    def finish(self) -> Recommender:
        """The model as it stands. By default, the entries of ``state`` are its fields."""
        fields: dict[str, Any] = {**self.common_fields(), **self.state}
        return self.model_class(**fields)

    def snapshot(self) -> Recommender:
        """The model between rounds, to validate it. It may skip the last polish of ``finish``."""
        return self.finish()

    def predict_rows(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """The current predictions for these pairs. An unknown id has the row after the last."""
        return self.snapshot().predict_rows(user_rows, item_rows)

    def figures(self) -> dict[str, float]:
        """What to log after a round, such as the loss."""
        return {}

    def histograms(self) -> dict[str, Tensor]:
        """The tensors whose histograms to log now and then."""
        return {}

    @property
    def interactions(self) -> SparseRows:
        """The users x items matrix of all ranks, on the device. Its values are on the scale that the task fits."""
        return self.data.whole().to(self.data.like.device)

    @contextmanager
    def timed(self, block: str) -> Iterator[None]:
        """Record the time of a block of this round in ``seconds``."""
        began = time.perf_counter()
        yield
        if self.data.like.is_cuda:
            torch.cuda.synchronize(self.data.like.device)
        self.seconds[block] = time.perf_counter() - began

    def common_fields(self) -> dict[str, Any]:
        """The fields that every model has."""
        data = self.data
        return {
            "kind": self.kind or self.name,
            "user_ids": data.ratings.user_ids,
            "item_ids": data.ratings.item_ids,
            "scale": data.scale,
            "rated": self.interactions if self.model_class.keeps_values else data.rated(),
        }
