from dataclasses import replace

import pytest
import torch

import kmtorch
from kmtorch import InputError
from kmtorch.kolmogorov.explaining.explanations import explain
from kmtorch.kolmogorov.explaining.relations import adjacency, implications, influence
from kmtorch.kolmogorov.explaining.rules import Rule, conditional, judge_rules, mine_rules, pooled
from kmtorch.kolmogorov.explaining.taste_profiles import describe_tastes


@pytest.fixture(scope="module", params=[{"dim": 5}, {"epochs": 8, "tastes": 20}], ids=["events", "tastes"])
def model(request, small):
    return kmtorch.fit(small[0], **request.param)


def test_relations_agree_with_python_sets(model, backend):
    sets = [set(row.nonzero()[:, 0].tolist()) for row in model.psi]
    expected = torch.tensor([[inner <= outer for inner in sets] for outer in sets])
    assert torch.equal(adjacency(model), expected)
    torch.testing.assert_close(influence(model), expected.double().mean(1))
    implied, implying = implications(model, model.item_ids[3])
    assert {*implied, model.item_ids[3]} == {model.item_ids[k] for k in expected[:, 3].nonzero()}
    assert {*implying, model.item_ids[3]} == {model.item_ids[k] for k in expected[3].nonzero()}


def test_an_item_never_implies_a_less_probable_one(model):
    consequents, antecedents = adjacency(model).nonzero().T
    probabilities = model.theta @ model.psi.T
    assert (probabilities[:, consequents] >= probabilities[:, antecedents] - 1e-6).all()


def test_conditionals_are_ratios_of_event_probabilities(model):
    mean, psi = model.theta.mean(0), model.psi
    for rule in (rules := mine_rules(model, 8)):
        j, i = model.item_rows([rule.antecedent, rule.consequent])
        assert rule.probability == pytest.approx(float(mean @ (psi[i] * psi[j]) / (mean @ psi[j])), abs=1e-5)
        assert rule.probability > rule.prior
    assert len(rules) == 8
    with pytest.raises(InputError, match="no item 'nothing'"):
        conditional(model, "nothing", "item1")
    with pytest.raises(InputError, match="as many consequents as antecedents, not 2 and 3"):
        conditional(model, model.item_ids[:2], model.item_ids[:3])
    assert conditional(model, ["item1", "item1"], "item1").tolist() == [1, 1]


def test_trivial_items_make_no_rules(model):
    factors = model.item_factors.clone()
    factors[:5] = 1
    rules = mine_rules(replace(model, item_factors=factors), 100, min_support=48)
    named = model.item_rows([name for rule in rules for name in (rule.antecedent, rule.consequent)])
    assert named.min() >= 5
    assert model.item_support[named].min() >= 48


def test_judging_by_hand(model):
    held = (["a", "b", "c", "d", "a"], ["item2"] * 4 + ["item1"], [5, 2, 1, 1, 4])
    known = (["b", "c"], ["item1", "item1"], [5, 3])
    (rule,) = judge_rules(model, [Rule("item1", "item2", 1, 1, True)], held, known=known, liked=4)
    assert (rule.support, rule.confidence, rule.base_rate, rule.lift) == (2, 0.5, 0.25, 2)


@pytest.mark.parametrize(("user", "item"), [("user1", "item2"), ("nobody", "item2"), ("user3", "nothing")])
def test_contributions_sum_to_the_prediction(model, user, item):
    why = explain(model, user, item)
    total = why.base + sum(reason.contribution for reason in why.reasons)
    assert total == pytest.approx(model.predict([user], [item]).item(), abs=1e-5)


def test_typical_items_belong_to_their_taste(model):
    for taste in describe_tastes(model):
        assert (model.item_factors[model.item_rows(taste.likes), taste.index] > 0.5).all()
        assert (model.item_factors[model.item_rows(taste.dislikes), taste.index] < 0.5).all()


def test_rules_beat_their_base_rate_on_movielens(fold1):
    model = kmtorch.fit(fold1[0])
    support, confidence, base_rate = pooled(judge_rules(model, mine_rules(model, 50), fold1[1], known=fold1[0]))
    assert support > 300
    assert confidence > 1.15 * base_rate


def test_a_rule_is_judged_on_the_fans_of_its_antecedent_alone():
    known = [
        ("fan", "a", 5),
        ("let down", "a", 4),
        ("hater", "a", 1),
        ("other", "c", 5),
        ("fan", "c", 1),
        ("x", "b", 3),
    ]
    held_out = [("fan", "b", 5), ("let down", "b", 2), ("hater", "b", 1), ("other", "b", 1)]
    model = kmtorch.fit(known, dim=2, epochs=2)
    (rule,) = judge_rules(model, [Rule("a", "b", 0.9, 0.5, False)], held_out, known=known)
    assert (rule.support, rule.confidence, rule.base_rate) == (2, 0.5, 0.25)
