"""Rounding a relaxed solution to a grid."""

import torch
from torch import Tensor


def round_to_levels(metric: Tensor, points: Tensor, levels: int) -> Tensor:
    """Round ``points`` (B, T) to multiples of 1 / ``levels``, keeping the error small under ``metric`` (..., T, T).

    The coordinates are rounded in turn, and those still free make up for each error (Babai's nearest plane).
    """
    ridge = 1e-3 * metric.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    identity = torch.eye(points.shape[1], dtype=torch.float64, device=points.device)
    factor = torch.linalg.cholesky_ex(torch.linalg.inv_ex(metric + ridge * identity).inverse).L.to(points.dtype)
    points = points.T.clone(memory_format=torch.contiguous_format).T  # Each coordinate's values lie together.
    for k in range(points.shape[1]):
        rounded = (points[:, k] * levels).round().clamp(0, levels) / levels
        errors = (points[:, k] - rounded) / factor[..., k, k]
        points[:, k + 1 :].addcmul_(errors[:, None], factor[..., k + 1 :, k], value=-1)
        points[:, k] = rounded
    return points.contiguous()
