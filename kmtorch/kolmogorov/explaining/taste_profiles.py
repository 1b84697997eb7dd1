"""What each taste stands for."""

from dataclasses import dataclass

from kmtorch.core.checks import check_integer
from kmtorch.kolmogorov.explaining.views import as_kolmogorov, view_of
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.serving.similarity import reliability


@dataclass(frozen=True)
class Taste:
    """What one taste stands for. A taste is one event, or a few of which an item has the first so many.

    Attributes:
        index: Its column in the model's factors.
        mass: Its probability for the average user.
        breadth: The chance that it likes an item.
        likes: Items that it likes much more than the other tastes do.
        dislikes: Items that it likes much less.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import describe_tastes
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> round(sum(taste.mass for taste in describe_tastes(model)), 3)
        1.0
    """

    index: int
    mass: float
    breadth: float
    likes: list[str]
    dislikes: list[str]


def describe_tastes(model: FactorModel, n: int = 6) -> list[Taste]:
    """Name each taste by the items that are typical of it.

    Args:
        model: A Kolmogorov model.
        n: The most items to give as a taste's likes, and as its dislikes.

    Returns:
        A ``Taste`` for each that all users share, the heaviest first.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import describe_tastes
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> tastes = describe_tastes(model, 2)
        >>> len(tastes), len(tastes[0].likes)
        (6, 2)
    """
    check_integer("n", n, 1)
    masses = as_kolmogorov(model).user_factors.mean(0)
    likes = model.item_factors
    trust = reliability(model)
    breadths = trust @ likes / trust.sum()
    liked, disliked = view_of(model).typical_items(n)
    order = masses.argsort(descending=True, stable=True).tolist()
    return [Taste(k, float(masses[k]), float(breadths[k]), liked[k], disliked[k]) for k in order]
