"""What the learners of factor models share."""

from abc import abstractmethod
from typing import Any, ClassVar

from torch import Tensor

from kmtorch.kolmogorov.learning.learner import Learner
from kmtorch.kolmogorov.model import FactorModel, with_fallback
from kmtorch.kolmogorov.tasks import RATING
from kmtorch.solvers.sparse import paired_products


class FactorLearner(Learner):
    """Its figures between rounds come straight from its factors, so that no model need be built."""

    model_class: ClassVar[type[FactorModel]] = FactorModel
    task = RATING

    @abstractmethod
    def factors(self) -> tuple[Tensor, Tensor]:
        """User and item factors whose inner products are the current predictions."""

    @abstractmethod
    def objective(self) -> Tensor:
        """The loss that the rounds reduce."""

    def finish(self) -> FactorModel:
        return self.model_class(**self.model_fields(*self.factors()))

    def predict_rows(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        data = self.data
        users, items = self.factors()
        users, items = with_fallback(users, data.by_user.counts), with_fallback(items, data.by_item.counts)
        return data.scale.to_ratings(paired_products(users, user_rows, items, item_rows))

    def figures(self) -> dict[str, float]:
        figures = {"objective": float(self.objective())}
        if self.task.predicts_values:
            figures["train_rmse"] = float(self.data.sample.rmse(*self.factors()))
        return figures

    def histograms(self) -> dict[str, Tensor]:
        return dict(zip(("user_factors", "item_factors"), self.factors(), strict=True))

    def starting_factors(self) -> tuple[Tensor, Tensor]:
        """The warm start's factors for this data's users and items. New ones are folded in."""
        assert self.start is not None
        ratings, like = self.data.ratings, self.data.like
        model = self.start.fold_in(ratings)
        users, items = model.user_rows(ratings.user_ids), model.item_rows(ratings.item_ids)
        return model.tables[0][users].to(like), model.tables[1][items].to(like)

    def model_fields(self, user_factors: Tensor, item_factors: Tensor, noise: Any = None) -> dict[str, Any]:
        """The fields of a ``FactorModel``. By default the ``noise`` is estimated from the training error."""
        if not bool((user_factors.sum() + item_factors.sum()).isfinite()):
            raise ArithmeticError("training gave factors that are not finite")
        noise = self.data.noise(user_factors, item_factors) if noise is None else noise
        return self.common_fields() | {
            "user_factors": user_factors,
            "item_factors": item_factors,
            "noise": float(noise),
        }
