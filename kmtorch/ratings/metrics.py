"""Measures of prediction and ranking quality."""

import math

import torch
from torch import Tensor

from kmtorch.core.blocks import blocks
from kmtorch.core.statistics import wilson


def errors(predicted: Tensor, actual: Tensor) -> dict[str, float]:
    """RMSE and MAE, in the units of the ratings."""
    squares = sizes = 0.0
    for block in blocks(len(predicted)):
        difference = predicted[block].to(torch.float64, copy=True).sub_(actual[block]).abs_()
        squares += float(difference @ difference)
        sizes += float(difference.sum())
    count = len(predicted) or math.nan
    return {"rmse": math.sqrt(squares / count), "mae": sizes / count}


def ranking(hits: Tensor, relevant: Tensor, k: int) -> dict[str, Tensor]:
    """Precision, recall, NDCG, average precision, reciprocal rank and hit rate at ``k``, for each user.

    ``hits`` (users, at most k) marks the relevant places of each list. ``relevant`` (users,) counts a user's relevant
    items, and is at least 1. Average precision is divided by the most hits that the list could have.
    """
    longest = min(k, max(hits.shape[1], int(relevant.max())))
    gains = 1 / torch.arange(2, longest + 2, dtype=torch.float64, device=hits.device).log2()
    ideal = gains.cumsum(0)[relevant.clamp_max(k) - 1]
    found = hits.sum(1).double()
    places = torch.arange(1, hits.shape[1] + 1, dtype=torch.float64, device=hits.device)
    return {
        "precision": found / k,
        "recall": found / relevant,
        "ndcg": hits.double() @ gains[: hits.shape[1]] / ideal,
        "map": (hits * hits.cumsum(1) / places).sum(1) / relevant.clamp_max(k),
        "mrr": (hits / places).amax(1),
        "hit_rate": (found > 0).double(),
    }


def interval(per_user: Tensor) -> tuple[float, float]:
    """A 95% interval for the mean over users of a figure from 0 to 1.

    It is Wilson's, for the number of 0-or-1 trials that would give this variance. So it stays within 0 to 1, and has
    a width also when no list has a hit.
    """
    mean, count = float(per_user.mean()), len(per_user)
    variance = float(per_user.var()) if count > 1 else 0.0
    return wilson(mean, count if variance == 0 else max(1, round(count * mean * (1 - mean) / variance)))
