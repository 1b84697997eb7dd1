"""The default learner: a posterior mean found by Gibbs sampling, then written as a Kolmogorov model.

A rating is modelled as x_u . y_i plus a bias on each side, with noise whose precision is a product of a user's and an
item's factor. The rows on each side are Gaussian around a linear function of who rated what. The priors are sampled
or estimated along with the rows, so there is no regularisation weight to tune.

Two things make few rounds enough. The draws are over-relaxed (Adler, "Over-relaxation method for the Monte Carlo
evaluation of the partition function for multiquadratic actions"), so that successive errors cancel. And what is
averaged is each row's conditional mean, which lacks its draw's noise.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.randomness import derived_seed, generator_for, normal
from kmtorch.kolmogorov.learning.biased import as_factors, regression_on
from kmtorch.kolmogorov.learning.blocks import SolverSettings
from kmtorch.kolmogorov.learning.descent import BlockDescent
from kmtorch.kolmogorov.learning.factor_learner import FactorLearner
from kmtorch.kolmogorov.learning.features import pattern_features
from kmtorch.kolmogorov.learning.hyperpriors import PRIOR_RIDGE, PriorSampler
from kmtorch.kolmogorov.learning.learner import Learner, Progress
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.learning.settings import KolmogorovSettings
from kmtorch.kolmogorov.learning.tastes import fit_tastes, tastes_for
from kmtorch.kolmogorov.model import FactorModel, KolmogorovModel
from kmtorch.ratings.ids import IdIndex
from kmtorch.solvers.decompositions import qr
from kmtorch.solvers.gaussian import normals

SIDES = ("user", "item")

_NOISE_RATINGS = {"user": 20.0, "item": 60.0}  # A row's own noise level counts for half at this many ratings.

# Chosen on validation parts of ML-100K, ML-1M, ml-latest-small, MovieTweetings and Jester.
_BURN_IN = 6
_NOISE_AT_FIRST = 4  # The noise is estimated in so many first rounds,
_NOISE_EVERY = 6  # and then in one of so many.
_REFLECTION = 0.7  # A row moves to this share of its last offset from the mean, on the other side.
_REFLECTING_FROM = 2

# For a chain that goes on with more ratings. Chosen on a validation part of ML-1M.
_FURTHER_ROUNDS = 22
_FURTHER_BURN_IN = 1
_HEAD_START = 6  # The earlier mean counts as so many samples.


def _count(number: int) -> Tensor:
    return torch.tensor(number, device="cpu")


class PosteriorMean(FactorLearner):
    """A round is one sweep over all users and all items. A row is ``factors`` numbers and then a bias."""

    model_class = KolmogorovModel
    kind = "km"
    default_epochs = 40
    former_epochs = 60
    further_epochs = _FURTHER_ROUNDS

    def __init__(self, settings: KolmogorovSettings, seed: int, start: FactorModel | None = None) -> None:
        super().__init__(seed, start, settings)
        self.anchor = settings.anchor

    @classmethod
    def build(cls, settings: KolmogorovSettings, solver: SolverSettings, seed: int, start: Any) -> Learner:
        """With a ``dim``, the default model is learned by block descent."""
        if settings.dim is not None:
            return BlockDescent(settings, solver, seed, start)
        return super().build(settings, solver, seed, start)

    @classmethod
    def sizes_of(cls, start: KolmogorovModel) -> dict[str, Any]:
        if start.levels == 1:
            return BlockDescent.sizes_of(start)
        return {"dim": None, "tastes": start.n_tastes, "levels": start.levels}

    def initialise(self, data: Observations, epochs: int) -> None:
        self.data = data
        like = data.like
        width = self.settings.factors + 1
        self.rows = {"user": data.by_user, "item": data.by_item}
        self.deviation = data.variance.sqrt()
        generator = generator_for(self.seed)
        features = zip(SIDES, pattern_features(data, generator), strict=True)
        self.priors = {side: PriorSampler(columns, width) for side, columns in features}
        self.first_tastes = None
        if self.start is None:
            first = [pad(0.1 * normal(generator, len(self.rows[side]), width - 1, like=like), (0, 1)) for side in SIDES]
        else:
            users, self.first_tastes = self.starting_factors()
            first = self._rows_like(users, self.first_tastes, generator)
        burn_in = min(_BURN_IN, epochs // (3 if self.start is None else 6))
        self.state = {"burn_in": _count(burn_in), "head_start": _count(0), "noise_precision": like.new_tensor(1.5)}
        if self.start is not None:
            self.state["noise_precision"] = data.variance / max(self.start.noise, 1e-6)
        for side, rows in zip(SIDES, first, strict=True):
            self.state[side], self.state[f"{side}_mean"] = rows, rows.clone()
            self.state[f"{side}_precision"] = 10 * torch.eye(width, dtype=like.dtype, device=like.device)
            self.state[f"{side}_ridge"] = like.new_tensor(PRIOR_RIDGE)
            self.state[f"{side}_reliability"] = like.new_ones(len(rows))

    def go_on_from(self, earlier: Progress) -> None:
        """The chain and the means go on. A new user or item starts as an average one."""
        state = self.state
        for side, ids, earlier_ids in (
            ("user", self.data.ratings.user_ids, earlier.user_ids),
            ("item", self.data.ratings.item_ids, earlier.item_ids),
        ):
            places = torch.from_numpy(IdIndex(earlier_ids).rows(ids, len(earlier_ids))).to(self.data.like.device)
            for name in (side, f"{side}_mean", f"{side}_reliability"):
                rows = earlier.state[name].to(self.data.like)
                state[name] = torch.cat([rows, rows.mean(0, keepdim=True)])[places]
        for name in ("noise_precision", "user_precision", "item_precision", "user_ridge", "item_ridge"):
            state[name] = earlier.state[name].to(self.data.like)
        samples = earlier.rounds - int(earlier.state["burn_in"])
        state["head_start"] = _count(min(max(samples, 1), _HEAD_START))
        state["burn_in"] = _count(_FURTHER_BURN_IN)

    def _rows_like(self, users: Tensor, items: Tensor, generator: torch.Generator) -> list[Tensor]:
        """Rows whose predictions are close to ``users @ items.T``, with a little noise to wake the weak factors."""
        count = self.settings.factors

        def with_bias(factors: Tensor, bias: Tensor) -> Tensor:
            factors = pad(factors[:, :count], (0, max(count - factors.shape[1], 0)))
            noise = 0.05 * normal(generator, len(factors), count, like=factors)
            return torch.cat([factors + noise, bias[:, None] / self.deviation], 1)

        user_mean, item_mean = users.mean(0), items.mean(0)
        left = qr(users - user_mean)
        right = qr(items - item_mean)
        U, values, Vh = torch.linalg.svd(left.R @ right.R.T / self.deviation, full_matrices=False)
        balance = (len(users) / len(items)) ** 0.25
        return [
            with_bias(left.Q @ U * values.sqrt() * balance, (users - user_mean) @ item_mean),
            with_bias(right.Q @ Vh.T * values.sqrt() / balance, items @ user_mean - self.data.mean),
        ]

    def step(self, index: int) -> None:
        burn_in = int(self.state["burn_in"])
        head_start = int(self.state["head_start"])
        stream = derived_seed(self.seed, index, 1) if head_start else derived_seed(self.seed, index)
        shapes = [shape for side in SIDES for shape in (self.state[side].shape, *self.priors[side].noise_shapes)]
        noise = normals(stream, shapes, self.data.like)
        first = index == 0 and self.start is None and not head_start
        reflection = _REFLECTION if index >= _REFLECTING_FROM else 0.0
        with self.timed("users"):
            user_means = self._sample_rows("user", "item", first, reflection, *noise[:3])
        with self.timed("items"):
            item_means = self._sample_rows("item", "user", first, reflection, *noise[3:])
        with self.timed("priors"):
            if (index < _NOISE_AT_FIRST and not head_start) or index % _NOISE_EVERY == 0:
                self._estimate_noise()
            if index >= burn_in or not head_start:
                self._average(user_means, item_means, head_start + max(1, index + 1 - burn_in))

    def _sample_rows(
        self, side: str, other: str, first: bool, reflection: float, noise: Tensor, *prior_noise: Tensor
    ) -> Tensor:
        """Draw one side's rows given the other's, and return their conditional means."""
        state = self.state
        rows = state[side]
        precision = state[f"{side}_precision"]
        ridge = state[f"{side}_ridge"]
        if first:
            pulls = torch.zeros_like(rows)
        else:
            pulls, precision, ridge = self.priors[side].draw(rows, precision, ridge, *prior_noise)
            state[f"{side}_precision"] = precision
            state[f"{side}_ridge"] = ridge

        weights = (state[f"{other}_reliability"] * state["noise_precision"]).sqrt_()[:, None]
        table, affine = regression_on(self.data, state[other])
        # Each row's system is divided by its own reliability, so the prior and the noise are scaled instead.
        variance = state[f"{side}_reliability"].reciprocal()[:, None]
        pulls.mul_(variance)
        noise = noise.mul_((variance * (1 - reflection**2)).sqrt_())
        prior = pad(precision, (0, 0, 0, 1))
        terms = table.mul_(weights), prior, variance[:, 0], affine.mul_(weights), pulls, noise
        means = torch.empty_like(rows)
        for chunk, mean, draw in self.rows[side].draws(*terms):
            means[chunk] = mean
            rows[chunk].sub_(mean).mul_(-reflection).add_(draw)
        self.rows[side].settle(rows, means)
        return means

    def _estimate_noise(self) -> None:
        state, data = self.state, self.data
        users, items = as_factors(self.data, state["user"], state["item"])
        for side, other, left, right in (("user", "item", users, items), ("item", "user", items, users)):
            rows = self.rows[side]
            totals = rows.row_errors(left, right, state[f"{other}_reliability"]) / data.variance
            if side == "user":
                state["noise_precision"] = (len(data) + 1) / (totals @ state["user_reliability"] + 1)
            belief = _NOISE_RATINGS[side]
            state[f"{side}_reliability"] = (belief + rows.counts) / (belief + state["noise_precision"] * totals)

    def _average(self, users: Tensor, items: Tensor, count: int) -> None:
        """Add a sample to the running means, first undoing the rotation by which the chain has drifted."""
        if count > 1:
            overlap = users.T @ self.state["user_mean"] + items.T @ self.state["item_mean"]
            U, _, Vh = torch.linalg.svd(overlap[:-1, :-1])
            rotation = torch.block_diag(U @ Vh, overlap.new_ones(1, 1))
            users, items = users @ rotation, items @ rotation
        self.state["user_mean"].lerp_(users, 1 / count)
        self.state["item_mean"].lerp_(items, 1 / count)

    def factors(self) -> tuple[Tensor, Tensor]:
        return as_factors(self.data, self.state["user_mean"], self.state["item_mean"])

    def objective(self) -> Tensor:
        """The squared error of the mean so far, from the data's sample. It falls on the whole, not at every round."""
        sample = self.data.sample
        return sample.squared_error(*self.factors()) * (len(self.data) / len(sample))

    def finish(self) -> FactorModel:
        counts = self.data.by_user.counts, self.data.by_item.counts
        shape = self.settings.tastes or tastes_for(len(self.data)), self.settings.levels
        users, items = fit_tastes(*self.factors(), *counts, *shape, generator_for(self.seed), self.first_tastes)
        noise = self.data.variance / self.state["noise_precision"]
        return KolmogorovModel(**self.model_fields(users, items, noise), levels=self.settings.levels)
