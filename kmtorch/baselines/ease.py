"""EASE, after Steck, "Embarrassingly shallow autoencoders for sparse data"."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from kmtorch.baselines.item_weights import ItemWeights
from kmtorch.baselines.released_ease import AsFactorModel
from kmtorch.core.batching import chunks
from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.kolmogorov import storage
from kmtorch.kolmogorov.implicit_fitting import links_to
from kmtorch.kolmogorov.learning.learner import Learner
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.scorer import Additions, grown
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products

MAX_EASE_ITEMS = 20_000


@dataclass(frozen=True)
class EaseSettings:
    """EASE with the ridge ``lam``."""

    lam: float = 300.0

    def __post_init__(self) -> None:
        check_number("lam", self.lam, 0, 1e9, positive=True)


@FactorModel.register
@dataclass(frozen=True, eq=False, repr=False)
class EaseModel(AsFactorModel, ItemWeights):
    def to_predictions(self, scores: Tensor) -> Tensor:
        return scores.clamp(0, 1)

    def predict_rows(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """An unknown item has 0."""
        return super().predict_rows(user_rows, item_rows) * (item_rows < len(self.item_ids))

    def with_items(self, additions: Additions) -> Self:
        """The trained items lead to a new one by a sparse regression, which needs no inverse."""
        new = torch.arange(len(self.item_ids), additions.n_items, device=self.like.device)
        trained = grown(self.weights.counts, additions.n_items) > 0
        found = links_to(new, additions.rated, additions.rated.transposed(additions.n_items), sources=trained)
        return self.with_weights(found.kept(found.values > 0))

    @classmethod
    def fields_from(cls, stored: storage.Stored) -> dict[str, Any]:
        if stored.version == storage.VERSION_FOR_RANKING:  # It held the weights as links, beside factors of zero.
            return {"weights": stored.sparse("link", stored.n_items, "shares")}
        return super().fields_from(stored)


class Ease(Learner):
    """Its first round is its closed form."""

    model_class = EaseModel

    settings: EaseSettings

    def initialise(self, data: Observations, epochs: int) -> None:
        if data.n_items > MAX_EASE_ITEMS:
            raise InputError(
                f"ease inverts a dense items x items matrix, so it takes up to {MAX_EASE_ITEMS:,} items, "
                f"not {data.n_items:,}. Use model=ranking."
            )
        self.data = data

    def step(self, index: int) -> None:
        if index > 0:
            return
        with self.timed("links"):
            gram = self._gram()
            energy = gram.trace()
            gram.diagonal().add_(self.settings.lam)
            weights = self._inverse(gram)
            # Each column's least loss is the reciprocal of the inverse's diagonal, less the ridge.
            loss = (1 / weights.diagonal() - self.settings.lam).sum() - energy
            weights.div_(-weights.diagonal().clone()).fill_diagonal_(0)
        self.state = {"weights": weights, "loss": loss}

    def _inverse(self, gram: Tensor) -> Tensor:
        factor, failure = torch.linalg.cholesky_ex(gram)
        rounding = torch.finfo(gram.dtype).eps * gram.diagonal()
        if bool((failure > 0) | (factor.diagonal().square() < 10 * rounding).any()):
            raise InputError(f"lam={self.settings.lam:g} is too small for these items: their Gram matrix is singular.")
        return torch.cholesky_inverse(factor).contiguous()

    def _gram(self) -> Tensor:
        data, like = self.data, self.data.like
        gram = like.new_zeros(data.n_items, data.n_items)
        by_user, by_item = data.by_user.rows.to(like.device), data.by_item.rows.to(like.device)
        items = torch.arange(data.n_items, device=like.device)
        for chunk in chunks(data.n_items, gram[0].nbytes, like.device):
            add_row_products(gram[chunk], by_item, items[chunk], by_user)
        return data.ranks.all_reduce(gram)

    def figures(self) -> dict[str, float]:
        """The loss, less the loss of predicting nothing."""
        return {"objective": float(self.state["loss"])}

    def finish(self) -> EaseModel:
        like, count = self.data.like, self.data.n_items
        pointers = torch.arange(count + 1, device=like.device) * count
        columns = torch.arange(count, dtype=torch.int32, device=like.device).repeat(count)
        weights = SparseRows(pointers, columns, self.state["weights"].flatten())
        return EaseModel(**self.common_fields(), weights=weights)
