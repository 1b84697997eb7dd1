"""The normalised non-negative model (NNM): a Kolmogorov model without the rounding of psi."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch.kolmogorov.learning.descent import BlockDescent
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.serving import gaussian_rows


@dataclass(frozen=True, eq=False, repr=False)
class NonNegativeModel(FactorModel):
    """Users lie on the simplex, and items in the unit box."""

    def solve_users(self, M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        return gaussian_rows.on_simplex(M, b, start)

    def solve_items(self, M: Tensor, b: Tensor, start: Tensor) -> Tensor:
        return gaussian_rows.in_box(M, b)


class NonNegative(BlockDescent):
    """Stark's normalised non-negative model: block descent in which psi stays anywhere in [0, 1]."""

    model_class = NonNegativeModel
    kind = "nnm"

    def relaxed_rounds(self, epochs: int) -> int:
        return 2**62

    def hardness(self, index: int, relaxed_rounds: int) -> float:
        return 0.0

    def factors(self) -> tuple[Tensor, Tensor]:
        return self.state["theta"], self.state["psi"]
