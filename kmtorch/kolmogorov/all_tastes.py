"""Users and items over all T tastes of a model: those that all users share, and then any items' own."""

import torch
from torch import Tensor

from kmtorch.kolmogorov.factors import Factors


def average_masses(model: Factors) -> Tensor:
    """The mean over the users of their mass on each taste: (T,)."""
    shared = model.user_factors.mean(0)
    if model.links is None:
        return shared
    return torch.cat([shared, model.link_masses(torch.ones_like(model.links.totals))])


def average_scores(model: Factors) -> Tensor:
    """theta . psi of each item for the average user: (items,)."""
    shared, own = average_masses(model).tensor_split([model.item_factors.shape[1]])
    scores = model.item_factors @ shared
    return scores if model.links is None else scores + model.links.shares.column_sums(own, len(scores))


def user_masses(model: Factors, row: int) -> Tensor:
    """The masses (T,) of this row of ``tables``."""
    shared = model.tables[0][row]
    if model.links is None:
        return shared
    if row == len(model.user_ids):
        return torch.cat([shared, model.stranger_link_masses])
    picks = model.rated.part(slice(row, row + 1), shared.device)
    strengths = torch.zeros_like(model.links.scales).index_copy_(0, picks.columns.long(), picks.values)
    return torch.cat([shared, strengths * model.links.scales / model.links.totals[row]])


def item_shares(model: Factors, rows: Tensor) -> Tensor:
    """The shares (B, T) of these ``rows`` (B,) of ``tables``. An unknown item has none of any item's taste."""
    shared = model.tables[1][rows]
    if model.links is None:
        return shared
    known = rows < len(model.item_ids)
    return torch.cat([shared, model.links.shares_of(rows * known) * known[:, None]], 1)
