"""From the values in a rating set to the numbers that a model fits, and from its inner products to predictions."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.ratings.table import Ratings

# Chosen with the constants of ``implicit_fitting``.
_LOWEST_STAR = 1 / 9  # Where the curve of the strengths would start, if dislikes had any.
_STAR_POWER = 1.2
_COUNT_SWING = 0.5  # From the least count to an endless one, an interaction's strength grows by this much around 1.


@dataclass(frozen=True)
class RatingScale:
    """Maps an inner product p to the rating ``zero + p * (high - zero)``, clipped to ``low`` to ``high``."""

    low: float
    high: float
    zero: float

    @classmethod
    def of(cls, ratings: Ratings, anchor: str = "lowest") -> Self:
        """Probability 1 is the highest rating. Probability 0 is the lowest, or with the anchor "zero" a rating of 0."""
        low, high = ratings.scale
        if anchor == "zero" and low < 0:
            raise InputError(
                f"the anchor 'zero' divides ratings by the highest, so none may be negative; "
                f"the lowest is {low:g}. Use the anchor 'lowest'."
            )
        return cls(low, high, 0.0 if anchor == "zero" else low)

    @property
    def rating_range(self) -> tuple[float, float] | None:
        """The lowest and the highest rating that the model learned from. None means that it learned from a log."""
        return self.low, self.high

    def described(self) -> dict[str, Any]:
        """Its part of a model file's description."""
        return {"scale": [self.low, self.high, self.zero]}

    def to_ratings(self, products: Tensor) -> Tensor:
        return (self.zero + products * (self.high - self.zero)).clamp(self.low, self.high)

    def to_probabilities(self, ratings: Tensor) -> Tensor:
        return (ratings - self.zero) / (self.high - self.zero or 1)

    def of_choices(self, counts: Tensor) -> Tensor:
        """What the model fits for items that were chosen so many times. On a scale of ratings, they are top ones."""
        return torch.ones_like(counts) if self.rating_range else self.to_probabilities(counts)

    def combined(self, earlier: Tensor, added: Tensor) -> Tensor:
        """What the model fits for pairs that it had, and that come again. A new rating replaces the earlier one."""
        return added

    def targets(self, ratings: Ratings, device: torch.device) -> Tensor:
        """What the model fits for ratings that it was not trained on (N,)."""
        values = torch.from_numpy(ratings.values).to(device)
        if ratings.feedback == "implicit" and self.takes_as_top(ratings):
            return torch.ones_like(values)
        return self.to_probabilities(values)

    def takes_as_top(self, log: Ratings) -> bool:
        """Whether every interaction of this log stands for the highest rating."""
        return self.low < self.high and log.scale == (1, 1)

    def warn_if_unsuited(self, ratings: Ratings) -> None:
        """Warn if these ratings are not on this scale."""
        if not len(ratings):
            return
        if ratings.feedback == "implicit" and self.low < self.high:
            warnings.warn(
                "these are a log, but the model predicts ratings, so their counts are taken as ratings. "
                "Interactions without counts are folded in as top ratings, and otherwise count as the rating 1.",
                stacklevel=1,
            )
            return
        lowest, highest = ratings.values.min(), ratings.values.max()
        margin = (self.high - self.low) / 4
        if lowest < self.low - margin or highest > self.high + margin:
            warnings.warn(
                f"these ratings run from {lowest:g} to {highest:g}, "
                f"but the model's scale is {self.low:g} to {self.high:g}.",
                stacklevel=1,
            )


@dataclass(frozen=True)
class StrengthScale(RatingScale):
    """The scale for ranking. A prediction is a score, and a value becomes the strength of an interaction.

    Attributes:
        stars: The lowest and the highest rating, if the model learned from ratings. None means a log.
        typical: The median count of that log.
    """

    low: float = 0.0
    high: float = 1.0
    zero: float = 0.0
    stars: tuple[float, float] | None = None
    typical: float = 1.0

    @classmethod
    def of(cls, ratings: Ratings, anchor: str = "lowest") -> Self:
        """Ratings that look like counts are taken as counts, since nearly all of them would be dislikes."""
        if ratings.feedback == "implicit" or (ratings.caveat and ratings.scale[0] < ratings.scale[1]):
            lower, upper = ratings.ranks.order_statistics(ratings.values, (ratings.total - 1) // 2, ratings.total // 2)
            return cls(typical=(lower + upper) / 2 if lower > 0 else 1.0)
        return cls(stars=ratings.scale)

    @property
    def rating_range(self) -> tuple[float, float] | None:
        return self.stars

    def described(self) -> dict[str, Any]:
        return super().described() | {"picks": {"stars": self.stars, "typical": self.typical}}

    def takes_as_top(self, log: Ratings) -> bool:
        return self.stars is not None

    def warn_if_unsuited(self, ratings: Ratings) -> None:
        """Any value has a strength."""

    def combined(self, earlier: Tensor, added: Tensor) -> Tensor:
        """In a log the counts add up, and a dislike ends the pair."""
        if self.stars is not None:
            return added
        return self.to_probabilities(self.counts_of(earlier) + self.counts_of(added)) * (added > 0)

    def counts_of(self, strengths: Tensor) -> Tensor:
        """For a log, the inverse of ``to_probabilities``."""
        room = (1 + _COUNT_SWING / 2 - strengths.double()).clamp_min(1e-7)
        return (self.typical * (_COUNT_SWING / room - 1).clamp_min(0).square()).to(strengths)

    def targets(self, ratings: Ratings, device: torch.device) -> Tensor:
        """To a model that learned from a log, a like is one interaction, and a dislike is none."""
        if self.stars is not None or ratings.feedback == "implicit" or ratings.caveat:
            return super().targets(ratings, device)
        lowest, highest = ratings.scale
        if lowest > 0 or highest <= 0:  # A few ratings may not show their scale. It is taken to be stars or thumbs.
            lowest, highest = (0.0, 1.0) if highest <= 0 else (1.0, max(highest, 5.0))
        is_liked = torch.from_numpy(ratings.values >= _lowest_like(lowest, highest)).to(device)
        return self.to_probabilities(is_liked.double())

    def to_probabilities(self, ratings: Tensor) -> Tensor:
        """Higher stars count more. So do higher counts, but within bounds, so that their tail cannot dominate.

        A dislike has no strength, so it only counts as seen.
        """
        if self.stars is None:
            excess = (ratings.clamp_min(0) / self.typical).sqrt_()
            return excess.add_(1).reciprocal_().mul_(-_COUNT_SWING).add_(1 + _COUNT_SWING / 2).mul_(ratings > 0)
        lowest, highest = self.stars
        if lowest == highest:
            return (ratings >= min(_lowest_like(lowest, highest), highest)).to(ratings.dtype)
        height = (ratings - lowest).div_(highest - lowest).clamp_(0, 1)
        strengths = height.mul_(1 - _LOWEST_STAR).add_(_LOWEST_STAR).pow_(_STAR_POWER)
        return strengths.mul_(ratings >= _lowest_like(lowest, highest))


def _lowest_like(lowest: float, highest: float) -> float:
    """The middle of the scale. A set of four and five stars alone has lost its dislikes, so a scale starts by 1."""
    return (min(lowest, 1) + highest) / 2
