"""The ranking model and its baselines, against dense arithmetic, closed forms and real data."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import kmtorch
from kmtorch import InputError
from kmtorch.kolmogorov import Rule, adjacency, conditional, explain, implications, influence, judge_rules, mine_rules
from kmtorch.ratings import read_titles, split
from kmtorch.reports import Narrator
from kmtorch.solvers import torch_only


@pytest.fixture(scope="module")
def model(picks):
    return kmtorch.fit(picks[0], tastes=6)


def dense(ratings):
    X = np.zeros((ratings.n_users, ratings.n_items))
    X[ratings.users, ratings.items] = 1
    return X


def all_scores(model):
    return torch.stack([model.predict(user, model.item_ids) for user in model.user_ids])


def test_it_is_an_exact_kolmogorov_model_and_stays_one_as_it_grows(model):
    for each in (model, model.fold_in([("new", "item1"), ("new", "fresh"), ("user1", "fresh"), ("user5", "fresh")])):
        assert isinstance(each, kmtorch.KolmogorovModel) and each.theta.shape[1] == each.psi.shape[1] == each.dim
        assert (each.theta >= 0).all() and set(each.psi.unique().tolist()) == {0, 1}
        torch.testing.assert_close(each.theta.sum(1), torch.ones(len(each.user_ids)))
        torch.testing.assert_close(all_scores(each), each.theta @ each.psi.T)


def test_a_dense_psi_past_the_limit_is_refused(model, monkeypatch):
    monkeypatch.setattr("kmtorch.kolmogorov.ranking_model.MAX_DENSE", 1000)
    with pytest.raises(InputError, match="compactly"):
        _ = replace(model).psi


def test_the_torch_path_learns_the_same_model(picks, converged_box_descent):
    log = replace(picks[0], values=np.random.default_rng(0).uniform(1, 9, len(picks[0])))  # No two links tie.
    fused = kmtorch.fit(log, tastes=4, trainer={"precision": "64-true"})
    with torch_only():
        torch.testing.assert_close(
            all_scores(kmtorch.fit(log, tastes=4, trainer={"precision": "64-true"})), all_scores(fused)
        )


def test_a_newcomer_with_a_known_users_picks_gets_that_users_scores(model, picks):
    twin = model.fold_in([("twin", item) for item in picks[0].items_by_user()["user3"]])
    torch.testing.assert_close(
        twin.predict("twin", model.item_ids), model.predict("user3", model.item_ids), atol=1e-3, rtol=0
    )


def test_an_enormous_count_weighs_little_more_than_any_other(picks):
    counts = np.ones(len(picks[0]))
    counts[::50] = 1e9
    plain, skewed = (kmtorch.fit(log) for log in (picks[0], replace(picks[0], values=counts)))
    assert np.corrcoef(all_scores(plain).flatten(), all_scores(skewed).flatten())[0, 1] > 0.99


def test_ease_is_the_ridge_regression_of_each_item_on_the_others(picks):
    X, model = dense(picks[0]), kmtorch.fit(picks[0], model="ease", lam=20)
    others = np.delete(X, 7, 1)
    weights = np.linalg.solve(others.T @ others + 20 * np.eye(79), others.T @ X[:, 7])
    np.testing.assert_allclose(
        model.predict(model.user_ids, model.item_ids[7]), (others @ weights).clip(0, 1), atol=1e-5
    )


def test_ials_solves_its_weighted_least_squares_over_all_pairs(picks):
    X, model = dense(picks[0]), kmtorch.fit(picks[0], 5, 3, model="ials", lam=2, confidence=4)
    users, weights = model.user_factors.double().numpy(), 1 + 4 * X[:, 7]
    expected = np.linalg.solve(users.T * weights @ users + 2 * np.eye(5), users.T @ (weights * X[:, 7]))
    np.testing.assert_allclose(model.item_factors[7], expected, atol=1e-4)


def test_ials_takes_the_same_steps_as_implicit(picks):
    als = pytest.importorskip("implicit.cpu.als")
    start = kmtorch.fit(picks[0], 5, 1, model="ials", lam=2, confidence=4)
    ours = kmtorch.fit(picks[0], 5, 3, model="ials", lam=2, confidence=4, start=start)
    theirs = als.AlternatingLeastSquares(5, regularization=2, alpha=5, iterations=3, use_cg=False)
    theirs.user_factors, theirs.item_factors = start.user_factors.numpy().copy(), start.item_factors.numpy().copy()
    theirs.fit(scipy.sparse.csr_matrix(dense(picks[0])), show_progress=False)
    np.testing.assert_allclose(ours.item_factors, theirs.item_factors, atol=1e-3)


def test_lists_are_validated_logged_and_stopped_early(picks, tmp_path):
    model = kmtorch.fit(picks[0], epochs=60, validation=picks[1], patience=2, log_dir=tmp_path)
    curve = [event.value for event in EventAccumulator(str(tmp_path)).Reload().Scalars("val_ndcg@10")]
    assert len(curve) == model.info["epochs"] < 60 and max(curve[-2:]) <= max(curve[:-2])
    assert curve[-1] == pytest.approx(kmtorch.evaluate(model, picks[1])["ndcg@10"], abs=0.02)
    assert (np.diff([each["objective"] for each in model.info["history"]]) < 1e-2).all()


def test_a_log_gets_a_model_of_ratings_only_if_asked_and_with_a_warning(picks):
    for asked in ({"model": "default"}, {"dim": 3}):
        with pytest.warns(UserWarning, match="model=ranking"):
            assert not kmtorch.fit(picks[0], epochs=1, **asked).for_lists


@pytest.mark.parametrize("levels", [1, 2])
def test_implications_and_conditionals_count_every_event(picks, levels):
    model = kmtorch.fit(picks[0], tastes=2, links=2, levels=levels)
    psi = model.psi.bool()
    expected = (psi[:, None] >= psi).all(2)
    linked = model.links.incoming.counts > 0
    assert 0 < linked.sum() < 80 and (expected.clone().fill_diagonal_(False) & linked).any()
    assert torch.equal(adjacency(model), expected)
    assert torch.equal(adjacency(model, model.item_ids[9:2:-1]), expected[3:10, 3:10].flip(0, 1))
    torch.testing.assert_close(influence(model), expected.double().mean(1))
    for row, item in enumerate(model.item_ids):
        found = [{model.item_ids.index(other) for other in side} | {row} for side in implications(model, item)]
        assert found == [set(line.nonzero()[:, 0].tolist()) for line in (expected[:, row], expected[row])]
    theta = model.theta.mean(0)
    joint = (model.psi * model.psi[4]) @ theta / (model.psi[4] @ theta)
    torch.testing.assert_close(conditional(model, model.item_ids, model.item_ids[4]), joint)


def test_rules_on_a_log_are_judged_on_everyone_who_lacked_the_consequent(model, picks):
    rules = judge_rules(model, mine_rules(model, 5), picks[1])
    had, got = picks[0].items_by_user(), picks[1].items_by_user()
    assert len(rules) == 5
    for rule in rules:
        lacking = [user for user in had if rule.consequent not in had[user]]
        cases = [user for user in lacking if rule.antecedent in had[user] + got.get(user, [])]
        shares = [np.mean([rule.consequent in got.get(user, []) for user in each]) for each in (cases, lacking)]
        assert [rule.support, rule.confidence, rule.base_rate] == pytest.approx([len(cases), *shares])
        assert int(rule.antecedent[4:]) % 4 == int(rule.consequent[4:]) % 4


def test_a_rule_with_few_cases_shows_its_interval_and_ranks_last(model):
    lucky, proven = (
        Rule("item1", "item2", 0.999, 0.5, False, 2, 1.0, 0.5),
        Rule("item3", "item4", 0.9, 0.5, False, 200, 0.8, 0.5),
    )
    assert proven.interval == pytest.approx(scipy.stats.binomtest(160, 200).proportion_ci(method="wilson"))
    table = Narrator(model).rules([lucky, proven])
    assert [row[3] for row in table.rows] == ["74% to 85%", "at least 34%"]
    assert "100%" not in table.markdown() and "For 1 of 2 rules" in table.note


@pytest.mark.parametrize("user", ["user1", "nobody"])
def test_the_reasons_sum_to_the_score(model, user):
    why = explain(model, user, "item5", 80)
    assert sum(reason.contribution for reason in why.reasons) == pytest.approx(model.predict(user, "item5").item())
    assert sum(reason.mass for reason in why.reasons) == pytest.approx(1)
    assert why.average == pytest.approx(all_scores(model)[:, model.item_ids.index("item5")].mean().item())
    assert bool(why.because) == why.known_user


@pytest.mark.parametrize(("name", "given"), [("ranking", False), ("default", True), ("default", False)])
def test_removing_the_named_items_lowers_the_score_more_than_removing_others(fold1, name, given):
    train, rng = fold1[0], np.random.default_rng(0)
    model, rows, targets = kmtorch.fit(train, model=name, epochs=12), [], []
    for user in train.user_ids[:40]:
        theirs = train.select(train.users == train.user_ids.index(user))
        rated = dict(zip(theirs.pairs()[1], theirs.values, strict=True))
        targets.append(model.recommend(user, 1, min_support=20)[0].items[0])
        named = [each.item for each in explain(model, user, targets[-1], 3, ratings=theirs if given else None).because]
        for kind, gone in (("all", []), ("named", named), ("random", rng.choice(list(rated), len(named), False))):
            rows += [(f"{kind} {user}", item, stars) for item, stars in rated.items() if item not in gone]
    grown = model.fold_in(rows)
    whole, named, random = (
        grown.predict([f"{kind} {user}" for user in train.user_ids[:40]], targets)
        for kind in ("all", "named", "random")
    )
    assert (whole - named).mean() > 3 * (whole - random).mean().abs()
    assert (named < random).float().mean() > 0.7


def test_a_new_fan_of_horror_gets_horror(data_folder, fold1):
    lines = (data_folder / "ml-100k/u.item").read_text("latin-1").splitlines()
    horror = {cells[0] for cells in (line.split("|") for line in lines) if cells[16] == "1"}
    classics = "Shining|Psycho|Birds|Omen|Carrie|Nightmare on|American Werewolf in L|Evil Dead|Amityville H|Howling"
    titles = read_titles(data_folder / "ml-100k/u.item")
    loved = [item for item in horror if titles[item].startswith(tuple(classics.split("|")))]
    model = kmtorch.fit(fold1[0], model="ranking").fold_in([("fan", item, 5) for item in loved])
    assert len(loved) == 10 and len(horror.intersection(model.recommend("fan")[0].items)) >= 6


def test_hours_played_give_varied_lists_that_match_ease(data_folder):
    log = kmtorch.read_ratings(data_folder / "steam/game_play.dat", feedback="implicit")
    train, test = split(log.select(np.bincount(log.items)[log.items] >= 10))
    ours, theirs = (kmtorch.evaluate(kmtorch.fit(train, model=name), test) for name in ("ranking", "ease"))
    assert ours["ndcg@10"] > theirs["ndcg@10"] > ours["popularity_ndcg@10"]
    assert ours["coverage@10"] > 0.3


def test_lists_of_items_are_checked(model, picks, tmp_path):
    with pytest.warns(UserWarning, match="1 of the 2 items in candidates are unknown.*'typo'"):
        assert model.recommend("user1", 5, ["item2", "typo"], exclude_rated=False)[0].items == ["item2"]
    with pytest.raises(InputError, match="names no known user"):
        model.recommend("user1", exclude={"item1": ["item2"]})
    picks[1].save(tmp_path / "pairs.csv")
    for source in (picks[1], tmp_path / "pairs.csv"):
        assert set(model.recommend("user1", 80, source)[0].items) == set(picks[1].items_by_user()["user1"])


def test_ease_refuses_a_ridge_that_rounding_would_swallow():
    log = [(user, item) for user in range(30) for item in range(40) if (user + item) % 3 == 0]
    with pytest.raises(InputError, match="lam=1e-07 is too small"):
        kmtorch.fit(log, model="ease", lam=1e-7)
