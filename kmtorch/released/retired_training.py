"""Released names of the training code that the package no longer uses."""

from typing import Any

from kmtorch.kolmogorov.scales import RatingScale
from kmtorch.ratings.table import Ratings
from kmtorch.training.table import MODELS as TABLE

Settings = Any
MODELS = {name: row.settings for name, row in TABLE.items()}


def scale_for(ratings: Ratings, anchor: str = "lowest") -> RatingScale:
    return RatingScale.of(ratings, anchor)
