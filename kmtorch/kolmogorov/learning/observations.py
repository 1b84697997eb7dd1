"""Ratings as the learners see them: probabilities on a device, grouped by user and by item."""

import copy
from dataclasses import replace
from functools import cached_property
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from kmtorch.core.blocks import blocks
from kmtorch.core.errors import InputError
from kmtorch.core.memory import fits_on
from kmtorch.core.ranks import ONE_RANK, Ranks
from kmtorch.kolmogorov.learning.grouped_ratings import GroupedRatings
from kmtorch.kolmogorov.scales import RatingScale
from kmtorch.ratings.codes import counts_of
from kmtorch.ratings.ordering import user_bounds
from kmtorch.ratings.table import Ratings
from kmtorch.solvers.sparse import SparseRows

CPU = torch.device("cpu")

# So many ratings, of so many users, give an RMSE to about a percent, at a small part of the cost of a round.
_SAMPLE = 100_000
_SAMPLE_USERS = 500


def _checked_indices(ratings: Ratings) -> tuple[Tensor, Tensor]:
    """The user and the item of each rating. The kernels trust their indices, and a rating set can be made by hand."""
    for name, codes, count in (("user", ratings.users, ratings.n_users), ("item", ratings.items, ratings.n_items)):
        if len(codes) != len(ratings) or (len(codes) and not 0 <= codes.min() <= codes.max() < count):
            raise InputError(f"the {name} indices of these ratings do not match their ids; use read_ratings.")
    return torch.from_numpy(ratings.users).int(), torch.from_numpy(ratings.items).int()


def _targets(ratings: Ratings, scale: RatingScale, dtype: torch.dtype) -> Tensor:
    targets = torch.empty(len(ratings), dtype=dtype, device=CPU)
    for block in blocks(len(ratings)):
        targets[block] = scale.to_probabilities(torch.from_numpy(ratings.values[block]).double())
    return targets


def _moments(targets: Tensor, ranks: Ranks) -> tuple[float, float]:
    """The mean and the variance of all ranks' targets."""
    ours = [len(targets), float(targets.mean()), float(targets.var(correction=0))] if len(targets) else [0, 0, 0]
    counts, means, variances = np.array(ranks.all_gather_object(ours)).T
    shares = counts / counts.sum()
    mean = shares @ means
    return float(mean), float(shares @ (variances + (means - mean) ** 2))


def pattern_of_all(rows: SparseRows, ranks: Ranks) -> SparseRows:
    """The entries of all ranks, each of which has a run of the ``rows``, on the host and without values."""
    pointers = ranks.all_reduce(rows.pointers.cpu().numpy().copy())
    columns = ranks.all_gather(rows.columns.cpu().numpy())
    return SparseRows.pattern(torch.from_numpy(pointers), torch.from_numpy(columns))


