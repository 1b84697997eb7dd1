"""iALS, after Hu, Koren and Volinsky, "Collaborative filtering for implicit feedback datasets"."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.randomness import generator_for, normal
from kmtorch.kolmogorov import storage
from kmtorch.kolmogorov.implicit_fitting import PairProblems
from kmtorch.kolmogorov.learning.factor_learner import FactorLearner
from kmtorch.kolmogorov.learning.grouped_ratings import GroupedRatings
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.learning.settings import MAX_DIM
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.scorer import Additions, grown
from kmtorch.kolmogorov.tasks import RANKING
from kmtorch.solvers.gaussian import solve_positive
from kmtorch.solvers.quadratic import objective
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.statistics import row_statistics


@dataclass(frozen=True)
class ImplicitSettings:
    """iALS with ``dim`` factors and the ridge ``lam``. A pair that was seen weighs 1 + ``confidence``, and others 1."""

    dim: int = 64
    lam: float = 30.0
    confidence: float = 3.0

    def __post_init__(self) -> None:
        check_integer("dim", self.dim, 1, MAX_DIM)
        check_number("lam", self.lam, 0, 1e9, positive=True)
        check_number("confidence", self.confidence, 0, 1e9, positive=True)


@dataclass(frozen=True, eq=False, repr=False)
class IalsModel(FactorModel):
    """A new row solves the least squares of training, with the settings in ``info``."""

    keeps_values: ClassVar[bool] = True
    format_version: ClassVar[int] = storage.VERSION_FOR_RANKING

    def item_profiles(self) -> None:
        return None

    def factors_for(self, histories: SparseRows) -> Tensor:
        return self._fitted(histories, self._user_problems)

    def with_users(self, additions: Additions) -> Self:
        if len(additions.users) == 0:
            return self
        factors = grown(self.user_factors, additions.n_users)
        return replace(
            self, user_factors=factors.index_copy_(0, additions.users, self.factors_for(additions.histories))
        )

    def with_items(self, additions: Additions) -> Self:
        new = torch.arange(len(self.item_ids), additions.n_items, device=self.like.device)
        audiences = additions.rated.transposed(additions.n_items).picked(new)
        factors = self._fitted(audiences, self._problems(self.user_factors))
        return replace(self, item_factors=torch.cat([self.item_factors, factors]))

    @cached_property
    def _user_problems(self) -> PairProblems:
        return self._problems(self.item_factors)

    def _problems(self, fixed: Tensor) -> PairProblems:
        return PairProblems.of(fixed, fixed.new_ones(len(fixed)), self.info["model"]["confidence"])

    def _fitted(self, rows: SparseRows, problems: PairProblems) -> Tensor:
        factors = self.like.new_zeros(len(rows), self.dim)
        ridge = self.like.new_full((len(rows),), self.info["model"]["lam"])
        for chunk, M, b in problems.chunks(partial(row_statistics, rows), ridge):
            factors[chunk] = solve_positive(M, b)
        return factors


class ImplicitAls(FactorLearner):
    """Every pair that was seen has the same confidence, and its strength as its target."""

    model_class = IalsModel
    task = RANKING
    default_epochs = 15

    settings: ImplicitSettings

    @classmethod
    def sizes_of(cls, start: FactorModel) -> dict[str, Any]:
        return {"dim": start.dim}

    def initialise(self, data: Observations, epochs: int) -> None:
        self.data = data
        if self.start is None:
            items = 0.01 * normal(generator_for(self.seed), data.n_items, self.settings.dim, like=data.like)
        else:
            items = self.starting_factors()[1]
        self.state = {"user": data.like.new_zeros(data.n_users, self.settings.dim), "item": items}

    def step(self, index: int) -> None:
        users, items = self.factors()
        with self.timed("users"):
            self._solve(self.data.by_user, users, items)
        with self.timed("items"):
            loss = self._solve(self.data.by_item, items, users)
        self.state["loss"] = loss + self.settings.lam * users.square().sum()

    def _solve(self, grouped: GroupedRatings, rows: Tensor, fixed: Tensor) -> Tensor:
        """Overwrite ``rows``, and return their loss."""
        problems = PairProblems.of(fixed, fixed.new_ones(len(fixed)), self.settings.confidence)
        ridge = rows.new_full((len(rows),), self.settings.lam)
        loss = rows.new_zeros(1)
        for chunk, M, b in problems.chunks(grouped.statistics, ridge):
            rows[chunk] = solve_positive(M, b)
            loss += objective(M, b, rows[chunk]).sum()
        grouped.settle(rows)
        return self.data.ranks.all_reduce(loss)[0]

    def factors(self) -> tuple[Tensor, Tensor]:
        return self.state["user"], self.state["item"]

    def objective(self) -> Tensor:
        """The loss, less that of predicting nothing."""
        return self.state["loss"]

    def finish(self) -> FactorModel:
        return IalsModel(**self.model_fields(*self.factors(), noise=0), info={"model": asdict(self.settings)})
