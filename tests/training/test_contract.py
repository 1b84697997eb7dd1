"""What every model promises."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import kmtorch
from kmtorch.ratings import planted_ratings, split
from kmtorch.training.presets import MODELS


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def model(name, small):
    return kmtorch.fit(small[0], epochs=8, model=name)


def test_it_beats_the_mean(model, small):
    assert kmtorch.evaluate(model, small[1])["rmse"] < 0.85 * small[1].values.std()


def test_unknown_ids_and_empty_queries(model):
    predicted = model.predict(["nobody", "user1", "nobody"], ["item1", "nothing", "nothing"])
    assert ((predicted >= 1) & (predicted <= 5)).all()
    assert model.predict([], []).shape == (0,)
    assert model.recommend([]) == []
    assert not model.recommend("nobody")[0].known


@pytest.mark.parametrize("ratings", [(["a"], ["b"], [4]), (list("aabbc"), list("xyxzy"), [3] * 5)])
def test_one_rating_and_constant_ratings(name, ratings):
    predicted = kmtorch.fit(ratings, epochs=3, model=name).predict(["a", "new"], [ratings[1][0], "new"])
    assert predicted.tolist() == pytest.approx([ratings[2][0]] * 2)


def test_save_and_load(model, small, tmp_path):
    model.save(tmp_path / "m.safetensors")
    loaded = kmtorch.load(tmp_path / "m.safetensors")
    assert torch.equal(loaded.predict(*small[1].pairs()), model.predict(*small[1].pairs()))
    assert loaded.recommend("user1") == model.recommend("user1")


def test_recommendations_are_the_best_unrated_items(model, small):
    rated = {item for user, item in zip(*small[0].pairs(), strict=True) if user == "user7"}
    allowed = [
        item for item, n in zip(model.item_ids, model.item_support, strict=True) if n >= 45 and item not in rated
    ]
    (best,) = model.recommend("user7", 5, min_support=45)
    assert set(best.items) <= set(allowed)
    assert best.ratings == pytest.approx(model.predict("user7", allowed).topk(5).values.tolist(), abs=1e-3)


@pytest.mark.parametrize("side", ["users", "items"])
def test_folding_in_beats_the_fallback_and_changes_nothing_else(name, side):
    planted = planted_ratings(users=150, items=80, dim=4, density=0.6, noise=0.2).ratings
    generosity = np.linspace(-1, 1, 5)[planted.users % 5]  # So that biases alone have something to learn too.
    train, test = split(replace(planted, values=planted.values + generosity, scale=(0, 6)), "per_user", 0.3)
    new = getattr(train, side) < 25
    old = kmtorch.fit(train.select(~new), epochs=8, model=name)
    grown, theirs = old.fold_in(train.select(new)), test.select(getattr(test, side) < 25)
    before, after = kmtorch.evaluate(old, theirs), kmtorch.evaluate(grown, theirs)
    assert after["unknown_user_ratings"] == after["unknown_item_ratings"] == 0
    assert after["rmse"] < 0.9 * before["rmse"]
    assert torch.equal(grown.predict(*train.select(~new).pairs()), old.predict(*train.select(~new).pairs()))
    if grown.kind == "km":
        torch.testing.assert_close(grown.theta @ grown.psi.T, grown.user_factors @ grown.item_factors.T)


def test_a_warm_start_keeps_what_was_learned(name, model, small):
    again = kmtorch.fit(small[0], epochs=2, model=name, start=model)
    assert kmtorch.evaluate(again, small[1])["rmse"] < kmtorch.evaluate(model, small[1])["rmse"] + 0.06


def test_ranking_figures_by_hand(model, small):
    liked = {}
    for user, item, rating in zip(*small[1].pairs(), small[1].values, strict=True):
        if rating >= 4:
            liked.setdefault(user, set()).add(item)
    figures = []
    for best in model.recommend(list(liked), 3):
        hits, count = [item in liked[best.user] for item in best.items], len(liked[best.user])
        ideal = sum(1 / math.log2(k + 2) for k in range(min(3, count)))
        figures.append(
            [sum(hits) / 3, sum(hits) / count, sum(h / math.log2(k + 2) for k, h in enumerate(hits)) / ideal]
        )
    scores = kmtorch.evaluate(model, small[1], k=3, liked=4)
    assert [scores[f"{metric}@3"] for metric in ("precision", "recall", "ndcg")] == pytest.approx(np.mean(figures, 0))
