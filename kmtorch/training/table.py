"""The table of models. A new model needs its own file, a row here, and a config in conf/model."""

from dataclasses import dataclass, field, is_dataclass
from typing import Any

from kmtorch.baselines.ease import Ease, EaseSettings
from kmtorch.baselines.factorisation import Factorisation, FactorSettings
from kmtorch.baselines.ials import ImplicitAls, ImplicitSettings
from kmtorch.baselines.item_knn import ItemKnn, KnnSettings
from kmtorch.baselines.nnm import NonNegative
from kmtorch.baselines.sasrec import Sasrec, SasrecSettings
from kmtorch.baselines.simple_lists import Favourites, Popularity, Trending, TrendingSettings
from kmtorch.core.checks import choose
from kmtorch.core.errors import InputError
from kmtorch.kolmogorov.learning.descent import BlockDescent
from kmtorch.kolmogorov.learning.learner import Learner, NoSettings
from kmtorch.kolmogorov.learning.posterior import PosteriorMean
from kmtorch.kolmogorov.learning.ranking import Ranking
from kmtorch.kolmogorov.learning.sequential.learner import Sequential
from kmtorch.kolmogorov.learning.settings import (
    DescentSettings,
    KolmogorovSettings,
    RankingSettings,
    SequentialSettings,
)
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.storage import class_name
from kmtorch.kolmogorov.tasks import Task

# The solvers of the model "paper", which is Algorithm 4 of Duan, Ghauch and Kim as published.
PAPER_SOLVER = {"bqp": "enhanced_gd", "simplex": "frank_wolfe"}


@dataclass(frozen=True)
class ModelRow:
    """A model's ``name``, its ``learner``, and the ``settings`` and ``solver`` that it has unless they are changed."""

    name: str
    learner: type[Learner]
    settings: Any
    solver: dict[str, Any] = field(default_factory=dict)

    @property
    def task(self) -> Task:
        return self.learner.task

    @property
    def kind(self) -> str:
        """The ``kind`` of the models that it trains."""
        return self.learner.kind or self.name

    def could_have_trained(self, model: Recommender) -> bool:
        return type(model) is self.learner.model_class and model.kind == self.kind


_ROWS = (
    ModelRow("default", PosteriorMean, KolmogorovSettings()),
    ModelRow("ranking", Ranking, RankingSettings()),
    ModelRow("sequential", Sequential, SequentialSettings()),
    ModelRow("compact", BlockDescent, DescentSettings(dim=12)),
    ModelRow(
        "paper", BlockDescent, DescentSettings(dim=8, lam=30.0, shrinkage=0.0, relaxed=0.0, anchor="zero"), PAPER_SOLVER
    ),
    ModelRow("nnm", NonNegative, DescentSettings(dim=16, shrinkage=0.5)),
    ModelRow("mf", Factorisation, FactorSettings()),
    ModelRow("svdpp", Factorisation, FactorSettings(lam=15.0, lam_implicit=45.0)),
    ModelRow("biases", Factorisation, FactorSettings(dim=0)),
    ModelRow("ials", ImplicitAls, ImplicitSettings()),
    ModelRow("ease", Ease, EaseSettings()),
    ModelRow("itemknn", ItemKnn, KnnSettings()),
    ModelRow("sasrec", Sasrec, SasrecSettings()),
    ModelRow("popularity", Popularity, NoSettings()),
    ModelRow("trending", Trending, TrendingSettings()),
    ModelRow("favourites", Favourites, NoSettings()),
)
MODELS = {row.name: row for row in _ROWS}

ModelName = str | type[Learner]


def row_for(model: ModelName) -> ModelRow:
    """The row with that name, or a row for a user's own learner."""
    if isinstance(model, str):
        return choose("model", model, MODELS)
    if not isinstance(model, type) or not issubclass(model, Learner):
        raise InputError(f"a model is one of {', '.join(MODELS)}, or a subclass of kmtorch.Learner, not {model!r}.")
    name = class_name(model)
    if model.__abstractmethods__:
        raise InputError(f"the learner {name} lacks the method {', '.join(sorted(model.__abstractmethods__))}.")
    model_class = getattr(model, "model_class", None)
    if not isinstance(model_class, type) or not issubclass(model_class, Recommender):
        raise InputError(f"the learner {name} needs a model_class, which is a subclass of kmtorch.Recommender.")
    if not is_dataclass(model.Settings):
        raise InputError(f"the Settings of the learner {name} must be a dataclass.")
    try:
        return ModelRow(name, model, model.Settings())
    except TypeError as error:
        raise InputError(f"every setting of the learner {name} needs a default: {error}") from error