class Observations:
    """Each rank keeps the ratings of a run of users, about equally many. They stay on the host if need be.

    ``ratings`` is the whole set, or already this rank's share of it.
    """

    def __init__(
        self,
        ratings: Ratings,
        scale: RatingScale,
        device: torch.device = CPU,
        dtype: torch.dtype = torch.float32,
        ranks: Ranks | None = None,
    ) -> None:
        self.ratings = ratings
        self.scale = scale
        self.gathers = True
        self._count = ratings.total
        self.ranks = ranks or Ranks()
        self.n_users, self.n_items = ratings.n_users, ratings.n_items
        self.like = torch.zeros((), dtype=dtype, device=device)
        users, items = _checked_indices(ratings)
        targets = _targets(ratings, scale, dtype)
        mean, variance = _moments(targets, ratings.ranks)
        self.mean = self.like.new_tensor(mean)
        self.variance = self.like.new_tensor(variance).clamp_min(1e-6)
        own = self._own_users(ratings)
        if self.ranks.size > ratings.ranks.size:
            keep = (users >= own.start) & (users < own.stop)
            users, items, targets = users[keep], items[keep], targets[keep]
        user_rows = SparseRows.from_entries(users, items, targets, self.n_users)
        item_rows = SparseRows.from_entries(items, users, targets, self.n_items)
        home = device if fits_on(device, user_rows.device_bytes + item_rows.device_bytes) else CPU
        self.by_user = GroupedRatings(user_rows.to(home), self.like, self.ranks, own)
        self.by_item = GroupedRatings(item_rows.to(home), self.like, self.ranks)

    def _own_users(self, ratings: Ratings) -> slice:
        if self.ranks.size == 1:
            return slice(0, self.n_users)
        if ratings.ranks.size == 1:
            bounds = user_bounds(counts_of(ratings.users, self.n_users), self.ranks.size).tolist()
        else:
            ends = ratings.ranks.all_gather_object(int(ratings.users.max(initial=-1)) + 1)
            bounds = [0, *accumulate(ends, max)]
        return slice(*bounds[self.ranks.index : self.ranks.index + 2])

    def __len__(self) -> int:
        return self._count

    @cached_property
    def sample(self) -> "Observations":
        """For watching the training error: the ratings of evenly spaced users, or of all where there are few."""
        stride = min(len(self) // _SAMPLE, self.n_users // _SAMPLE_USERS)
        if stride < 2:
            return self
        rows = self.by_user.rows
        sample = copy.copy(self)
        sample.by_user = GroupedRatings(rows.every(stride), self.like, self.ranks, self.by_user.own)
        sample._count = int(self.by_user.counts[::stride].double().sum())
        return sample

    @cached_property
    def standardising(self) -> tuple[Tensor, Tensor]:
        """The slope and the offset that give the ratings zero mean and unit variance."""
        slope = self.variance.rsqrt()
        return slope, -self.mean * slope

    def whole(self) -> SparseRows:
        """The ratings of all ranks, by user."""
        return self.by_user.rows if self.ranks.size == 1 else self._of_all_ranks

    @cached_property
    def _of_all_ranks(self) -> SparseRows:
        values = self.ranks.all_gather(self.by_user.rows.values.cpu().numpy())
        return replace(pattern_of_all(self.by_user.rows, self.ranks), values=torch.from_numpy(values))

    def rated(self) -> SparseRows:
        """Who rated what, on the host: over all ranks, or if ``gathers`` is switched off, on this one."""
        return pattern_of_all(self.by_user.rows, self.ranks if self.gathers else ONE_RANK)

    def of_items(self, items: slice) -> SparseRows:
        """The ratings of all ranks by item, with every row empty but those of ``items``."""
        entries = []
        for users, part in self.whole().pieces(CPU):
            keep = (part.columns >= items.start) & (part.columns < items.stop)
            entries.append((part.columns[keep], part.owners()[keep] + users.start, part.values[keep]))
        rows, columns, values = (torch.cat(each) for each in zip(*entries, strict=True))
        return SparseRows.from_entries(rows, columns, values, self.n_items)

    def squared_error(self, user_factors: Tensor, item_factors: Tensor) -> Tensor:
        return self.by_user.squared_error(user_factors, item_factors)

    def rmse(self, user_factors: Tensor, item_factors: Tensor) -> Tensor:
        """In the ratings' own units, with predictions clipped to the scale."""
        span = self.scale.high - self.scale.zero
        lowest = (self.scale.low - self.scale.zero) / (span or 1)
        error = self.by_user.squared_error(user_factors, item_factors, lowest)
        return span * (error / len(self)).sqrt()

    def noise(self, user_factors: Tensor, item_factors: Tensor) -> Tensor:
        """An estimate of the mean squared error on unseen ratings: the training error, inflated by the model's size."""
        parameters = user_factors.numel() + item_factors.numel()
        error = self.squared_error(user_factors, item_factors) / len(self) * (1 + 0.5 * parameters / len(self))
        return error.minimum(self.variance).clamp_min(1e-6)
