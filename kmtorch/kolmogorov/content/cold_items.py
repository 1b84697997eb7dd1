"""Placing the items that have features alone in a model of ratings.

Some users pick their items well, and so rate them higher than the features say. For a rated item the model knows its
quality anyway, but for a cold one this habit is worth knowing. Two more tastes hold it. Both like every rated item,
only the first likes the cold ones, and each user divides the same mass between the two. The rating scale is stretched
by that mass, so no prediction for a rated item changes.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.batching import chunks
from kmtorch.kolmogorov.content.regression import predicted_factors
from kmtorch.kolmogorov.scorer import grown
from kmtorch.ratings.catalogue.features import Features
from kmtorch.solvers.box import descend_in_box
from kmtorch.solvers.rounding import round_to_levels
from kmtorch.solvers.sparse import paired_products

if TYPE_CHECKING:
    from kmtorch.kolmogorov.model import KolmogorovModel

Model = TypeVar("Model", bound="KolmogorovModel")

COLD_TASTES = 2

# Chosen on cold films within a training part of ML-1M.
_MASS = 0.125
_DOUBT = 12.0  # Ratings added to each user's, which are just as the features say.


def placing(model: Model, features: Features) -> Model:
    """With the items of the ``features``, which start with the model's own."""
    n_items = len(features.ids)
    model = replace(
        model, item_ids=features.ids, item_features=features, item_factors=grown(model.item_factors, n_items)
    )
    is_cold = model.item_support == 0
    if not bool(is_cold.any()):
        return model
    own = model.item_factors.shape[1] - model.cold_tastes
    users, items = model.user_factors[:, :own].contiguous(), model.item_factors[:, :own].contiguous()
    predicted = predicted_factors(features, items, model.item_support, users, model.rated.transposed(n_items))
    if model.cold_tastes == 0 and model.levels > 1:  # A model with a given number of events keeps that number.
        model = _with_cold_tastes(model, items - predicted)

    # What the average user loses through the second taste comes back through all the others.
    masses = model.user_factors.mean(0)
    lost = masses[own + 1 :].sum() / masses[:own].sum()
    factors = model.item_factors.clone()
    factors[is_cold, :own] = _on_grid(predicted[is_cold] + lost, users.T @ users / len(users), model.levels)
    factors[is_cold, own:] = factors.new_tensor([1, 0][: model.cold_tastes])
    return replace(model, item_factors=factors)


def _with_cold_tastes(model: Model, misses: Tensor) -> Model:
    """``misses`` (items, K) is what the features leave unexplained of each item's factors."""
    rated, owners = model.rated, model.rated.owners()
    errors = paired_products(model.user_factors, owners, misses, rated.columns)
    habits = errors.new_zeros(len(rated)).index_add_(0, owners, errors) / (rated.pointers.diff() + _DOUBT)
    first = (_MASS / 2 + (1 - _MASS) * habits).clamp(0, _MASS)[:, None]
    scale = model.scale
    return replace(
        model,
        user_factors=torch.cat([(1 - _MASS) * model.user_factors, first, _MASS - first], 1),
        item_factors=pad(model.item_factors, (0, COLD_TASTES), value=1.0),
        scale=replace(scale, zero=scale.high - (scale.high - scale.zero) / (1 - _MASS)),
        noise=model.noise * (1 - _MASS) ** 2,
        cold_tastes=COLD_TASTES,
    )


def without_cold_tastes(model: Model) -> Model:
    """The model with the tastes and the scale that it was trained with, to go on from."""
    if model.cold_tastes == 0:
        return model
    users, scale = model.user_factors[:, :-COLD_TASTES], model.scale
    return replace(
        model,
        user_factors=users / users.sum(1, keepdim=True),
        item_factors=model.item_factors[:, :-COLD_TASTES].contiguous(),
        scale=replace(scale, zero=scale.high - (scale.high - scale.zero) * (1 - _MASS)),
        noise=model.noise / (1 - _MASS) ** 2,
        cold_tastes=0,
    )


def _on_grid(points: Tensor, metric: Tensor, levels: int) -> Tensor:
    """Multiples of 1 / ``levels`` from 0 to 1 that are near the ``points`` (B, K) under one ``metric`` (K, K)."""
    inside = []
    for chunk in chunks(len(points), metric.nbytes, points.device):
        part = points[chunk]
        inside.append(descend_in_box(metric.repeat(len(part), 1, 1), part @ metric, part.clamp(0, 1), sweeps=20))
    return round_to_levels(metric.double(), torch.cat(inside), levels)
