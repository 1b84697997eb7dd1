"""Block coordinate descent: one BQP per item, then one simplex QP per user.

The objective is the squared error of theta . psi, plus lam |theta_u|^2, mu |psi_i|_1 and two learned priors. One draws
each theta towards the population's mean, and the other each psi towards the item's own mean rating.

A binary psi gets stuck in poor local minima, so the first rounds let it range over [0, 1] and push it outwards a
little more each time. The priors are learned in those rounds and then stay fixed. From there on the objective is a
single function, which exact solvers never raise.
"""

from typing import Any, ClassVar

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.core.randomness import derived_seed, generator_for, normal
from kmtorch.kolmogorov.learning.blocks import SolverSettings, update_psi, update_theta
from kmtorch.kolmogorov.learning.factor_learner import FactorLearner
from kmtorch.kolmogorov.learning.learner import Learner
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.learning.settings import DescentSettings
from kmtorch.kolmogorov.model import FactorModel, KolmogorovModel
from kmtorch.solvers import bqp, simplex

# The numbers in this file were chosen on validation parts of the training sets of four public data sets at once.
# Those that weigh a prior are multiplied by the estimated noise variance, which is how they adapt to other data.
_USER_PRIOR = 400.0
_ITEM_PRIOR = 260.0
_ITEM_RIDGE = 14.0
_COUNT_POWER = 0.3


