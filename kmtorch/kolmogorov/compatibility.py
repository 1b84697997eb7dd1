"""What release 0.2 offered on its one class of model, and only its programs use."""

import pkgutil
from functools import cached_property
from typing import Any, Self

from torch import Tensor


class ReleasedFactorModel:
    """``FactorModel`` and ``KolmogorovModel`` built every kind of model. They still do, as today's classes."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        kind = arguments[0] if arguments else keywords.get("kind")
        has_links = keywords.get("links") is not None
        base = cls.__name__ if cls.__module__ == "kmtorch.kolmogorov.model" else None
        if base == "FactorModel" and has_links:
            return pkgutil.resolve_name("kmtorch.baselines.ease:EaseModel").from_factor_fields(*arguments, **keywords)
        if base == "KolmogorovModel" and has_links:
            cls = pkgutil.resolve_name("kmtorch.kolmogorov.ranking_model:RankingModel")
        elif base == "FactorModel" and kind in _FACTOR_CLASSES:
            cls = pkgutil.resolve_name(_FACTOR_CLASSES[kind])
        return super().__new__(cls)


_FACTOR_CLASSES = {"nnm": "kmtorch.baselines.nnm:NonNegativeModel", "ials": "kmtorch.baselines.ials:IalsModel"}


class ReleasedLinkMasses:
    """Two views of a model's ``links``, which the ranking model has in its own way."""

    def link_masses(self: Any, user_weights: Tensor) -> Tensor:
        """The mean mass on each item's own taste (items,), with the users weighed by ``user_weights`` (users,)."""
        weights = user_weights / user_weights.sum() / self.links.totals
        return self.rated.column_sums(weights, len(self.item_ids)) * self.links.scales

    @cached_property
    def stranger_link_masses(self: Any) -> Tensor:
        """The masses on the items' own tastes (items,) that an unknown user is given."""
        return self.link_masses(self.cold_start_weights)
