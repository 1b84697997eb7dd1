"""Measures of prediction and ranking quality."""

import math

import torch
from torch import Tensor

from kmtorch.core.blocks import blocks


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
    """Precision, recall and NDCG at ``k`` for each user.

    ``hits`` (users, at most k) marks the relevant places of each list. ``relevant`` (users,) counts a user's relevant
    items, and is at least 1.
    """
    longest = min(k, max(hits.shape[1], int(relevant.max())))
    gains = 1 / torch.arange(2, longest + 2, dtype=torch.float64, device=hits.device).log2()
    ideal = gains.cumsum(0)[relevant.clamp_max(k) - 1]
    found = hits.sum(1).double()
    return {"precision": found / k, "recall": found / relevant, "ndcg": hits.double() @ gains[: hits.shape[1]] / ideal}