class BlockDescent(FactorLearner):
    """Learns a Kolmogorov model with exactly ``settings.dim`` events."""

    model_class: ClassVar[type[FactorModel]] = KolmogorovModel
    kind: ClassVar[str | None] = "km"
    default_epochs = 30

    def __init__(
        self, settings: DescentSettings, solver: SolverSettings, seed: int, start: FactorModel | None = None
    ) -> None:
        super().__init__(seed, start, settings)
        if settings.dim is None:
            raise InputError("this model needs a dim.")
        self.solver = solver
        self.dim = settings.dim
        self.anchor = settings.anchor
        limit = bqp.METHODS[solver.bqp].max_dim
        if self.dim > limit:
            raise InputError(f"the solver {solver.bqp} takes dim up to {limit}, not {self.dim}.")

    @classmethod
    def build(cls, settings: DescentSettings, solver: SolverSettings, seed: int, start: FactorModel | None) -> Learner:
        return cls(settings, solver, seed, start)

    @classmethod
    def sizes_of(cls, start: FactorModel) -> dict[str, Any]:
        if (start.item_levels or 1) > 1:
            raise InputError("the saved model is a default one, and can start only the model 'default'.")
        return {"dim": start.dim}

    def relaxed_rounds(self, epochs: int) -> int:
        return 0 if self.start is not None else min(round(self.settings.relaxed * epochs), epochs - 1)

    def hardness(self, index: int, relaxed_rounds: int) -> float:
        return 0.38 * (self.dim / 8) ** 0.12 * ((index + 1) / relaxed_rounds) ** 3

    def initialise(self, data: Observations, epochs: int) -> None:
        self.data = data
        users, items, like = data.by_user, data.by_item, data.like
        self.identity = torch.eye(self.dim, dtype=like.dtype, device=like.device)
        self.user_weights, self.item_weights = ((rows.counts / 100) ** _COUNT_POWER for rows in (users, items))
        self.item_means = (items.totals + 5 * data.mean) / (items.counts + 5)
        theta, psi = self._first_guess() if self.start is None else self.starting_factors()
        self.state = {
            "theta": theta,
            "psi": psi,
            "relaxed_rounds": torch.tensor(self.relaxed_rounds(epochs), device="cpu"),
        }

    def _first_guess(self) -> tuple[Tensor, Tensor]:
        data, dim, users = self.data, self.dim, self.data.by_user
        psi = self.item_means[:, None].repeat(1, dim)
        noise = normal(generator_for(self.seed), data.n_users, dim, like=psi)
        if not self.settings.relaxed:
            return noise.softmax(1), psi
        # Events of unequal mass let a few bits express many different mean ratings.
        masses = (-3 * (8 / dim) ** 0.5 * torch.linspace(0, 1, dim, dtype=psi.dtype, device=psi.device)).exp()
        theta = (1 + 0.15 * noise).clamp_min(0.01) * masses
        theta /= theta.sum(1, keepdim=True)
        if dim > 1:  # Generous raters start with more of the first event, and harsh ones with more of the second.
            excess = users.totals[:, None] - users.sums(psi[:, :1])
            shift = 0.4 * excess[:, 0] / (users.counts + 5)
            theta[:, 0] += shift
            theta[:, 1] -= shift
        return simplex.project_to_simplex(theta), psi

    def step(self, index: int) -> None:
        relaxed_rounds = int(self.state["relaxed_rounds"])
        if index <= relaxed_rounds:
            with self.timed("priors"):
                self._learn_priors(index < relaxed_rounds)
        with self.timed("items"):
            self._update_items(index, self.hardness(index, relaxed_rounds) if index < relaxed_rounds else None)
        with self.timed("users"):
            self._update_users()

    def _learn_priors(self, relaxed: bool) -> None:
        theta, size = self.state["theta"], self.dim / 8
        strength = self.settings.shrinkage * self.data.noise(theta, self.state["psi"])
        centre = theta.mean(0)
        spread = (theta - centre).T @ (theta - centre) / len(theta)
        # Users are held less firmly in the directions in which they differ most.
        shape = spread * (self.dim / spread.trace().clamp_min(1e-12))
        precision = 2.5 * torch.linalg.inv_ex(shape + 1.5 * self.identity).inverse
        ridge = _ITEM_RIDGE / size**0.5 * (1 if relaxed else 0.45)
        self.state["centre"] = centre
        self.state["user_prior"] = strength * _USER_PRIOR * size**0.5 * (1.5 if relaxed else 1) * precision
        self.state["item_prior"] = strength * (
            _ITEM_PRIOR * (centre.outer(centre) + 0.43 * spread) + ridge * self.identity
        )

    def _update_items(self, index: int, hardness: float | None) -> None:
        psi, prior = self.state["psi"], self.state["item_prior"]
        pulls = (self.item_weights * self.item_means)[:, None] * prior.sum(0) - self.settings.mu / 2
        unpulled = torch.cat([prior, torch.zeros_like(prior[:1])])
        statistics = self.data.by_item.statistics(self.state["theta"], unpulled, self.item_weights)
        pulled = ((chunk, S, v.add_(pulls[chunk])) for chunk, S, v in statistics)
        dual = update_psi(pulled, psi, self.solver, derived_seed(self.seed, index), self.state.get("dual"), hardness)
        self.data.by_item.settle(psi)
        if dual is not None:
            self.state["dual"] = dual
            self.data.by_item.settle(dual)

    def _update_users(self) -> None:
        state = self.state
        prior = torch.cat([state["user_prior"], (state["user_prior"] @ state["centre"])[None]])
        update_theta(
            self.data.by_user, state["psi"], state["theta"], self.solver, self.settings.lam, prior, self.user_weights
        )

    def factors(self) -> tuple[Tensor, Tensor]:
        return self.state["theta"], self.state["psi"].round()

    def objective(self) -> Tensor:
        theta, psi = self.state["theta"], self.state["psi"]

        def penalty(deviations: Tensor, prior: Tensor, weights: Tensor) -> Tensor:
            return weights @ ((deviations @ prior) * deviations).sum(1)

        return (
            self.data.squared_error(theta, psi)
            + self.settings.lam * theta.square().sum()
            + self.settings.mu * psi.sum()
            + penalty(theta - self.state["centre"], self.state["user_prior"], self.user_weights)
            + penalty(psi - self.item_means[:, None], self.state["item_prior"], self.item_weights)
        )
