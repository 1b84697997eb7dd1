"""What each taste stands for."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kmtorch.core.checks import check_integer
from kmtorch.kolmogorov.explaining.views import as_kolmogorov, view_of
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.serving.similarity import reliability

# Set by reading the names of MovieLens's tastes.
_NAMING_ITEMS = 20
_LEAST_SHARE = 0.3
_LEAST_LIFT = 1.5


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


def name_tastes(model: FactorModel, tags: Mapping[str, Sequence[str]]) -> dict[int, list[str]]:
    """For each taste, up to two tags that are far more common among its typical items than among all that are rated."""
    overall: defaultdict[str, float] = defaultdict(float)
    trust = reliability(model)
    for item, weight in zip(model.item_ids, (trust / trust.sum()).tolist(), strict=True):
        for tag in tags.get(item, ()):
            overall[tag] += weight
    names = {}
    for taste in describe_tastes(model, _NAMING_ITEMS):
        counts = Counter(tag for item in taste.likes for tag in tags.get(item, ()))
        shares = {tag: count / len(taste.likes) for tag, count in counts.items()}
        common = [tag for tag, share in shares.items() if share >= max(_LEAST_SHARE, _LEAST_LIFT * overall[tag])]
        telling = sorted((-shares[tag] * math.log(shares[tag] / overall[tag]), tag) for tag in common)
        names[taste.index] = [tag for _, tag in telling[:2]]
    return names
