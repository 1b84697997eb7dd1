"""Fitting the sequential model's mix to what users did after a cut-off within the training data.

Each case is a user with the items that the starting mix ranks highest. The chance of an item is taken to be its score
to a power, over the sum of those in its case. The likelihood of the items that were chosen, under a Gaussian prior
around the starting mix, is maximised by Fisher scoring.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.kolmogorov.sequential.mix import AGAIN, GROUPS, N_TRENDS, SIZES, SOURCE_GROUPS, Mix, Views
from kmtorch.kolmogorov.sequential.model import SequentialModel
from kmtorch.kolmogorov.serving.recommending import top_items
from kmtorch.solvers.dense import solve_hermitian
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products

# Chosen on the validation parts that docs/sequences.md names. The starting mix is near the mean of their fits.
_WEIGHTS = (
    *(-1.0, 0.0, -1.2, -1.2),  # follows: all alike, by steps, the last basket, recent
    *(0.0, -1.6, -3.0, -2.0),  # with
    *(0.5, -2.5, -3.5, -2.5),  # again
    0.0,  # tastes
    *(-0.7, -0.7, -0.5, -2.0),  # trends, from the shortest time scale to all time
)
_USER_EXPONENTS = ((0.0, 0.0), (0.15, 0.0), (0.0, 0.0), (0.0, 0.0), (-0.2, 0.3))
_ITEM_EXPONENTS = (
    (0.1, 0.2, 0.2, 0.0),
    (0.0, 0.2, 0.2, 0.0),
    (0.0, 0.2, 0.0, 0.5),
    (-0.1, 0.2, 0.2, 0.0),
    (-0.2, 0.2, 0.2, 0.0),
)
_PRECISIONS = (2.0, 20.0, 15.0)  # Of the prior: for the weights, the users' exponents and the items' exponents.
_POWER_PRECISION = 4.0  # For the logarithm of the power, around 0.
_CANDIDATES = 128
_MOST_USERS = 2000
_MOST_CASES = 1200
_STEPS = 5
_STEP_LENGTHS = (1.0, 0.3)


def starting_mix(like: Tensor) -> Tensor:
    return torch.cat([like.new_tensor(part).flatten() for part in (_WEIGHTS, _USER_EXPONENTS, _ITEM_EXPONENTS)])


@dataclass(frozen=True)
class _Cases:
    """B cases of C candidates.

    Attributes:
        values: Of each source: (B, C, sources).
        user_features: (B, features).
        item_features: (B, C, features).
        chosen: The weight of each candidate that was chosen, and 0 for the others: (B, C).
        listed: False where a list was too short: (B, C).
    """

    values: Tensor
    user_features: Tensor
    item_features: Tensor
    chosen: Tensor
    listed: Tensor


def fit_mix(model: SequentialModel, later: SparseRows) -> Tensor:
    """The mix for the sources of a ``model`` that has the starting mix. ``later`` is what its users did next."""
    start = starting_mix(model.like)
    cases = _cases(model, later)
    if cases is None:
        return start
    precisions = [start.new_full((size,), value) for size, value in zip(SIZES, _PRECISIONS, strict=True)]
    precision = torch.cat([*precisions, start.new_full((1,), _POWER_PRECISION)]).double()
    centre = torch.cat([start, start.new_zeros(1)]).double()
    estimate = centre
    for _ in range(_STEPS):
        gradient, information = _score_and_information(cases, estimate.to(start))
        step = solve_hermitian(information + precision.diag(), gradient - precision * (estimate - centre))
        step = (step / step.abs().max().clamp_min(1)).nan_to_num(0, 0, 0)
        # The likelihood is not concave, so a whole step may overshoot.
        trials = estimate + step.new_tensor(_STEP_LENGTHS)[:, None] * step
        likelihoods = torch.stack([_log_likelihood(cases, trial.to(start)) for trial in trials])
        posteriors = likelihoods - (trials - centre).square() @ precision / 2
        estimate = trials[posteriors.nan_to_num(-torch.inf).argmax(0, keepdim=True)][0]
    return estimate[:-1].to(start)


def _cases(model: SequentialModel, later: SparseRows) -> _Cases | None:
    """A list of new items for each user, and where users repeat, another with their own items too."""
    users = later.pointers.diff().nonzero()[:, 0]
    if len(users) == 0:
        return None
    users = users[:: -(-len(users) // _MOST_USERS)]
    kinds = (True, False) if model.sources.has_repeats else (True,)
    lists = [best for only_new in kinds for _, best in top_items(model, users, _CANDIDATES, 1, only_new)]
    users, items = users.repeat(len(kinds)), torch.cat(lists)
    listed, items = items >= 0, items.clamp_min(0)
    chosen = later.at(users.repeat_interleave(items.shape[1]), items.flatten()).view(items.shape) * listed
    hits = chosen.count_nonzero(1)
    useful = hits.nonzero()[:, 0]
    if len(useful) == 0:
        return None
    useful = useful[:: -(-len(useful) // _MOST_CASES)]
    users, items = users[useful], items[useful]
    # A user with many choices tells more than a user with one, but not in proportion.
    chosen = chosen[useful] / hits[useful, None].sqrt()
    values, user_features = source_values(model, users, items)
    return _Cases(values, user_features, model.sources.item_features[items], chosen, listed[useful])


def source_values(model: SequentialModel, users: Tensor, items: Tensor) -> tuple[Tensor, Tensor]:
    """Each source's value (B, C, sources) for the ``users`` (B,) and ``items`` (B, C), and the users' features."""
    matrices, values, features = model.sources.own_matrices(), [], []
    for chunk in chunks(len(users), 8 * model.sources.users.nbytes, users.device):
        histories = model.histories(users[chunk])
        views = Views.of(histories)
        own = []
        for group, matrix in enumerate(matrices):
            weights = views.weights * histories.recency.habits[:, None] if group == AGAIN else views.weights
            inputs = (replace(histories.strengths, values=view.contiguous()) for view in weights.T)
            own += [_products_at(each, matrix, items[chunk]) for each in inputs]
        shared = model.sources.shared[items[chunk]]
        tastes = shared[..., :-N_TRENDS] @ model.taste_shares_of(users[chunk])[..., None]
        values.append(torch.cat([torch.stack(own, 2), tastes, shared[..., -N_TRENDS:]], 2))
        features.append(views.features)
    return torch.cat(values), torch.cat(features)


def _products_at(left: SparseRows, right: SparseRows, columns: Tensor) -> Tensor:
    """``left @ right`` at each row's ``columns`` (B, C), for a square ``right``."""
    dense = left.values.new_zeros(len(left), len(right))
    return add_row_products(dense, left, torch.arange(len(left), device=dense.device), right).gather(1, columns)


