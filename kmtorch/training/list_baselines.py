"""The models that the ranking model is compared with."""

from dataclasses import asdict

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.core.errors import InputError
from kmtorch.core.randomness import generator_for, normal
from kmtorch.kolmogorov.learning.grouped_ratings import GroupedRatings
from kmtorch.kolmogorov.learning.learner import Learner
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.learning.settings import PICKS
from kmtorch.kolmogorov.links import Links
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.pick_fitting import pair_problems
from kmtorch.solvers.gaussian import solve_positive
from kmtorch.solvers.quadratic import objective
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products
from kmtorch.training.presets import EaseSettings, ImplicitSettings

MAX_EASE_ITEMS = 20_000


class ImplicitAls(Learner):
    """iALS, after Hu, Koren and Volinsky, "Collaborative filtering for implicit feedback datasets".

    Every pair that was seen has the same confidence, and its strength as its target.
    """

    default_epochs = 15
    anchor = PICKS

    def __init__(self, settings: ImplicitSettings, seed: int, start: FactorModel | None = None) -> None:
        super().__init__(seed, start)
        self.settings = settings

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

    def _solve(self, picks: GroupedRatings, rows: Tensor, fixed: Tensor) -> Tensor:
        """Overwrite ``rows``, and return their loss."""
        weights = fixed.new_ones(len(fixed))
        ridge = rows.new_full((len(rows),), self.settings.lam)
        loss = rows.new_zeros(1)
        for chunk, M, b in pair_problems(picks.statistics, fixed, weights, self.settings.confidence, ridge):
            rows[chunk] = solve_positive(M, b)
            loss += objective(M, b, rows[chunk]).sum()
        picks.settle(rows)
        return self.data.ranks.total(loss)[0]

    def factors(self) -> tuple[Tensor, Tensor]:
        return self.state["user"], self.state["item"]

    def objective(self) -> Tensor:
        """The loss, less that of predicting nothing."""
        return self.state["loss"]

    def finish(self) -> FactorModel:
        """Folding in new users reads the settings from ``info``."""
        return FactorModel("ials", **self.list_model_fields(*self.factors()), info={"model": asdict(self.settings)})


class Ease(Learner):
    """EASE, after Steck, "Embarrassingly shallow autoencoders for sparse data". Its first round is its closed form."""

    default_epochs = 1
    anchor = PICKS

    def __init__(self, settings: EaseSettings, seed: int, start: FactorModel | None = None) -> None:
        super().__init__(seed, start)
        self.settings = settings

    def initialise(self, data: Observations, epochs: int) -> None:
        if data.n_items > MAX_EASE_ITEMS:
            raise InputError(
                f"ease inverts a dense items x items matrix, so it takes up to {MAX_EASE_ITEMS:,} items, "
                f"not {data.n_items:,}. Use model=ranking."
            )
        self.data = data

    def step(self, index: int) -> None:
        if index > 0:
            return
        with self.timed("links"):
            gram = self._gram()
            energy = gram.trace()
            gram.diagonal().add_(self.settings.lam)
            weights = torch.cholesky_inverse(torch.linalg.cholesky_ex(gram).L).contiguous()
            # Each column's least loss is the reciprocal of the inverse's diagonal, less the ridge.
            loss = (1 / weights.diagonal() - self.settings.lam).sum() - energy
            weights.div_(-weights.diagonal().clone()).fill_diagonal_(0)
        self.state = {"weights": weights, "loss": loss}

    def _gram(self) -> Tensor:
        data, like = self.data, self.data.like
        gram = like.new_zeros(data.n_items, data.n_items)
        by_user, by_item = data.by_user.rows.to(like.device), data.by_item.rows.to(like.device)
        items = torch.arange(data.n_items, device=like.device)
        for chunk in chunks(data.n_items, gram[0].nbytes, like.device):
            add_row_products(gram[chunk], by_item, items[chunk], by_user)
        return data.ranks.total(gram)

    def factors(self) -> tuple[Tensor, Tensor]:
        """The model is all links."""
        return self.data.like.new_zeros(self.data.n_users, 1), self.data.like.new_zeros(self.data.n_items, 1)

    def objective(self) -> Tensor:
        """The loss, less that of predicting nothing."""
        return self.state["loss"]

    def finish(self) -> FactorModel:
        like, count = self.data.like, self.data.n_items
        pointers = torch.arange(count + 1, device=like.device) * count
        columns = torch.arange(count, dtype=torch.int32, device=like.device).repeat(count)
        weights = SparseRows(pointers, columns, self.state["weights"].flatten())
        links = Links(weights, like.new_ones(count), like.new_ones(self.data.n_users), like.new_ones(1))
        return FactorModel("ease", **self.list_model_fields(*self.factors()), links=links)
