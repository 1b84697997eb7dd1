"""Models with features: cold items and users, niches, and the reasons that are given."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import kmtorch
from kmtorch import InputError
from kmtorch.cli.main import main
from kmtorch.kolmogorov import adjacency, describe_themes, explain, mine_rules
from kmtorch.kolmogorov.content.regression import predicted_factors
from kmtorch.ratings import read_features, read_tags, read_titles, split
from kmtorch.reports import Narrator
from kmtorch.solvers import torch_only

RNG = np.random.default_rng(0)
ITEMS = {"item": [f"item{k}" for k in range(88)], "club": [f"club{k % 4}" for k in range(88)], "size": RNG.random(88)}
USERS = {"user": [f"user{k}" for k in range(244)], "town": [f"town{k % 4}" for k in range(244)]}
COLD = ITEMS["item"][80:]


def club(name):
    return int(name[4:]) % 4


@pytest.fixture(scope="module")
def stars():
    users, items = (RNG.random((240, 80)) < 0.4).nonzero()
    values = np.where(users % 4 == items % 4, 5, 2) - RNG.integers(2, size=len(users))
    return kmtorch.read_ratings(
        {"user": [f"user{u}" for u in users], "item": [f"item{i}" for i in items], "rating": values}
    )


@pytest.fixture(scope="module", params=["default", "ranking", "sequential"])
def models(request, picks, stars):
    """Without features, and with them."""
    options = {"model": request.param, "epochs": 8 if request.param == "default" else None}
    plain = kmtorch.fit(stars if request.param == "default" else picks[0], **options)
    return plain, plain.with_features(ITEMS, USERS)


def test_it_is_an_exact_kolmogorov_model(models):
    model = models[1]
    assert model.theta.min() >= 0 and set(model.psi.unique().tolist()) == {0, 1}
    assert_close(model.theta.sum(1), torch.ones(244))
    expected = model.to_predictions(model.theta @ model.psi.T)
    assert_close(torch.stack([model.predict(user, model.item_ids) for user in model.user_ids[::9]]), expected[::9])
    why = explain(model, "user3", "item83")
    assert why.prediction == pytest.approx(float(model.predict("user3", "item83")), rel=1e-4)
    assert torch.equal(adjacency(model), (model.psi[:, None] >= model.psi).all(2))


def test_cold_items_and_users_get_their_club(models):
    model = models[1]
    lists = model.recommend(USERS["user"][:240], 1, candidates=COLD)
    assert np.mean([club(best.items[0]) == club(best.user) for best in lists]) > 0.9
    for best in model.recommend(USERS["user"][240:], 5):
        assert best.known and {club(item) for item in best.items} == {club(best.user)}
    assert {club(item) for item in model.similar_items("item81", 5)[0].items} == {1}
    assert {club(user) for user in model.similar_users("user242", 5)[0].users} == {2}
    assert {club(user) for user in model.audience("item83", 5)[0].users} == {3}
    assert {club(item) for item in model.recommend_after(["item81", "item85"], 3).items} == {1}


def test_warm_items_are_no_worse(models, picks, stars):
    plain, rich = models
    if plain.task.predicts_values:
        assert_close(rich.predict(*stars.pairs()), plain.predict(*stars.pairs()))
        assert_close(rich.as_trained().predict(*stars.pairs()), plain.predict(*stars.pairs()))
    else:
        before, after = (kmtorch.evaluate(each, picks[1], cold_start=True)["warm_ndcg@10"] for each in models)
        assert after > 0.98 * before


def test_features_are_saved_and_more_can_be_added(models, tmp_path):
    models[1].save(tmp_path / "model.safetensors")
    model = kmtorch.load(tmp_path)
    assert torch.equal(model.theta, models[1].theta) and torch.equal(model.psi, models[1].psi)
    model = model.fold_in([("stranger", "item1"), ("stranger", "unlisted"), ("user241", "item5")])
    model = model.with_features(
        {"item": ["late0", "late1"], "club": ["club0", "club1"]}, {"user": ["new"], "town": ["town1"]}
    )
    assert [best.items for best in model.recommend(["user4", "user5"], 1, ["late0", "late1"])] == [["late0"], ["late1"]]
    assert club(model.recommend("new", 1, ITEMS["item"])[0].items[0]) == 1
    assert_close(model.theta.sum(1), torch.ones(246))
    assert_close(model.update([("user2", "late0")]).theta.sum(1), torch.ones(246))


def test_a_warm_start_keeps_the_features(models, picks, stars):
    model = kmtorch.fit(stars if models[1].task.predicts_values else picks[0], epochs=2, start=models[1])
    assert model.item_ids == models[1].item_ids and club(model.recommend("user1", 1, COLD)[0].items[0]) == 1


def test_the_torch_path_agrees(models):
    with torch_only():
        model = models[0].with_features(ITEMS, USERS)
    with torch.device("meta"):
        on_meta = models[0].with_features(models[1].features_of("item"), models[1].features_of("user"))
    tolerance = 0.3 if model.task.predicts_values else 0.002
    for each in (model, on_meta):
        assert_close(each.predict("user1", COLD), models[1].predict("user1", COLD), atol=tolerance, rtol=0)


def test_the_reasons_name_features_and_own_items(models):
    model = models[1]
    why = explain(model, "user1", "item81")
    assert "club club1" in why.item_features and "club club1" in why.because[0].features
    own = set(model.rated.picked(model.user_rows(["user1"]).long()).columns.tolist())
    assert all(set(model.item_rows(each.items).tolist()) <= own for each in why.differences)
    assert "town town1" in Narrator(model).because(explain(model, "user241", "item1")).note


def test_the_regression_is_a_ridge_regression():
    features = read_features({"item": range(200), "kind": [f"kind{k % 7}" for k in range(200)]})
    targets, counts = torch.rand(200, 3).double(), (torch.arange(200) < 195).long()
    targets += torch.arange(200)[:, None] % 7
    X = torch.eye(7).double()[torch.arange(200) % 7]
    known = X[:195] - X[:195].mean(0)
    slopes = torch.linalg.solve(known.T @ known + 10 * torch.eye(7), known.T @ targets[:195])
    expected = (X[195:] - X[:195].mean(0)) @ slopes + targets[:195].mean(0)
    assert_close(predicted_factors(features, targets, counts, torch.eye(3).double())[195:], expected)


def test_many_tags_need_no_dense_matrix():
    items = np.arange(20_000)
    table = {"item": items, "tags": [[f"tag{item // 2}_{k}" for k in range(10)] for item in items]}
    model = kmtorch.fit((items[::2] % 300, items[::2]), model="ranking", epochs=1, item_features=table)
    assert len(model.item_features.names) == 100_000
    assert model.recommend(4, 1, candidates=[5, 7])[0].items == ["5"]


def test_ids_that_match_nothing_and_models_that_take_none(picks):
    with pytest.warns(UserWarning, match="80 of the 80 rated items match no id.*'ITEM0'.*'item0'"):
        kmtorch.fit(picks[0], item_features=ITEMS | {"item": [item.upper() for item in ITEMS["item"]]})
    with pytest.raises(InputError, match="'ease' takes no features"):
        kmtorch.fit(picks[0], model="ease", item_features=ITEMS)


@pytest.mark.parametrize("side", ["item", "user"])
def test_a_cold_split_is_scored_apart(stars, side):
    train, test = split(stars, f"cold_{side}s", 0.2)
    ids = getattr(stars, f"{side}_ids")
    assert len(getattr(train, f"{side}_ids")) == 0.8 * len(ids)
    model = kmtorch.fit(train, epochs=8, item_features=ITEMS, user_features=USERS)
    is_cold = ~np.isin(test.pairs()[side == "item"], getattr(train, f"{side}_ids"))
    errors = model.predict(*test.pairs()).numpy() - test.values
    scores = kmtorch.evaluate(model, test, cold_start=True)
    assert scores[f"cold_{side}_rmse"] == pytest.approx(np.mean(errors[is_cold] ** 2) ** 0.5, rel=1e-4)
    assert scores["warm_ratings"] == (~is_cold).sum() and scores[f"cold_{side}_rmse"] < 0.6 * test.values.std()


def test_the_command_takes_files_and_resumes(tmp_path, capsys, picks):
    picks[0].save(tmp_path / "log.csv")
    (tmp_path / "items.csv").write_text("item,club\n" + "".join(f"{item},club{club(item)}\n" for item in ITEMS["item"]))
    words = [
        "train",
        str(tmp_path / "log.csv"),
        "--item-features",
        str(tmp_path / "items.csv"),
        "data.split=cold_items",
    ]
    predictions = []
    for _ in range(2):
        assert main([*words, "--out", str(tmp_path / "run"), "--resume"]) == 0
        predictions.append(kmtorch.load(tmp_path / "run").predict("user1", COLD))
    said = capsys.readouterr().err
    assert "club: categories (4)" in said and "on warm pairs" in said and "on cold items" in said
    assert torch.equal(*predictions) and predictions[0].argmax() % 4 == 1


def test_nothing_speaks_for_an_item_without_a_score():
    log = [(f"user{k}", f"item{k % 2}{part}") for k in range(40) for part in "abc"] + [("half", "item0a")]
    model = kmtorch.fit(log, tastes=2, epochs=40)
    why = explain(model, "half", "item1a")
    assert why.is_unsupported and not why.because and "Nothing speaks for it" in Narrator(model).because(why).note
    assert not explain(model, "half", "item0b").is_unsupported


@pytest.mark.parametrize("name", ["ranking", "sequential"])
def test_a_rule_shows_what_the_data_has_first(picks, name):
    model, histories = kmtorch.fit(picks[0], model=name), picks[0].items_by_user().values()
    rule = mine_rules(model, 1)[0]
    cases = [items[items.index(rule.antecedent) * rule.directed :] for items in histories if rule.antecedent in items]
    assert rule.observed == pytest.approx(np.mean([rule.consequent in items for items in cases]))
    assert rule.observed_base_rate == pytest.approx(np.mean([rule.consequent in items for items in histories]))
    assert Narrator(model).rules([rule]).header[2:4] == ["Of those users", "Of all users"]


@pytest.mark.parametrize("name", ["default", "ranking"])
def test_the_names_of_themes_are_true_and_distinct(fold1, data_folder, name):
    titles, tags = (read(data_folder / "ml-100k/u.item") for read in (read_titles, read_tags))
    model = kmtorch.fit(fold1[0], model=name)
    themes = describe_themes(model, titles=titles, tags=tags)
    assert 12 <= len(themes) <= 24 and len({frozenset(theme.name.split(" and ")) for theme in themes}) == len(themes)
    assert sorted(taste for theme in themes for taste in theme.tastes) == list(range(model.item_factors.shape[1]))
    for theme in themes:
        holds = [set(theme.tags) <= set(tags[item]) for item in theme.likes]
        assert not theme.tags or (holds[0] and np.mean(holds) >= 0.6)
    assert sum(bool(theme.tags) for theme in themes) >= 6


def test_niches_keep_a_genre_lover_in_the_genre(fold1, data_folder):
    tags = read_tags(data_folder / "ml-100k/u.item")
    model = kmtorch.fit(fold1[0], model="ranking")
    famous = [model.item_ids[row] for row in model.item_support.argsort(descending=True)]

    def share(model):
        genres = "Horror", "Western", "Musical", "Animation", "Film-Noir", "War"
        loved = {genre: [item for item in famous if genre in tags[item]][:10] for genre in genres}
        return np.mean([genre in tags[item] for genre in genres for item in model.recommend_after(loved[genre]).items])

    assert share(model.with_side(None)) < share(model) < share(model.with_features(data_folder / "ml-100k/u.item"))
    assert_close(model.theta.sum(1), torch.ones(len(model.user_ids)))
    assert_close((model.theta[:3] @ model.psi.T)[2], model.predict(model.user_ids[2], model.item_ids))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_descriptions_do_not_spoil_a_shops_repeats(data_folder):
    path = data_folder / "online-retail/online_retail.csv.gz"
    train, test = split(kmtorch.read_ratings(path), "temporal")
    titles = read_titles(path)
    plain = kmtorch.fit(train, model="sequential")
    rich = plain.with_features({"item": list(titles), "description": list(titles.values())})
    before, after = (kmtorch.evaluate(each, test, cold_start=True)["warm_ndcg@10"] for each in (plain, rich))
    assert after > 0.98 * before


def test_a_new_item_in_a_history_leaves_its_niches_alone():
    rng = np.random.default_rng(0)
    log = [(f"user{u}", f"item{4 * k + u % 4}") for u in range(60) for k in rng.choice(12, 5, replace=False)]
    model = kmtorch.fit(log, item_features=ITEMS)
    grown = model.fold_in([("user1", "novelty"), ("new", "novelty"), ("new", "item1"), ("new", "item5")])
    assert len(model.side.niches) > 0
    assert_close(grown.theta.sum(1), torch.ones(61))
    assert_close(grown.predict("user1", model.item_ids), model.predict("user1", model.item_ids))
