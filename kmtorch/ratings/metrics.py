"""Measures of prediction and ranking quality."""

import torch
from torch import Tensor


def errors(predicted: Tensor, actual: Tensor) -> dict[str, float]:
    """RMSE and MAE, in the units of the ratings."""
    difference = predicted.to(torch.float64, copy=True).sub_(actual).abs_()
    return {"rmse": float((difference @ difference / len(difference)).sqrt()), "mae": float(difference.mean())}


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
