"""The ranking model: links between items and a few shared tastes, learned from all pairs, seen and unseen.

``implicit_fitting`` states the regressions. Their solution is non-negative, which makes it a Kolmogorov model. Each
taste is scaled so that its best item has all its events and is rounded to nested events, and each user's weights are
scaled to sum to 1. Neither scaling changes the order of a user's items.
"""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import torch
from torch import Tensor

from kmtorch.core.randomness import generator_for
from kmtorch.kolmogorov import implicit_fitting
from kmtorch.kolmogorov.content.niches import Niches, cluster_memberships
from kmtorch.kolmogorov.implicit_fitting import Mixtures, PairProblems, on_grid, rounded_links
from kmtorch.kolmogorov.learning.factor_learner import FactorLearner
from kmtorch.kolmogorov.learning.grouped_ratings import GroupedRatings
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.learning.settings import RankingSettings
from kmtorch.kolmogorov.links import Links
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.ranking_model import RankingModel
from kmtorch.kolmogorov.tasks import RANKING, Task
from kmtorch.solvers.quadratic import objective
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import normal_product, strongest_products
from kmtorch.solvers.sparse_regression import Estimate, SparseRegression

_SWEEPS = 3  # Of coordinate descent in a round, which starts from the last round's factors.
_TURNS = 4  # In which a rank goes through its items, so as to hold few of their interactions a second time.
# Choosing links costs the square of a user's count. Longer histories are thinned for it. A limit on the time.
_LONGEST_HISTORY = 4096
_FADED = 1e-6  # A taste whose item factors are all below this is dropped.


