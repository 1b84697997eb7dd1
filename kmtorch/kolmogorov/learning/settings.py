"""What can be set about a Kolmogorov model."""

from dataclasses import dataclass

from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError, unknown

MAX_DIM = 256
MAX_LINKS = 1024
FEWEST_TASTES = 48  # Unless asked for. Saved configs spell it out, also beside a ``dim``.
ANCHORS = ("lowest", "zero")


@dataclass(frozen=True)
class DescentSettings:
    """Block coordinate descent with ``dim`` events.

    Attributes:
        lam: The weight of |theta_u|^2.
        mu: The weight of |psi_i|_1.
        shrinkage: Scales the priors that are learned from the data. At 0, only ``lam`` and ``mu`` regularise.
        relaxed: The share of the rounds in which psi may lie anywhere in [0, 1].
        anchor: What probability 0 stands for: the ``"lowest"`` rating, or a rating of ``"zero"``.
    """

    dim: int | None = None
    lam: float = 0.0
    mu: float = 0.0
    shrinkage: float = 1.0
    relaxed: float = 0.8
    anchor: str = "lowest"

    def __post_init__(self) -> None:
        if self.dim is not None:
            check_integer("dim", self.dim, 1, MAX_DIM)
        for name in ("lam", "mu", "shrinkage"):
            check_number(name, getattr(self, name), 0, 1e9)
        check_number("relaxed", self.relaxed, 0, 1)
        if self.anchor not in ANCHORS:
            raise unknown("anchor", self.anchor, ANCHORS)


@dataclass(frozen=True)
class KolmogorovSettings(DescentSettings):
    """Without ``dim``, a posterior mean over ``factors`` dimensions becomes ``tastes`` groups of ``levels`` events.

    Without ``tastes``, there are 48 to 128, by the number of ratings.
    """

    factors: int = 23
    tastes: int | None = None
    levels: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("factors", self.factors, 1, MAX_DIM)
        if self.tastes is not None:
            check_integer("tastes", self.tastes, 1, MAX_DIM)
        check_integer("levels", self.levels, 1, 64)
        descent, posterior = ("lam", "mu", "shrinkage", "relaxed"), ("factors", "tastes", "levels")
        for name in descent if self.dim is None else posterior:
            value = getattr(self, name)
            if value != getattr(KolmogorovSettings, name) and (name, value) != ("tastes", FEWEST_TASTES):
                raise InputError(
                    f"{name} has no effect {'without' if self.dim is None else 'with'} dim; see docs/model.md."
                )


@dataclass(frozen=True)
class RankingSettings:
    """The ranking model.

    Attributes:
        tastes: The most tastes that all users share, beside one for popularity.
        links: The most items that an item's own taste can like.
        levels: The events in each taste.
    """

    tastes: int = 32
    links: int = 64
    levels: int = 32

    def __post_init__(self) -> None:
        check_integer("tastes", self.tastes, 1, MAX_DIM)
        check_integer("links", self.links, 1, MAX_LINKS)
        check_integer("levels", self.levels, 1, 64)


@dataclass(frozen=True)
class SequentialSettings(RankingSettings):
    """The sequential model. ``followers`` is the most items that can follow an item. The rest is as for ranking."""

    followers: int = 96

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("followers", self.followers, 1, MAX_LINKS)
