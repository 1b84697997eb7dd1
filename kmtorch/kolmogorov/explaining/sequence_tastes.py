"""How to read the sequential model, in which each item has three tastes of its own, and some tastes are trends."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from kmtorch.kolmogorov.explaining.causes import Cause
from kmtorch.kolmogorov.explaining.linked_tastes import LinkedTastes
from kmtorch.kolmogorov.sequential.mix import FOLLOWS, GROUP_NAMES, ITEM_GROUPS, N_TRENDS
from kmtorch.kolmogorov.sequential.model import SequentialModel
from kmtorch.solvers.sparse import SparseRows

_LEAST_LIFT = 1.25  # An item is trending if its share of the recent events is so many times its share of all.


@dataclass(frozen=True)
class SequenceTastes(LinkedTastes):
    model: SequentialModel

    rules_have_direction: ClassVar[bool] = True

    def _rule_links(self) -> SparseRows:
        return self.model.group_weights(FOLLOWS)

    def _order(self) -> Tensor:
        return -self.model.recency.steps

    def personal_tastes(self) -> int:
        return self.model.sources.tastes.shape[1]

    def causes(self, user: int, item: int, contributions: Tensor) -> list[Cause]:
        model, shared = self.model, self.model.item_factors.shape[1]
        causes = [Cause(self._trend_kind(item), float(contributions[shared - N_TRENDS : shared].sum()))]
        if user == len(model.user_ids):
            return causes
        strengths, recency = model.histories(model.item_support.new_tensor([user]))
        linked, side = contributions[shared:].tensor_split([len(model.links.scales)])
        own = linked.view(-1, ITEM_GROUPS)[strengths.columns].tolist()
        if len(side):
            causes.append(Cause("features", float(side.sum())))
        for row, age, amounts in zip(strengths.columns.tolist(), recency.ages.tolist(), own, strict=True):
            ago = max(age, 0) * model.clock.span if model.clock is not None and model.clock.is_date else None
            causes += [Cause(GROUP_NAMES[k], amount, model.item_ids[row], ago) for k, amount in enumerate(amounts)]
        return causes

    def _trend_kind(self, item: int) -> str:
        """Without timestamps, nothing is known to be recent."""
        if self.model.clock is None or item == len(self.model.item_ids):
            return "popular"
        trends = self.model.item_factors[:, -N_TRENDS:]
        shares = trends[item] / trends.sum(0)
        return "trending" if bool(shares[:-1].max() > _LEAST_LIFT * shares[-1]) else "popular"
