"""Ratings as the learners see them: probabilities on a device, grouped by user and by item."""

from functools import cached_property

import torch
from torch import Tensor

from kmtorch.errors import InputError
from kmtorch.kolmogorov.model import RatingScale
from kmtorch.ratings.table import Ratings
from kmtorch.solvers.sparse import SparseRows, paired_products

ANCHORS = ("lowest", "zero")
CPU = torch.device("cpu")


def scale_for(ratings: Ratings, anchor: str = "lowest") -> RatingScale:
    """Probability 1 is the highest rating. Probability 0 is the lowest, or with the anchor "zero" a rating of 0."""
    low, high = ratings.scale
    if anchor == "zero" and low < 0:
        raise InputError(
            f"the anchor 'zero' divides ratings by the highest, so none may be negative; "
            f"the lowest is {low:g}. Use the anchor 'lowest'."
        )
    return RatingScale(low, high, 0.0 if anchor == "zero" else low)


class Observations:
    """Entry k says that user ``users[k]`` likes item ``items[k]`` with probability ``targets[k]``."""

    def __init__(
        self, ratings: Ratings, scale: RatingScale, device: torch.device = CPU, dtype: torch.dtype = torch.float32
    ) -> None:
        self.ratings, self.scale = ratings, scale
        self.n_users, self.n_items = ratings.n_users, ratings.n_items
        for name, codes, count in (("user", ratings.users, self.n_users), ("item", ratings.items, self.n_items)):
            # The kernels trust their indices.
            if len(codes) != len(ratings) or (len(codes) and not 0 <= codes.min() <= codes.max() < count):
                raise InputError(f"the {name} indices of these ratings do not match their ids; use read_ratings.")
        self.users, self.items = (
            torch.from_numpy(codes).to(device, torch.int32) for codes in (ratings.users, ratings.items)
        )
        self.targets = scale.to_probabilities(torch.from_numpy(ratings.values)).to(device, dtype)

    def __len__(self) -> int:
        return len(self.targets)

    @cached_property
    def by_user(self) -> SparseRows:
        return SparseRows.from_entries(self.users, self.items, self.targets, self.n_users)

    @cached_property
    def by_item(self) -> SparseRows:
        return SparseRows.from_entries(self.items, self.users, self.targets, self.n_items)

    @cached_property
    def mean(self) -> Tensor:
        return self.targets.mean()

    @cached_property
    def variance(self) -> Tensor:
        """The variance of the targets, kept above zero."""
        return (self.targets - self.mean).square_().mean().clamp_min(1e-6)

    def residuals(self, user_factors: Tensor, item_factors: Tensor) -> Tensor:
        """Prediction minus target, for each entry."""
        return paired_products(user_factors, self.users, item_factors, self.items).sub_(self.targets)

    def noise(self, user_factors: Tensor, item_factors: Tensor) -> Tensor:
        """An estimate of the mean squared error on unseen ratings: the training error, inflated by the model's size."""
        parameters = user_factors.numel() + item_factors.numel()
        error = self.residuals(user_factors, item_factors).square_().mean() * (1 + 0.5 * parameters / len(self))
        return error.minimum(self.variance).clamp_min(1e-6)
