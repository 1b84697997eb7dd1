"""The models that a Kolmogorov model is compared with."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.randomness import generator_for, normal
from kmtorch.kolmogorov.learning.biased import as_factors, regression_on
from kmtorch.kolmogorov.learning.descent import BlockDescent
from kmtorch.kolmogorov.learning.learner import Learner
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.solvers.gaussian import solve_positive
from kmtorch.training.presets import FactorSettings


class NonNegative(BlockDescent):
    """Stark's normalised non-negative model: block descent in which psi stays anywhere in [0, 1]."""

    def relaxed_rounds(self, epochs: int) -> int:
        return 2**62

    def hardness(self, index: int, relaxed_rounds: int) -> float:
        return 0.0

    def factors(self) -> tuple[Tensor, Tensor]:
        return self.state["theta"], self.state["psi"]

    def finish(self) -> FactorModel:
        return FactorModel("nnm", **self.model_fields(*self.factors()))


class Factorisation(Learner):
    """Biases alone, biased MF and SVD++, by alternating least squares.

    In SVD++ a user's factors are p_u + sum_j y_j / sqrt(n_u), over the items j that the user rated. The rounds solve
    for that total, with the sum as the centre of its penalty, and then for y.
    """

    default_epochs = 20

    def __init__(self, kind: str, settings: FactorSettings, seed: int, start: FactorModel | None = None) -> None:
        super().__init__(seed, start)
        self.kind, self.settings = kind, settings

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

    def finish(self) -> FactorModel:
        return FactorModel(self.kind, **self.model_fields(*self.factors()))
