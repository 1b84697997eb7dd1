"""Themes: the tastes in a few groups that a person can hold in mind, each with a name that is true of its items."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from scipy.cluster.hierarchy import fcluster, linkage
from torch import Tensor
from torch.nn.functional import normalize

from kmtorch.core.checks import check_integer
from kmtorch.kolmogorov.explaining.views import view_of
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.serving.similarity import reliability

Tags = Mapping[str, Sequence[str]]

THEMES = 18
NAMING_ITEMS = 10

_LEAST_SHARE = 0.6
_LEAST_LIFT = 1.4


@dataclass(frozen=True)
class Theme:
    """A group of tastes that favour the same items.

    Attributes:
        name: Its tags, or else its most typical item. No other theme of the model has this name.
        tags: Up to two that its most typical item has, and at least six of its ten most typical.
        tastes: Their columns in the model's factors, the heaviest first.
        mass: Their probability for the average user.
        likes: The items that it favours, the most typical first.
        dislikes: In a model of ratings, the items that it likes much less than other themes do.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import describe_themes
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> round(sum(theme.mass for theme in describe_themes(model, 3)), 3)
        1.0
    """

    name: str
    tags: tuple[str, ...]
    tastes: list[int]
    mass: float
    likes: list[str]
    dislikes: list[str]


def describe_themes(
    model: FactorModel, n: int = THEMES, *, titles: Mapping[str, str] | None = None, tags: Tags | None = None
) -> list[Theme]:
    """Group the tastes that all users share by Ward's method, and name each group.

    Args:
        model: A Kolmogorov model.
        n: The most themes.
        titles: What to call items, by id.
        tags: Their genres or tags, by id. By default, those among the model's own item features.

    Returns:
        A ``Theme`` for each group, the heaviest first.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import describe_themes
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> len({theme.name for theme in describe_themes(model, 3)})
        3
    """
    check_integer("n", n, 1)
    view = view_of(model)
    masses = model.user_factors.mean(0)
    profiles = view.profiles()[:, : len(masses) - view.model.cold_tastes]
    groups = _groups(profiles * reliability(model)[:, None], n)
    likes, dislikes = view.typical_items(NAMING_ITEMS, blends(masses, groups))
    order = sorted(range(len(groups)), key=lambda k: -float(masses[groups[k]].sum()))
    names = Naming(model, titles or {}, tags).distinct([likes[k] for k in order])
    themes = []
    for k, (name, held) in zip(order, names, strict=True):
        tastes = sorted(groups[k], key=lambda taste: -float(masses[taste]))
        themes.append(Theme(name, held, tastes, float(masses[tastes].sum()), likes[k], dislikes[k]))
    return themes


def _groups(profiles: Tensor, n: int) -> list[list[int]]:
    """The columns of ``profiles`` (items, K), in at most ``n`` groups."""
    if profiles.shape[1] <= n:
        return [[k] for k in range(profiles.shape[1])]
    tree = linkage(normalize(profiles, dim=0).T.double().cpu().numpy(), "ward")
    labels = fcluster(tree, n, "maxclust").tolist()
    return [[k for k, each in enumerate(labels) if each == label] for label in sorted(set(labels))]


def blends(masses: Tensor, groups: Sequence[Sequence[int]]) -> Tensor:
    """Each taste's part in each group, by its mass: (K, groups)."""
    parts = masses.new_zeros(len(masses), len(groups))
    for k, tastes in enumerate(groups):
        parts[list(tastes), k] = masses[list(tastes)] + 1e-9
    return parts / parts.sum(0)


class Naming:
    """Names lists of typical items."""

    def __init__(self, model: FactorModel, titles: Mapping[str, str], tags: Tags | None) -> None:
        features = model.features_of("item")
        self._titles = titles
        self.tags: Tags = tags or ({} if features is None else features.tags())
        trust = reliability(model)
        self._overall: dict[str, float] = {}
        for item, weight in zip(model.item_ids, (trust / trust.sum()).tolist(), strict=True):
            for tag in self.tags.get(item, ()):
                self._overall[tag] = self._overall.get(tag, 0) + weight

    def true_of(self, items: Sequence[str]) -> list[tuple[str, ...]]:
        """The tags, and pairs of them, that the first item has and most others, the most telling first."""
        own = sorted(set(self.tags.get(items[0], ()))) if items else []
        counts = Counter(tag for item in items for tag in set(self.tags.get(item, ())))
        telling = [
            tag for tag in own if counts[tag] / len(items) >= max(_LEAST_SHARE, _LEAST_LIFT * self._overall[tag])
        ]
        worth = {}
        for held in (*combinations(telling, 1), *combinations(telling, 2)):
            share = sum(set(held) <= set(self.tags.get(item, ())) for item in items) / len(items)
            if share >= _LEAST_SHARE:
                worth[held] = share**2 * (1 - math.log(min(self._overall[tag] for tag in held))) + 0.01 * len(held)
        return sorted(worth, key=lambda held: -worth[held])

    def distinct(self, lists: Sequence[Sequence[str]]) -> list[tuple[str, tuple[str, ...]]]:
        """For each list, a name that no other has, and the tags in it."""
        named: dict[str, tuple[str, ...]] = {}
        for items in lists:
            name, held = next(each for each in self._candidates(items, len(named)) if each[0] not in named)
            named[name] = held
        return list(named.items())

    def _candidates(self, items: Sequence[str], number: int) -> Iterator[tuple[str, tuple[str, ...]]]:
        options = self.true_of(items)
        yield from ((" and ".join(held), held) for held in options)
        held = options[0] if options else ()
        start = f"{' and '.join(held)}, like" if held else "Like"
        yield from ((f"{start} {self._titles.get(item) or item}", held) for item in items)
        yield f"No favourites of its own ({number + 1})", ()
