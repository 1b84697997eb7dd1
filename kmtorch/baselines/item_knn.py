"""ItemKNN, after Deshpande and Karypis, "Item-based top-N recommendation algorithms"."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from kmtorch.baselines.item_weights import ItemWeights
from kmtorch.core.checks import check_integer, check_number
from kmtorch.kolmogorov.implicit_fitting import energies
from kmtorch.kolmogorov.learning.learner import Learner
from kmtorch.kolmogorov.learning.settings import MAX_LINKS
from kmtorch.kolmogorov.scorer import Additions
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import strongest_products


@dataclass(frozen=True)
class KnnSettings:
    """Each item adds its cosine to the scores of its nearest ``neighbours``.

    ``shrinkage`` is added to each item's squared norm, so that two rare items do not look like twins.
    """

    neighbours: int = 200
    shrinkage: float = 10.0

    def __post_init__(self) -> None:
        check_integer("neighbours", self.neighbours, 1, MAX_LINKS)
        check_number("shrinkage", self.shrinkage, 0, 1e9)


def _nearest(items: Tensor, by_user: SparseRows, n_items: int, settings: KnnSettings) -> SparseRows:
    """For each of these ``items`` (R,), a row with its cosines to its nearest neighbours."""
    by_item = by_user.transposed(n_items)
    squared_norms = energies(by_item, by_user.values.new_ones(len(by_user)))
    scales = (squared_norms + settings.shrinkage).clamp_min(1e-12).rsqrt()
    best, products = strongest_products(by_item, items, by_user, scales, settings.neighbours)
    return SparseRows.of_best(best, products * scales[items, None])


@dataclass(frozen=True, eq=False, repr=False)
class KnnModel(ItemWeights):
    def with_items(self, additions: Additions) -> Self:
        """A new item joins the neighbours of the known items that are nearest to it."""
        known, n_items = len(self.item_ids), additions.n_items
        settings = KnnSettings(self.info["model"]["neighbours"], self.info["model"]["shrinkage"])
        found = _nearest(torch.arange(known, n_items, device=self.like.device), additions.rated, n_items, settings)
        towards_new = found.kept(found.columns < known).transposed(n_items)
        return self.with_weights(replace(towards_new, columns=towards_new.columns + known))


class ItemKnn(Learner):
    """It has one round, and nothing to go on from."""

    model_class = KnnModel

    settings: KnnSettings

    def step(self, index: int) -> None:
        if index > 0:
            return
        with self.timed("neighbours"):
            items = torch.arange(self.data.n_items, device=self.data.like.device)
            found = _nearest(items, self.interactions, len(items), self.settings)
        self.state = {"pointers": found.pointers, "columns": found.columns, "values": found.values}

    def finish(self) -> KnnModel:
        return KnnModel(**self.common_fields(), weights=SparseRows(**self.state))
