"""The figures of a training run, for its metrics file and in words."""

from typing import Any

import torch

from kmtorch.core.blocks import blocks
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.serving.evaluation import evaluate, likes_in
from kmtorch.kolmogorov.tasks import LIST_LENGTH
from kmtorch.ratings.metrics import errors
from kmtorch.ratings.table import Ratings

_RANKED_USERS = 10_000


def figures_of(model: Recommender, train: Ratings, held_out: Ratings | None) -> dict[str, Any]:
    """The training error of a model of ratings, and what ``evaluate`` gives on the held-out part."""
    figures = {"train_rmse": _training_rmse(model, train)} if model.task.predicts_values else {}
    if held_out is None:
        return figures
    scores = {}
    if likes_in(model, held_out, None).any():
        scores = evaluate(model, held_out, k=LIST_LENGTH, max_users=_RANKED_USERS)
    elif model.task.list_length is None:
        scores = evaluate(model, held_out)
    if "rmse" in scores:
        mean = torch.tensor(train.ranks.sum(float(train.values.sum(dtype=float))) / train.total, dtype=torch.float64)
        scores["rmse_of_mean"] = errors(mean.expand(len(held_out)), torch.from_numpy(held_out.values))["rmse"]
    return figures | {f"val_{name}": value for name, value in scores.items()}


def _training_rmse(model: Recommender, train: Ratings) -> float:
    """The model has the ids of ``train``, in their order."""
    squares = 0.0
    for block in blocks(len(train)):
        users, items, values = (torch.from_numpy(each[block]) for each in (train.users, train.items, train.values))
        squares += len(values) * errors(model.predict_rows(users, items), values)["rmse"] ** 2
    return (train.ranks.sum(squares) / train.total) ** 0.5


def in_words(figures: dict[str, Any], warm: bool) -> str:
    """``warm`` says that training went on from an earlier model."""
    lines = []
    if "val_rmse" in figures:
        lines.append(
            f"Held-out RMSE {figures['val_rmse']:.4f} and MAE {figures['val_mae']:.4f} "
            f"on {figures['val_ratings']:,} ratings (the mean rating gives {figures['val_rmse_of_mean']:.4f})."
        )
    lines.append(_about_lists(figures))
    users, items = figures.get("val_unknown_user_ratings"), figures.get("val_unknown_item_ratings")
    if users or items:
        lines[0] += f" The held-out part has {users:,} with an unknown user and {items:,} with an unknown item."
    if warm:
        lines.append("The figures flatter if the starting model saw those ratings.")
    return "\n".join(lines)


def _about_lists(figures: dict[str, Any]) -> str:
    if "val_ranked_users" not in figures:
        return "No held-out rating is a like, so the lists are not scored."
    ndcg, recall, coverage, popular = (
        figures[f"val_{name}@{LIST_LENGTH}"] for name in ("ndcg", "recall", "coverage", "popularity_ndcg")
    )
    users = figures["val_ranked_users"]
    line = f"Held-out NDCG@{LIST_LENGTH} {ndcg:.4f} for {users:,} users (popularity gives {popular:.4f})"
    if "val_rmse" in figures:
        return f"{line}. This model predicts ratings; for lists, train with model=ranking."
    return f"{line}; recall {recall:.4f}; the lists cover {coverage:.0%} of the items."
