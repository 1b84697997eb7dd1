"""What the report's script knows of a model. Items go by their place in the order of popularity."""

import base64
import gzip
import json
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from kmtorch.kolmogorov.explaining.relations import adjacency
from kmtorch.kolmogorov.explaining.rules import Rule, conditional
from kmtorch.kolmogorov.explaining.themes import Tags, Theme, blends
from kmtorch.kolmogorov.explaining.views import view_of
from kmtorch.kolmogorov.model import KolmogorovModel
from kmtorch.kolmogorov.serving.similarity import reliability
from kmtorch.solvers.decompositions import eigh

MAX_BYTES = 4_500_000  # Of the packed data. The tables and the script have the rest of 5 MB.

_TITLE_LENGTH = 120
_THEMES_EACH = 3
_FAVOURED = 0.15  # The share of the items that a theme may be said to favour.
_NEAR_THE_BEST = 0.5  # It also favours any item with this share of its best item's score.
_SIMILAR_EACH = 6
_RULES_EACH = 4
_TYPICAL_EACH = 8
_FEWEST_DETAILED = 5000
_EXACT_AMONG = 150  # The best-known items, among which the graph looks for exact implications.
_EXACT_EDGES = 24


def packed(
    model: KolmogorovModel,
    title: Callable[[str], str],
    themes: Sequence[Theme],
    tags: Tags,
    rules: Sequence[Rule],
    min_support: int,
) -> str:
    """JSON, compressed and in base 64, so that no title can be taken for markup.

    Where that would be too large, the least rated items lose first their details, and then their place in the search.
    """
    order = model.item_support.argsort(descending=True, stable=True).tolist()
    place = {model.item_ids[row]: k for k, row in enumerate(order)}
    items = {
        "ids": [item[:_TITLE_LENGTH] for item in place],
        "titles": ["" if title(item) == item else title(item)[:_TITLE_LENGTH] for item in place],
        "counts": model.item_support[order].tolist(),
    }
    view = view_of(model)
    priors = view.average_scores()
    parts = blends(model.user_factors.mean(0), [theme.tastes for theme in themes])
    profiles = view.profiles() @ parts
    details = {
        "priors": _percents((_chosen_by(model) if view.has_item_tastes else priors)[order]),
        "leanings": _leanings(model, profiles, model.item_factors @ parts, themes, tags, order),
        "similar": [[place[other] for other in each.items] for each in model.similar_items(list(place), _SIMILAR_EACH)],
        "partners": _partners(model, place, min_support),
    }
    whole = {
        "ranking": not model.task.predicts_values,
        "directed": view.rules_have_direction,
        "total": len(order),
        "minSupport": min_support,
        "themes": _themes(model, profiles, place, themes),
        "rules": [[place[rule.antecedent], place[rule.consequent], rule.exact] for rule in rules],
        "exact": _exact(model, priors, list(place)[:_EXACT_AMONG]),
    }
    listed = detailed = len(order)
    while True:
        shown = {name: each[:listed] for name, each in items.items()}
        shown |= {name: each[:detailed] for name, each in details.items()}
        text = json.dumps(whole | shown, separators=(",", ":")).encode()
        content = base64.b64encode(gzip.compress(text, 6, mtime=0)).decode()
        if len(content) <= MAX_BYTES or listed == 0:
            return content
        if detailed > _FEWEST_DETAILED:
            detailed = detailed * 3 // 4
        else:
            listed = listed * 3 // 4
            detailed = min(detailed, listed)


def _percents(shares: Tensor) -> list[Any]:
    return (100 * shares).round().int().tolist()


def _chosen_by(model: KolmogorovModel) -> Tensor:
    """The share of the users who have each item: (items,)."""
    counts = model.rated.columns[model.rated.values > 0].bincount(minlength=len(model.item_ids))
    return counts / model.rated.pointers.diff().count_nonzero()


def _leanings(
    model: KolmogorovModel, profiles: Tensor, likes: Tensor, themes: Sequence[Theme], tags: Tags, order: list[int]
) -> list[list[int]]:
    """For each item, the themes that favour it: a theme and its percentage, in turn.

    A theme whose name is not true of the item is left out, since the name would say the wrong thing about it.
    """
    scores = profiles * reliability(model)[:, None]
    scores = scores / scores.amax(0).clamp_min(1e-9)
    least = scores.kthvalue(max(1, int((1 - _FAVOURED) * len(scores))), 0).values.clamp(0, _NEAR_THE_BEST)
    scores = scores * (scores > least)
    best = scores[order].topk(min(2 * _THEMES_EACH, len(themes)))
    shares = _percents(likes[order].gather(1, best.indices))
    leanings = []
    for row, *found in zip(order, best.indices.tolist(), shares, (best.values > 0).tolist(), strict=True):
        own = set(tags.get(model.item_ids[row], ()))
        pairs = [(k, share) for k, share, stands in zip(*found, strict=True) if stands and own >= set(themes[k].tags)]
        leanings.append([part for pair in pairs[:_THEMES_EACH] if pair[1] for part in pair])
    return leanings


def _partners(model: KolmogorovModel, place: dict[str, int], min_support: int) -> list[list[int]]:
    """For each item, its rules: a consequent and its percentage, in turn. For ranking it is counted in the data."""
    pairs = view_of(model).partners_of_all(_RULES_EACH, min_support)
    antecedents = [model.item_ids[given] for given, _ in pairs]
    consequents = [model.item_ids[then] for _, then in pairs]
    if (observed := view_of(model).observed(pairs)) is None:
        probabilities = conditional(model, consequents, antecedents)
    else:
        probabilities = model.like.new_tensor([each.confidence for each in observed])
    chances = _percents(torch.where(probabilities < 1, probabilities.clamp(0.01, 0.99), 1))
    partners: list[list[int]] = [[] for _ in place]
    for given, then, chance in zip(antecedents, consequents, chances, strict=True):
        partners[place[given]] += [place[then], chance]
    return partners


def _themes(
    model: KolmogorovModel, profiles: Tensor, place: dict[str, int], themes: Sequence[Theme]
) -> list[dict[str, Any]]:
    """With each one's point on the map: the two directions in which the themes differ the most."""
    directions = normalize(profiles * reliability(model)[:, None], dim=0).double()
    centred = directions - directions.mean(1, keepdim=True)
    points = pad(eigh(centred.T @ centred)[1].flip(1), (0, 1))[:, :2].tolist()
    return [
        {
            "name": theme.name[:_TITLE_LENGTH],
            "tag": theme.tags[0][:_TITLE_LENGTH] if theme.tags else "",
            "tastes": theme.tastes,
            "mass": theme.mass,
            "point": point,
            "likes": [place[item] for item in theme.likes[:_TYPICAL_EACH]],
            "dislikes": [place[item] for item in theme.dislikes[:_TYPICAL_EACH]],
        }
        for theme, point in zip(themes, points, strict=True)
    ]


def _exact(model: KolmogorovModel, priors: Tensor, items: list[str]) -> list[list[Any]]:
    """Implications that no others explain: each item's nearest one, for the best-known items that have any."""
    implies = adjacency(model, items).T
    implies = implies & ~implies.T
    direct = implies & (implies.float() @ implies.float() == 0)
    heights = priors[model.item_rows(items)].expand_as(direct).masked_fill(~direct, torch.inf)
    nearest = heights.argmin(1).tolist()
    return [[given, nearest[given], True] for given in direct.any(1).nonzero()[:_EXACT_EDGES, 0].tolist()]
