"""In release 0.2, EASE was a ``FactorModel`` with factors of zero. Programs of that release still see it so."""

from typing import Any

from torch import Tensor

from kmtorch.kolmogorov.compatibility import ReleasedLinkMasses
from kmtorch.kolmogorov.links import Links


class AsFactorModel(ReleasedLinkMasses):
    """The members of ``FactorModel`` that a model of item weights lacks. None of them is stored."""

    dim = 1
    noise = 0.0
    item_levels = None

    @classmethod
    def from_factor_fields(cls: Any, *arguments: Any, links: Links, **keywords: Any) -> Any:
        """The model that ``FactorModel`` built from these arguments."""
        names = "kind", "user_ids", "item_ids", "user_factors", "item_factors", "scale", "rated", "noise", "info"
        given = dict(zip(names, arguments, strict=False)) | keywords
        kept = {name: value for name, value in given.items() if name not in ("user_factors", "item_factors", "noise")}
        return cls(**kept, weights=links.weights)

    @property
    def user_factors(self: Any) -> Tensor:
        return self.like.new_zeros(len(self.user_ids), 1)

    @property
    def item_factors(self: Any) -> Tensor:
        return self.like.new_zeros(len(self.item_ids), 1)

    @property
    def tables(self: Any) -> tuple[Tensor, Tensor]:
        return self.like.new_zeros(len(self.user_ids) + 1, 1), self.like.new_zeros(len(self.item_ids) + 1, 1)

    @property
    def links(self: Any) -> Links:
        ones = self.like.new_ones
        return Links(self.weights, ones(len(self.item_ids)), ones(len(self.user_ids)), ones(1))

    def item_audiences(self) -> Tensor:
        return self.item_factors
