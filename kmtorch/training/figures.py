"""The figures of a training run, for its metrics file and in words."""

import warnings
from typing import Any

import torch

from kmtorch.core.blocks import blocks
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.serving.evaluation import by_warmth, evaluate, likes_in, relevant_in
from kmtorch.kolmogorov.serving.rows import rows_of, seen_in_training
from kmtorch.kolmogorov.tasks import LIST_LENGTH, NDCG
from kmtorch.ratings.metrics import errors
from kmtorch.ratings.table import Ratings
from kmtorch.training.simple_rivals import SimpleLists

_RANKED_USERS = 10_000


def figures_of(
    model: Recommender, train: Ratings, held_out: Ratings | None, lists: SimpleLists | None = None
) -> dict[str, Any]:
    """The training error of a model of ratings, and what ``evaluate`` gives on the held-out part, beside ``lists``."""
    figures = {"train_rmse": _training_rmse(model, train)} if model.task.predicts_values else {}
    if held_out is None:
        return figures
    scores = {}
    if likes_in(model, held_out, None).any():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the model was trained on every pair")
            scores = evaluate(model, held_out, k=LIST_LENGTH, max_users=_RANKED_USERS)
        if lists is not None:
            scores |= _beside(lists, model, held_out, has_repeats=scores["repeat_ratings"] > 0)
    elif model.task.list_length is None:
        scores = evaluate(model, held_out)
    if "rmse" in scores:
        mean = torch.tensor(train.ranks.sum(float(train.values.sum(dtype=float))) / train.total, dtype=torch.float64)
        scores["rmse_of_mean"] = errors(mean.expand(len(held_out)), torch.from_numpy(held_out.values))["rmse"]
    return figures | {f"val_{name}": value for name, value in scores.items()}


def cold_start_figures(model: Recommender, held_out: Ratings) -> dict[str, float]:
    figures = by_warmth(model, held_out, model.task.list_length, None, _RANKED_USERS)
    return {f"val_{name}": value for name, value in figures.items()}


def _about_cold_start(figures: dict[str, Any]) -> list[str]:
    kinds = {"warm": "warm pairs", "cold_item": "cold items", "cold_user": "cold users"}
    if not figures.get("val_cold_item_ratings") and not figures.get("val_cold_user_ratings"):
        return []
    metric, name = ("rmse", "RMSE") if "val_rmse" in figures else (NDCG, NDCG.upper())
    keys = {words: f"val_{kind}_{metric}" for kind, words in kinds.items()}
    parts = [f"{figures[key]:.4f} on {words}" for words, key in keys.items() if key in figures]
    among = " Cold items are ranked among themselves." if f"val_cold_item_{NDCG}" in figures else ""
    return [f"{name} is {', '.join(parts)}.{among}"] if parts else []


def _beside(lists: SimpleLists, model: Recommender, held_out: Ratings, has_repeats: bool) -> dict[str, float]:
    """The NDCG of the trending list on new items; and if users repeat, ours and their favourites' on all items."""
    likes = likes_in(model, held_out, None)
    new = likes & ~seen_in_training(model, *rows_of(model, held_out)[:2]) if has_repeats else likes
    scores = {}
    if (trending := lists.trending_beside(model)) is not None and bool(new.any()):
        scores[f"trending_{NDCG}"] = relevant_in(model, held_out, new, _RANKED_USERS).scores(trending, LIST_LENGTH)[
            NDCG
        ]
    if has_repeats and held_out.feedback == "implicit":
        relevant = relevant_in(model, held_out, likes, _RANKED_USERS)
        for name, each in (("with_repeats", model), ("favourites", lists.favourites_beside(model))):
            scores[f"{name}_{NDCG}"] = relevant.scores(each, LIST_LENGTH, exclude_rated=False)[NDCG]
    return scores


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
    lines += _about_lists(figures)
    lines += _about_cold_start(figures)
    lines += _about_the_held_out_part(figures)
    if warm:
        lines.append("The figures flatter if the starting model saw those ratings.")
    return "\n".join(lines)


def _about_the_held_out_part(figures: dict[str, Any]) -> list[str]:
    kinds = {
        "repeat": "repeat a pair of the training part",
        "unknown_item": "have an item that is new to the catalogue",
        "unknown_user": "have a new user",
    }
    counts = {words: figures.get(f"val_{kind}_ratings") for kind, words in kinds.items()}
    shares = [f"{count:,} ({count / figures['val_ratings']:.1%}) {words}" for words, count in counts.items() if count]
    return [f"Of the {figures['val_ratings']:,} held-out pairs, {'; '.join(shares)}."] if shares else []


def _about_lists(figures: dict[str, Any]) -> list[str]:
    if "val_ranked_users" not in figures:
        return ["No held-out rating is a like, so the lists are not scored."]
    ndcg, low, high = (figures[f"val_{NDCG}{end}"] for end in ("", "_low", "_high"))
    rivals = {"popularity": figures[f"val_popularity_{NDCG}"]}
    if f"val_trending_{NDCG}" in figures:
        rivals["the trending list"] = figures[f"val_trending_{NDCG}"]
    beside = ", ".join(f"{name} gives {figure:.4f}" for name, figure in rivals.items())
    scope = " on new items" if figures["val_repeat_ratings"] else ""
    line = f"Held-out NDCG@{LIST_LENGTH} {ndcg:.4f}{scope} for {figures['val_ranked_users']:,} users"
    line += f" (95% interval {low:.4f} to {high:.4f}; {beside})"
    if "val_rmse" in figures:
        return [f"{line}. This model predicts ratings; for lists, train with model=ranking."]
    recall, coverage = (figures[f"val_{name}@{LIST_LENGTH}"] for name in ("recall", "coverage"))
    lines = [f"{line}; recall {recall:.4f}; the lists cover {coverage:.0%} of the items."]
    winners = [name for name, figure in rivals.items() if round(figure, 4) > round(ndcg, 4)]
    if f"val_favourites_{NDCG}" in figures:
        ours, theirs = figures[f"val_with_repeats_{NDCG}"], figures[f"val_favourites_{NDCG}"]
        lines.append(f"With repeats, NDCG@{LIST_LENGTH} is {ours:.4f} (each user's own favourites give {theirs:.4f}).")
        if theirs > ours:
            winners.append("each user's own favourites")
    if winners:
        lines.append(f"This model loses to {' and to '.join(winners)}.")
    return lines
