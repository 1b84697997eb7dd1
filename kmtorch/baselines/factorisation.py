"""Biases, biased matrix factorisation and SVD++."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.randomness import generator_for, normal
from kmtorch.kolmogorov.learning.biased import as_factors, regression_on
from kmtorch.kolmogorov.learning.blocks import SolverSettings
from kmtorch.kolmogorov.learning.factor_learner import FactorLearner
from kmtorch.kolmogorov.learning.learner import Learner
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.learning.settings import MAX_DIM
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.solvers.gaussian import solve_positive


@dataclass(frozen=True)
class FactorSettings:
    """Biased matrix factorisation with ``dim`` factors, for ratings standardised to unit variance.

    Attributes:
        lam: The weight of |x|^2 for a row of factors with 100 ratings. It grows with the count to the power 0.3.
        lam_bias: The weight of a squared bias.
        lam_implicit: The weight of |y|^2 for the implicit item factors of SVD++. None leaves them out.
    """

    dim: int = 32
    lam: float = 13.0
    lam_bias: float = 3.0
    lam_implicit: float | None = None

    def __post_init__(self) -> None:
        check_integer("dim", self.dim, 0, MAX_DIM)
        check_number("lam", self.lam, 0, 1e9, positive=True)
        check_number("lam_bias", self.lam_bias, 0, 1e9, positive=True)
        if self.lam_implicit is not None:
            check_number("lam_implicit", self.lam_implicit, 0, 1e9, positive=True)


class Factorisation(FactorLearner):
    """Biases alone, biased MF and SVD++, by alternating least squares.

    In SVD++ a user's factors are p_u + sum_j y_j / sqrt(n_u), over the items j that the user rated. The rounds solve
    for that total, with the sum as the centre of its penalty, and then for y.
    """

    default_epochs = 20

    def __init__(self, kind: str, settings: FactorSettings, seed: int, start: FactorModel | None = None) -> None:
        super().__init__(seed, start, settings)
        self.name = kind

    @classmethod
    def build(cls, settings: FactorSettings, solver: SolverSettings, seed: int, start: FactorModel | None) -> Learner:
        cls.refuse_solver(solver)
        return cls("mf", settings, seed, start)

    @classmethod
    def sizes_of(cls, start: FactorModel) -> dict[str, Any]:
        return {"dim": start.dim - 2}  # The biases take two factors.

    def initialise(self, data: Observations, epochs: int) -> None:
        self.data, like, dim = data, data.like, self.settings.dim
        self.rows = {"user": data.by_user, "item": data.by_item}
        self.penalties = {side: self._penalties(rows.counts) for side, rows in self.rows.items()}
        items = pad(0.1 * normal(generator_for(self.seed), data.n_items, dim, like=like), (0, 1))
        if self.start is not None:
            factors = self.starting_factors()[1]
            items = torch.cat([factors[:, :dim], factors[:, -1:] - data.mean], 1) / data.variance.sqrt()
        self.state = {
            "user": like.new_zeros(data.n_users, dim + 1),
            "item": items,
            "implicit": like.new_zeros(data.n_items, dim + 1),
        }

    def _penalties(self, counts: Tensor) -> Tensor:
        """The weight of the square of each row's factors, and then of its bias: (rows, dim + 1)."""
        weights = self.settings.lam * (counts[:, None] / 100) ** 0.3
        return pad(weights.expand(-1, self.settings.dim), (0, 1), value=self.settings.lam_bias)

    def step(self, index: int) -> None:
        with self.timed("users"):
            self._solve("user", "item", self._centres(self.state["implicit"]))
        if self.settings.lam_implicit is not None:
            with self.timed("implicit"):
                self._solve_implicit(self.settings.lam_implicit)
        with self.timed("items"):
            self._solve("item", "user", torch.zeros_like(self.state["item"]))

    def _centres(self, implicit: Tensor) -> Tensor:
        users = self.data.by_user
        if self.settings.lam_implicit is None:
            return torch.zeros_like(self.state["user"])
        return users.sums(implicit) / users.counts[:, None].sqrt()

    def _solve(self, side: str, other: str, centres: Tensor) -> None:
        table, affine = regression_on(self.data, self.state[other])
        penalties = self.penalties[side]
        for chunk, G, b in self.rows[side].statistics(table, affine=affine):
            G.diagonal(dim1=1, dim2=2).add_(penalties[chunk])
            self.state[side][chunk] = solve_positive(G, b + penalties[chunk] * centres[chunk])
        self.rows[side].settle(self.state[side])

    def _solve_implicit(self, lam: float) -> None:
        """A few conjugate-gradient steps on the ridge regression of the users' factors on what they rated."""
        items = self.data.by_item
        weights = self.penalties["user"] / self.data.by_user.counts[:, None].sqrt()
        y = self.state["implicit"]
        residual = items.sums(weights * (self.state["user"] - self._centres(y))) - lam * y
        residual[:, -1] = 0  # The bias has no implicit part.
        direction = residual
        for _ in range(8):
            image = items.sums(weights * self._centres(direction)) + lam * direction
            energy = residual.square().sum(0).clamp_min(1e-30)
            length = energy / (direction * image).sum(0).clamp_min(1e-30)
            y, residual = y + length * direction, residual - length * image
            direction = residual + residual.square().sum(0) / energy * direction
        self.state["implicit"] = y

    def factors(self) -> tuple[Tensor, Tensor]:
        return as_factors(self.data, self.state["user"], self.state["item"])

    def objective(self) -> Tensor:
        state = self.state
        return (
            self.data.squared_error(*self.factors()) / self.data.variance
            + (self.penalties["user"] * (state["user"] - self._centres(state["implicit"])).square()).sum()
            + (self.penalties["item"] * state["item"].square()).sum()
            + (self.settings.lam_implicit or 0) * state["implicit"].square().sum()
        )
