"""The named models. ``fit`` reads this table, and the command line makes its ``model=`` presets from it."""

from dataclasses import dataclass

from kmtorch.core.checks import check_integer, check_number
from kmtorch.kolmogorov.learning.settings import MAX_DIM, DescentSettings, KolmogorovSettings, RankingSettings


@dataclass(frozen=True)
class FactorSettings:
    """Biased matrix factorisation with ``dim`` factors, for ratings standardised to unit variance.

    Attributes:
        lam: The weight of |x|^2 for a row of factors with 100 ratings. It grows with the count to the power 0.3.
        lam_bias: The weight of a squared bias.
        lam_implicit: The weight of |y|^2 for the implicit item factors of SVD++. None leaves them out.
    """

    dim: int = 32
    lam: float = 13.0
    lam_bias: float = 3.0
    lam_implicit: float | None = None

    def __post_init__(self) -> None:
        check_integer("dim", self.dim, 0, MAX_DIM)
        check_number("lam", self.lam, 0, 1e9, positive=True)
        check_number("lam_bias", self.lam_bias, 0, 1e9, positive=True)
        if self.lam_implicit is not None:
            check_number("lam_implicit", self.lam_implicit, 0, 1e9, positive=True)


@dataclass(frozen=True)
class ImplicitSettings:
    """iALS with ``dim`` factors and the ridge ``lam``. A pair that was seen weighs 1 + ``confidence``, and others 1."""

    dim: int = 64
    lam: float = 30.0
    confidence: float = 3.0

    def __post_init__(self) -> None:
        check_integer("dim", self.dim, 1, MAX_DIM)
        check_number("lam", self.lam, 0, 1e9, positive=True)
        check_number("confidence", self.confidence, 0, 1e9, positive=True)


@dataclass(frozen=True)
class EaseSettings:
    """EASE with the ridge ``lam``."""

    lam: float = 300.0

    def __post_init__(self) -> None:
        check_number("lam", self.lam, 0, 1e9, positive=True)


Settings = DescentSettings | FactorSettings | RankingSettings | ImplicitSettings | EaseSettings

MODELS: dict[str, Settings] = {
    "default": KolmogorovSettings(),
    "ranking": RankingSettings(),
    "compact": DescentSettings(dim=12),
    "paper": DescentSettings(dim=8, lam=30.0, shrinkage=0.0, relaxed=0.0, anchor="zero"),
    "nnm": DescentSettings(dim=16, shrinkage=0.5),
    "mf": FactorSettings(),
    "svdpp": FactorSettings(lam=15.0, lam_implicit=45.0),
    "biases": FactorSettings(dim=0),
    "ials": ImplicitSettings(),
    "ease": EaseSettings(),
}
LIST_MODELS = ("ranking", "ials", "ease")  # They predict what users pick. The others predict ratings.
# The solvers of the model "paper", which is Algorithm 4 of Duan, Ghauch and Kim as published.
PAPER_SOLVER = {"bqp": "enhanced_gd", "simplex": "frank_wolfe"}
