"""How alike two rows of a table of features are: the cosine, with rare features counting more (TF-IDF)."""

from dataclasses import replace

import torch
from torch import Tensor

from kmtorch.ratings.catalogue.features import Features
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import strongest_products

_TEXT_WEIGHT = 0.7  # Beside a column of tags or numbers.
_LONGEST_SEARCH = 600  # Of the rows that have a feature, only so many are found through it, the likeliest first.


def weighted(features: Features) -> SparseRows:
    """Rows of length 1. Each column of the table counts about alike, and a feature of one row alone not at all."""
    rows, n_columns = features.rows, len(features.columns)
    holders = rows.values.new_zeros(len(features.names)).index_add_(0, rows.columns, rows.values)
    rarity = ((len(rows) + 1) / holders.clamp_min(1)).log() * (holders > 1)
    values = rows.values * rarity[rows.columns]
    # The flags are the entries of one list.
    blocks = [n_columns if column.kind == "flag" else k for k, column in enumerate(features.columns)]
    block = rows.pointers.new_tensor(blocks)[features.column_of][rows.columns]
    weights = values.new_tensor([_TEXT_WEIGHT if column.kind == "text" else 1 for column in features.columns] + [1])
    energies = torch.zeros_like(weights).index_add_(0, block, values.square()) / len(rows)
    values = values * (weights / energies.sqrt().clamp_min(1e-9))[block]
    owners = rows.owners()
    lengths = values.new_zeros(len(rows)).index_add_(0, owners, values.square()).sqrt()
    return replace(rows, values=values / lengths[owners].clamp_min(1e-9)).kept(values > 0)


def nearest(features: Features, rows: Tensor, support: Tensor, count: int) -> SparseRows:
    """For each of these ``rows`` (R,), its cosines to the ``count`` most alike of those whose ``support`` is positive.

    Of two that are equally alike, the one with more support comes first.
    """
    table = weighted(features)
    owners = table.owners()
    order = support[owners].argsort(descending=True, stable=True)
    order = order[support[owners[order]] > 0]
    holders = SparseRows.from_entries(table.columns[order], owners[order], table.values[order], len(features.names))
    places = torch.arange(len(order), device=order.device) - holders.pointers[holders.owners()]
    ties = 1 + 1e-4 * support.to(table.values).log1p()
    best, products = strongest_products(table, rows, holders.kept(places < _LONGEST_SEARCH), ties, count)
    found = SparseRows.of_best(best, products)
    return replace(found, values=(found.values / ties[found.columns]).clamp_max(1))
