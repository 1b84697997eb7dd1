"""Released names of the training code that the package no longer uses."""

from typing import Any

from kmtorch.kolmogorov.scales import RatingScale
from kmtorch.training.table import MODELS as TABLE

Settings = Any
MODELS = {name: row.settings for name, row in TABLE.items()}
scale_for = RatingScale.of
