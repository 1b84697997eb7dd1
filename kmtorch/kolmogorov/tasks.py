"""The two tasks, rating prediction and ranking. A task owns the scale, the metrics, the split and the wording."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import Tensor

from kmtorch.kolmogorov.scales import RatingScale, StrengthScale
from kmtorch.ratings import metrics

LIST_LENGTH = 10
NDCG = f"ndcg@{LIST_LENGTH}"


@dataclass(frozen=True)
class Wording:
    """How reports speak of a user and an item, now and in the past, and of a prediction with its ``digits``."""

    likes: str
    liked: str
    prediction: str
    digits: int


@dataclass(frozen=True)
class Task:
    """What a model is for. A ``Learner`` names one of the two, ``Task.RATING`` or ``Task.RANKING``, as its ``task``.

    Attributes:
        name: ``"rating"`` or ``"ranking"``.
        scale: The class that maps the values of a rating set to what the model fits.
        predicts_values: Whether predictions are ratings, and are scored against the true ones. Otherwise they only
            order a user's items, and a pair that was not seen counts as not chosen.
        list_length: The length of the lists that are scored unasked, or None.
        headline: The figure by which a run is judged.
        higher_is_better: Whether the headline should rise.
        default_split: How ``train`` holds data out. Without timestamps, ``temporal`` becomes ``leave_last_out``.
        tie: The most that popularity adds to a score, to settle ties.
        seen_only: The value that marks a pair as seen, without any effect on the scores.
        wording: The words for reports.

    Example:
        >>> import kmtorch
        >>> kmtorch.fit([("ann", "tea"), ("bo", "tea"), ("bo", "jam")]).task.headline
        'ndcg@10'
    """

    name: str
    scale: type[RatingScale]
    predicts_values: bool
    list_length: int | None
    headline: str
    higher_is_better: bool
    default_split: str
    tie: float
    seen_only: float
    wording: Wording

    RATING: ClassVar["Task"]
    RANKING: ClassVar["Task"]

    def errors(self, predict: Callable[[], Tensor], actual: Tensor) -> dict[str, float]:
        """RMSE and MAE, if the task has them. Only then is ``predict`` called."""
        return metrics.errors(predict(), actual) if self.predicts_values else {}

    def loss(self, figures: Mapping[str, Any]) -> float | None:
        """From a run's figures to one number that a sweeper can minimise, if the run was validated."""
        headline = figures.get(f"val_{self.headline}")
        return 1 - headline if headline is not None and self.higher_is_better else headline


RATING = Task(
    name="rating",
    scale=RatingScale,
    predicts_values=True,
    list_length=None,
    headline="rmse",
    higher_is_better=False,
    default_split="random",
    tie=1e-5,
    seen_only=-1.0,
    wording=Wording(likes="likes", liked="likes", prediction="Prediction", digits=3),
)
RANKING = Task(
    name="ranking",
    scale=StrengthScale,
    predicts_values=False,
    list_length=LIST_LENGTH,
    headline=NDCG,
    higher_is_better=True,
    default_split="random",
    tie=1e-7,
    seen_only=0.0,
    wording=Wording(likes="chooses", liked="chose", prediction="Score", digits=5),
)
Task.RATING, Task.RANKING = RATING, RANKING
NEXT_ITEMS = replace(RANKING, default_split="temporal")  # Ranking, for a model that is to be judged on the future.
TASKS = {task.name: task for task in (RATING, RANKING)}


def task_of(scale: RatingScale) -> Task:
    """The task of a model with this scale."""
    return RANKING if isinstance(scale, RANKING.scale) else RATING