def _membership(like: Tensor) -> Tensor:
    """Whether each source is in each group: (sources, groups)."""
    return torch.eye(len(GROUPS), dtype=like.dtype, device=like.device)[list(SOURCE_GROUPS)]


def _forward(cases: _Cases, estimate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each source's part (B, C, sources) of the scores (B, C, 1), and the logits, for a mix and then the log-power."""
    mix = Mix.of(estimate[:-1])
    exponents = cases.item_features @ mix.item_exponents.T + (cases.user_features @ mix.user_exponents.T)[:, None]
    parts = cases.values * (exponents.exp() @ (_membership(estimate).T * mix.weights.exp()))
    scores = parts.sum(2, keepdim=True).clamp_min(1e-30)
    return parts, scores, estimate[-1].exp() * scores.log()


def _log_chances(cases: _Cases, logits: Tensor) -> Tensor:
    return logits[..., 0].masked_fill(~cases.listed, -1e4).log_softmax(1)


def _log_likelihood(cases: _Cases, estimate: Tensor) -> Tensor:
    return (cases.chosen * _log_chances(cases, _forward(cases, estimate)[2])).sum(dtype=torch.float64)


def _score_and_information(cases: _Cases, estimate: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of the log-likelihood, and Fisher's information."""
    parts, scores, logits = _forward(cases, estimate)
    power, membership, chances = estimate[-1].exp(), _membership(estimate), _log_chances(cases, logits).exp()

    # The derivatives of the logits follow from each source's and each group's share of the score.
    shares = parts * (power / scores)
    group_shares = (shares @ membership)[..., None]
    by_user = (group_shares * cases.user_features[:, None, None]).flatten(2)
    by_item = (group_shares * cases.item_features[:, :, None]).flatten(2)
    derivatives = torch.cat([shares, by_user, by_item, logits], 2)
    derivatives -= chances[:, None] @ derivatives
    gradient = cases.chosen.flatten() @ derivatives.flatten(0, 1)
    weighted = derivatives.mul_((chances * cases.chosen.sum(1, keepdim=True)).sqrt()[..., None]).flatten(0, 1)
    return gradient.double(), (weighted.T @ weighted).double()
