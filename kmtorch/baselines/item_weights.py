"""The models that score an item by a weighted sum over the user's history."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from kmtorch.kolmogorov import storage
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products


@dataclass(frozen=True, eq=False, repr=False)
class ItemWeights(Recommender):
    """Row j of ``weights`` says what an interaction of strength 1 with item j adds to the scores of other items."""

    weights: SparseRows

    def history_scores(self, histories: SparseRows) -> Tensor:
        scores = self.like.new_zeros(len(histories), len(self.item_ids))
        return add_row_products(scores, histories, torch.arange(len(histories), device=scores.device), self.weights)

    def with_weights(self, added: SparseRows) -> Self:
        """This model with the ``added`` entries too, and as many rows as they have."""
        return replace(self, weights=self.weights.merged(added.owners(), added.columns, added.values, len(added)))

    @classmethod
    def fields_from(cls, stored: storage.Stored) -> dict[str, Any]:
        return super().fields_from(stored) | {"weights": stored.sparse("weights", stored.n_items)}
