"""The sequential model, its baselines and their figures, on logs with a planted order, trend and repeats."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import kmtorch
from kmtorch.cli.main import main
from kmtorch.kolmogorov import explain, implications, mine_rules
from kmtorch.kolmogorov.learning.sequential import mix_fitting
from kmtorch.ratings import metrics, split
from kmtorch.reports import Narrator
from kmtorch.solvers import torch_only

DAY, START = 86_400, 1_700_000_000


@pytest.fixture(scope="module")
def chains():
    """Item k is followed by item k + 1. There are no timestamps."""
    starts = np.random.default_rng(0).integers(40, size=300)
    return [(f"u{user}", f"i{(start + step) % 40}") for user, start in enumerate(starts) for step in range(6)]


@pytest.fixture(scope="module")
def shop():
    """Each customer comes back for a staple of their own. In the last fifth of the time, many also buy the hit."""
    rng, rows = np.random.default_rng(0), []
    for user in range(150):
        for day in rng.choice(100, 6, replace=False):
            basket = [
                f"staple{user % 15}",
                f"other{rng.integers(40)}",
                *["hit"] * int(day >= 80 and rng.random() < 0.6),
            ]
            rows += [(f"u{user}", item, START + day * DAY + user) for item in basket]
    return pd.DataFrame(rows, columns=["user", "item", "time"])


@pytest.fixture(scope="module")
def model(shop):
    return kmtorch.fit(shop, tastes=4, model="sequential")


def all_scores(model):
    return torch.stack([model.predict(user, model.item_ids) for user in model.user_ids[:20]])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sequential", {}),
        ("sasrec", {"dim": 16, "dropout": 0.1, "epochs": 12, "batch_size": 64, "learning_rate": 0.01}),
    ],
)
def test_the_order_of_a_history_decides_what_comes_next(chains, name, options):
    model = kmtorch.fit(chains, model=name, **options)
    for k in range(3, 40, 6):
        assert model.recommend_after([f"i{k - 2}", f"i{k - 1}", f"i{k}"], 1).items == [f"i{(k + 1) % 40}"]
    later = model.fold_in([("u0", "i20"), ("u0", "i21")], update=True)
    assert "i22" in later.recommend("u0", 2)[0].items


def test_rules_have_a_direction(chains):
    model = kmtorch.fit(chains, model="sequential")
    rules = mine_rules(model, 10)
    assert all(rule.directed and int(rule.consequent[1:]) == (int(rule.antecedent[1:]) + 1) % 40 for rule in rules)
    assert len(rules) == 10 and "then chooses" in Narrator(model).rules(rules).header


def test_it_is_an_exact_kolmogorov_model_whose_lists_follow_theta_psi(model):
    grown = model.fold_in([("new", "hit"), ("new", "novelty"), ("u1", "novelty"), ("u2", "other1")], update=True)
    for each in (model, grown):
        theta, psi = each.theta, each.psi
        assert (theta >= 0).all() and psi.unique().tolist() == [0, 1]
        torch.testing.assert_close(theta.sum(1), torch.ones(len(theta)))
        torch.testing.assert_close((theta @ psi.T)[:20], all_scores(each))
    (best,) = model.recommend(model.user_ids[3], 5, exclude_rated=False)
    assert best.scores == pytest.approx((model.theta[3] @ model.psi.T).topk(5).values.tolist(), abs=1e-6)
    implied = (model.psi >= model.psi[0]).all(1).nonzero()[1:, 0]
    assert set(implications(model, model.item_ids[0])[0]) == {model.item_ids[k] for k in implied}


def test_trends_and_repeats_lead_the_lists_and_the_reasons_say_so(model, shop):
    lacking = sorted(set(shop.user) - set(shop.user[shop.item == "hit"]))
    assert np.mean([best.items[0] == "hit" for best in model.recommend(lacking, 1)]) > 0.9
    lists = model.recommend(None, 2, exclude_rated=False)
    assert np.mean([f"staple{int(best.user[1:]) % 15}" in best.items for best in lists]) > 0.95
    again, trend = explain(model, "u3", "staple3"), explain(model, lacking[0], "hit", 20)
    assert (again.causes[0].kind, again.causes[0].item) == ("again", "staple3")
    assert again.causes[0].seconds_ago == pytest.approx(shop.time.max() - shop.time[shop.user == "u3"].max(), abs=60)
    assert sum(reason.contribution for reason in again.reasons) == pytest.approx(model.predict("u3", "staple3").item())
    assert Narrator(model).because(again).rows[0][0].startswith("The user chose this")
    assert "It is trending" in [row[0] for row in Narrator(model).because(trend).rows]
    assert "then chooses the second" in Narrator(model).page([Narrator(model).reasons(again)], mine_rules(model, 3))


def test_the_order_of_the_rows_does_not_matter_where_there_are_timestamps(model, shop, monkeypatch):
    monkeypatch.setattr("kmtorch.ratings.ordering.RUN", 300)
    shuffled = kmtorch.fit(shop.sample(frac=1, random_state=0), tastes=4, model="sequential")
    torch.testing.assert_close(all_scores(shuffled), all_scores(model), atol=2e-3, rtol=0)


def test_the_torch_path_learns_the_same_model(shop, converged_box_descent):
    options = {"tastes": 2, "model": "sequential", "trainer": {"precision": "64-true"}, "epochs": 2}
    fused = kmtorch.fit(shop, **options)
    with torch_only():
        torch.testing.assert_close(all_scores(kmtorch.fit(shop, **options)), all_scores(fused), atol=1e-4, rtol=0)


def test_the_gradient_of_the_mix_is_autograds():
    generator = torch.Generator().manual_seed(0)
    values, users, items, chosen = (
        torch.rand(shape, generator=generator, dtype=torch.float64) for shape in ((5, 7, 17), (5, 2), (5, 7, 4), (5, 7))
    )
    cases = mix_fitting._Cases(values, users, items, chosen * (chosen > 0.7), chosen > 0.1)
    estimate = torch.cat([mix_fitting.starting_mix(values), values.new_tensor([0.3])])
    expected = torch.func.grad(lambda point: mix_fitting._log_likelihood(cases, point))(estimate)
    torch.testing.assert_close(mix_fitting._score_and_information(cases, estimate)[0], expected)


def test_the_simple_lists_are_what_pandas_counts(shop):
    age = (shop.time.max() - shop.time) / np.ptp(shop.time)
    trend = np.exp(-age / 0.05).groupby(shop.item).sum()
    trending = kmtorch.fit(shop, model="trending", time_scale=0.05)
    assert trending.predict("u1", trend.index).tolist() == pytest.approx((trend / trend.max()).tolist())
    assert kmtorch.fit(shop, model="trending").recommend("nobody", 1)[0].items == ["hit"]
    buyers = shop.groupby("item").user.nunique() / shop.groupby("item").user.nunique().max()
    assert kmtorch.fit(shop, model="popularity").predict("u1", buyers.index).tolist() == pytest.approx(buyers.tolist())
    own = buyers.add(shop[shop.user == "u1"].item.value_counts(), fill_value=0)
    favourites = kmtorch.fit(shop, model="favourites")
    assert favourites.predict("u1", own.index).tolist() == pytest.approx(own.tolist())
    more = favourites.fold_in([("u1", "staple1"), ("u1", "staple2")], update=True)
    assert more.predict("u1", ["staple1", "staple2"]).tolist() == pytest.approx(
        (own[["staple1", "staple2"]] + 1).tolist()
    )


def test_average_precision_reciprocal_rank_and_hit_rate_by_hand():
    hits = torch.tensor([[0, 1, 0, 1], [0, 0, 0, 0], [1, 1, 1, 1]]).bool()
    found = metrics.ranking(hits, torch.tensor([3, 1, 9]), 4)
    assert found["map"].tolist() == pytest.approx([(1 / 2 + 2 / 4) / 3, 0, 1])
    assert found["mrr"].tolist() == [0.5, 0, 1] and found["hit_rate"].tolist() == [1, 0, 1]


def test_an_interval_over_users_covers_the_true_mean():
    rng = np.random.default_rng(0)
    samples = torch.from_numpy((rng.random((400, 200)) < 0.2) * rng.random((400, 200)))
    assert 0.92 < np.mean([low < 0.1 < high for low, high in map(metrics.interval, samples)]) < 0.98


def test_new_items_and_repeats_are_scored_apart():
    model = kmtorch.fit([("a", "x"), ("b", "x"), ("b", "y"), ("c", "y"), ("c", "x"), ("c", "z")], model="popularity")
    later = [("a", "x"), ("a", "z"), ("a", "novelty")]
    new, every = (kmtorch.evaluate(model, later, k=2, exclude_rated=exclude) for exclude in (True, False))
    assert (new["repeat_ratings"], new["unknown_item_ratings"]) == (1, 1)
    assert (new["recall@2"], new["mrr@2"], every["recall@2"], every["mrr@2"]) == pytest.approx((1 / 2, 1 / 2, 1 / 3, 1))


def test_the_command_chooses_it_and_prints_it_beside_the_simple_lists(shop, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shop.to_csv("log.csv", index=False)
    assert main(["train", "log.csv", "--out", "run", "data.refit=false"]) == 0
    said, figures = capsys.readouterr().err, json.loads(Path("run/metrics.json").read_text())
    assert "Training model=sequential, validated by time, since this is a log with timestamps." in said
    assert "the trending list gives" in said and "own favourites give" in said and "repeat a pair" in said
    train, test = split(shop, "temporal")
    for name, exclude in (("trending", True), ("favourites", False)):
        theirs = kmtorch.evaluate(kmtorch.fit(train, model=name), test, exclude_rated=exclude)["ndcg@10"]
        assert figures[f"val_{name}_ndcg@10"] == pytest.approx(theirs)
    assert main(["recommend", "run", "--after", "staple1", "other2", "-n", "3"]) == 0
    listed = [line.split(",")[2] for line in capsys.readouterr().out.splitlines()[1:]]
    assert listed == kmtorch.load("run").recommend_after(["staple1", "other2"], 3).items
    assert main(["train", "log.csv", "--out", "worse", "model=popularity", "data.split=rolling", "data.fold=4"]) == 0
    assert re.search("This model loses to .*each user's own favourites", capsys.readouterr().err)
    shop.assign(time=shop.time + shop.index % 2).to_csv("log.csv", index=False)
    assert main(["train", "log.csv", "--out", "run", "data.refit=false", "--resume"]) == 2


@pytest.mark.parametrize("options", [{"model": "ranking"}, {"tastes": 3}, {"split": "per_user"}])
def test_a_model_a_setting_or_a_shuffled_split_keeps_the_ranking_model_also_on_resuming(shop, options, tmp_path):
    first = kmtorch.train(shop, tmp_path, epochs=1, refit=False, progress=False, **options)
    settings = options if "tastes" in options else {}
    again = kmtorch.train(shop, tmp_path, epochs=2, refit=False, progress=False, resume=True, **settings)
    assert first.config["model"]["name"] == again.config["model"]["name"] == "ranking"
    assert again.config["data"]["split"] == options.get("split", "random")


def test_without_timestamps_it_is_validated_on_each_users_last_row(chains):
    run = kmtorch.train(chains, model="sequential", progress=False)
    assert run.config["data"]["split"] == "leave_last_out" and run.metrics["val_mrr@10"] > 0.95
    assert run.model.clock is None


def test_a_visitors_unknown_items_are_reported(model):
    with pytest.warns(UserWarning, match="some items in a visitor's history are unknown"):
        assert model.recommend_after(["hit", "nothing"], 3) == model.recommend_after(["hit"], 3)
    assert model.recommend_after("hit", 3, candidates=["other1", "hit"]).items == ["other1"]
    with pytest.raises(kmtorch.InputError, match="a visitor has no id"):
        model.recommend_after("hit", exclude={"u1": ["other1"]})


def test_on_a_real_log_it_beats_the_ranking_model_at_what_comes_next(data_folder):
    train, test = split(kmtorch.read_ratings(data_folder / "ml-100k/u.data", columns=[0, 1, None, 3]), "temporal")
    test = test.select(np.isin(test.pairs()[0], train.user_ids))
    ours, theirs = (kmtorch.evaluate(kmtorch.fit(train, model=name), test) for name in ("sequential", "ranking"))
    assert ours["ndcg@10"] > 1.15 * theirs["ndcg@10"]


def test_rows_that_are_sorted_by_item_are_not_taken_for_an_order_in_silence():
    users, items = (np.random.default_rng(0).random((60, 40)) < 0.4).nonzero()
    with pytest.warns(UserWarning, match="sorted by item"):
        kmtorch.fit((users, items), model="sequential")


def test_a_row_that_arrives_late_does_not_make_its_pair_older():
    day, start = 86_400, 1_600_000_000
    times = [start, start + 9 * day, start + 10 * day]
    log = {"user": ["ann", "ann", "bo"], "item": ["jam", "tea", "tea"], "timestamp": times}
    late = {"user": ["ann", "bo"], "item": ["tea", "jam"], "timestamp": [start + 2 * day] * 2}
    model = kmtorch.fit(log, model="sequential", epochs=1).fold_in(late, update=True)
    assert sorted(model.recency.ages.tolist()) == pytest.approx([0, 0.1, 0.8, 1])