class Ranking(FactorLearner):
    """A round is one step on the links, and one sweep over the users' and the items' tastes."""

    model_class: ClassVar[type[RankingModel]] = RankingModel
    task: ClassVar[Task] = RANKING
    kind = "km"
    default_epochs = 7

    settings: RankingSettings
    start: RankingModel | None
    draws: Tensor | None = None  # The random numbers behind the first tastes: (items, tastes).

    def initialise(self, data: Observations, epochs: int) -> None:
        self.data = data
        self.user_weights = implicit_fitting.activity_weights(data.by_user.counts)
        self.item_weights = implicit_fitting.activity_weights(data.by_item.counts)
        self.user_ridge = implicit_fitting.taste_ridge(data.by_user.counts)
        self.item_ridge = implicit_fitting.taste_ridge(data.by_item.counts)
        # A few large entries in each taste set the tastes apart from the start.
        if self.draws is None:
            shape = data.n_items, self.settings.tastes
            self.draws = torch.rand(shape, generator=generator_for(self.seed), device="cpu", dtype=torch.float32)
        items = self.draws.to(data.like) ** 4 * ((data.by_item.counts[:, None] + 1) / data.n_users).sqrt()
        if self.start is not None:
            self.start = self.start.fold_in(data.ratings).to(data.like.device)
            learned = self.start.taste_factors[self.start.item_rows(data.ratings.item_ids), : self.settings.tastes]
            items[:, : learned.shape[1]] = learned
        self.state = {"user": data.like.new_zeros(data.n_users, self.settings.tastes), "item": items}

    def step(self, index: int) -> None:
        if index == 0:
            with self.timed("neighbours"):
                self._choose_links()
        with self.timed("links"):
            self._keep(self._regression.step(self._estimate))
        with self.timed("users"):
            self._solve_users(self.state["user"], self.state["item"], _SWEEPS)
            self._balance()
        with self.timed("items"):
            self._solve_items()

    def _choose_links(self) -> None:
        """Each item may lead to the items that its users choose the most, popularity partly aside."""
        data, ranks = self.data, self.data.ranks
        energy = ranks.all_reduce(implicit_fitting.energies(data.by_item.rows, self.user_weights))
        scales = implicit_fitting.candidate_scales(energy)
        ours = ranks.share(data.n_items)
        turns = 1 if ranks.size == 1 else _TURNS
        edges = [ours.start + (ours.stop - ours.start) * turn // turns for turn in range(turns + 1)]
        found = [self._strongest(slice(first, last), scales) for first, last in pairwise(edges)]
        best, scores = (torch.cat(each) for each in zip(*found, strict=True))
        moments = implicit_fitting.as_pattern(
            ranks.all_gather(best, data.n_items), ranks.all_gather(scores, data.n_items), scales
        )
        if bool((data.by_user.counts > _LONGEST_HISTORY).any()):
            moments = implicit_fitting.gram_entries(moments, self._gram_times)
        self.state |= {
            "energy": energy,
            "link_pointers": moments.pointers,
            "link_columns": moments.columns,
            "link_moments": moments.values,
        }
        self._keep(self._regression.start(self._starting_weights(moments)))

    def _strongest(self, items: slice, scales: Tensor) -> tuple[Tensor, Tensor]:
        data, device = self.data, scales.device
        by_item = (data.by_item.rows if data.ranks.size == 1 else data.of_items(items)).to(device)
        weighed = replace(by_item, values=self.user_weights.index_select(0, by_item.columns).mul_(by_item.values))
        rows = torch.arange(items.start, items.stop, device=device)
        if bool((data.by_user.counts > _LONGEST_HISTORY).any()):
            _thin(weighed, items.start, data.by_user.counts)
        return strongest_products(weighed, rows, data.whole().to(device), scales, self.settings.links)

    def _starting_weights(self, pattern: SparseRows) -> Tensor | None:
        if self.start is None:
            return None
        rows = self.start.item_rows(self.data.ratings.item_ids)
        return self.start.regression_weights.at(rows[pattern.owners()], rows[pattern.columns]).to(self.data.like)

    @cached_property
    def _regression(self) -> SparseRegression:
        moments = SparseRows(self.state["link_pointers"], self.state["link_columns"], self.state["link_moments"])
        return implicit_fitting.link_regression(moments, self.state["energy"], self._gram_times)

    def _gram_times(self, matrix: SparseRows) -> Tensor:
        total = torch.zeros_like(matrix.values)
        for users, part in self.data.by_user.rows.pieces(total.device):
            total += normal_product(part, self.user_weights[users], matrix, self.data.n_items)
        return self.data.ranks.all_reduce(total)

    @property
    def _estimate(self) -> Estimate:
        return Estimate(*(self.state[f"link_{name}"] for name in Estimate._fields))

    def _keep(self, estimate: Estimate) -> None:
        self.state |= {f"link_{name}": tensor for name, tensor in estimate._asdict().items()}

    def _solve_users(self, users: Tensor, items: Tensor, sweeps: int) -> None:
        _solve_side(self.data.by_user, users, self.user_ridge, items, self.item_weights, sweeps, None)

    def settle_users(self, users: Tensor, items: Tensor) -> None:
        """Fit the ``users`` to the final ``items``, in place, more closely than a round does."""
        self._solve_users(users, items, 4 * _SWEEPS)

    def _solve_items(self) -> None:
        users, items = self.state["user"], self.state["item"]
        losses = items.new_zeros(len(items))
        _solve_side(self.data.by_item, items, self.item_ridge, users, self.user_weights, _SWEEPS, losses)
        penalty = (self.user_weights * self.user_ridge) @ users.square().sum(1)
        self.state["taste_loss"] = self.data.ranks.all_reduce((self.item_weights @ losses)[None])[0] + penalty

    def _balance(self) -> None:
        """Scale each taste between its two sides so that the ridge is least. No product changes."""
        on_users = (self.user_weights * self.user_ridge) @ self.state["user"].square()
        on_items = (self.item_weights * self.item_ridge) @ self.state["item"].square()
        ratio = ((on_items + 1e-9) / (on_users + 1e-9)) ** 0.25
        self.state["user"].mul_(ratio)
        self.state["item"].div_(ratio)

    def factors(self) -> tuple[Tensor, Tensor]:
        """Those of the shared tastes alone."""
        return self.state["user"], self.state["item"]

    def objective(self) -> Tensor:
        """The losses of the links and of the tastes, less those of predicting nothing."""
        return self._regression.objective(self._estimate) + self.state["taste_loss"]

    def living_tastes(self) -> tuple[Tensor, Tensor]:
        """The users' and the items' factors of the tastes that have not faded, the heaviest first."""
        users, items = self.factors()
        heights = items.amax(0)
        order = (users.sum(0) * heights).argsort(descending=True, stable=True)
        order = order[heights[order] > _FADED]
        return users[:, order], items[:, order]

    def link_weights(self) -> SparseRows:
        """The regression of each item on the items that lead to it, as it stands."""
        return self._regression.matrix(self._estimate.weights)

    def snapshot(self) -> FactorModel:
        return self._with_niches(self._model(settle=False))

    def finish(self) -> FactorModel:
        return self._with_niches(self._model(settle=True))

    @cached_property
    def _niches(self) -> Niches:
        """Every rank does the same work here, and takes the first rank's result."""
        support = self.data.by_item.counts
        memberships = cluster_memberships(self.data.whole(), support, self.seed)
        memberships = self.data.ranks.all_gather(memberships[None])[0]
        clusters = torch.full(memberships.shape[1:], -1, device=support.device)
        return Niches.of(memberships, clusters, support, self.data.n_users, self.settings.levels)

    def _with_niches(self, model: RankingModel) -> RankingModel:
        if len(self._niches) == 0:
            return model
        model = model.to(self.data.like.device)
        return model.with_side(model.side_for(self._niches))

    def _model(self, settle: bool) -> RankingModel:
        """With ``settle``, the users are fitted once more, to the rounded items, as ``fold_in`` fits a newcomer."""
        levels = self.settings.levels
        users, items = self.living_tastes()
        popularity = self.data.by_item.counts[:, None]
        items = torch.cat([items, popularity / popularity.max()], 1)
        taste_scales = items.amax(0)
        likes = on_grid(items / taste_scales, levels)
        if settle and users.shape[1]:
            self.settle_users(users, (likes * taste_scales)[:, :-1])

        shares, link_scales = rounded_links(self.link_weights(), levels)
        interactions = self.data.whole()
        mixtures = Mixtures.of(users, interactions, taste_scales, link_scales)
        links = Links(shares, link_scales, mixtures.totals, taste_scales)
        return RankingModel(**self.model_fields(mixtures.masses, likes, noise=0), levels=levels, links=links)


def _thin(by_item: SparseRows, first_item: int, counts: Tensor) -> None:
    """Set entries to zero, so that a user with n times the ``_LONGEST_HISTORY`` has a say for one item in n."""
    strides = (counts / _LONGEST_HISTORY).ceil().clamp_min(1).int()
    for items, part in by_item.pieces(counts.device):
        turns = part.owners().add_(part.columns).add_(first_item + items.start)
        part.values.mul_(turns % strides.index_select(0, part.columns) == 0)


def _solve_side(
    interactions: GroupedRatings,
    rows: Tensor,
    ridge: Tensor,
    fixed: Tensor,
    weights: Tensor,
    sweeps: int,
    losses: Tensor | None,
) -> None:
    """Improve ``rows`` in place. Those that this rank solves for get their entry of ``losses``, if given."""
    problems = PairProblems.of(fixed, weights, implicit_fitting.CONFIDENCE)
    for chunk, M, b in problems.chunks(interactions.statistics, ridge):
        rows[chunk] = implicit_fitting.solve_non_negative(M, b, rows[chunk], sweeps)
        if losses is not None:
            losses[chunk] = objective(M, b, rows[chunk])
    interactions.settle(rows)
