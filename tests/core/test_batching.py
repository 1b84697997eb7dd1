from dataclasses import dataclass, replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kmtorch import InputError
from kmtorch.core.batching import converge
from kmtorch.core.methods import MethodTable, shares_options
from kmtorch.released.retired import iterate


@dataclass(frozen=True)
class Count:
    goal: torch.Tensor
    reached: torch.Tensor
    shared: str = "by all"


@given(st.lists(st.integers(0, 12), max_size=9), st.integers(1, 5))
def test_each_member_stops_at_its_own_goal(goals, check_every):
    def step(state, _):
        return replace(state, reached=state.reached + 1), state.reached + 1 >= state.goal

    goal = torch.tensor(goals, dtype=torch.long)
    last, iterations = converge(
        step, Count(goal, 0 * goal), 10, outcome=lambda state: state, done=goal == 0, check_every=check_every
    )
    assert last.reached.tolist() == iterations.tolist() == [min(each, 10) for each in goals]
    assert (last.goal.tolist(), last.shared) == (goals, "by all")


def test_a_state_may_grow_and_finished_members_leave_the_batch():
    sizes = []

    def step(state, index):
        sizes.append(len(state.goal))
        longer = torch.cat([state.reached, state.goal[:, None]], 1)
        return replace(state, reached=longer), state.goal == index + 1

    first = Count(torch.tensor([2, 1, 3]), torch.zeros(3, 0, dtype=torch.long))
    reached, _ = converge(step, first, 9, outcome=lambda state: state.reached, check_every=1)
    assert reached.tolist() == [[2, 2, 0], [1, 0, 0], [3, 3, 3]]
    assert sizes == [3, 2, 1]


def test_a_table_knows_each_methods_own_and_shared_options():
    def full(problem, *, size=1, kind="a"):
        return size

    @shares_options(full, without=["kind"])
    def wrapper(problem, *, extra=2, **options):
        return full(problem, **options) + extra

    table = MethodTable("toy", {"full": full, "wrapper": wrapper})
    assert table.options("wrapper") == {"size": 1, "extra": 2}
    assert table.find("wrapper", ["size"])(None, size=5) == 7
    with pytest.raises(InputError, match=r"unknown option of wrapper 'kind'\. Valid: size, extra"):
        table.find("wrapper", ["kind"])
    with pytest.raises(InputError, match=r"unknown toy method 'ful'\. Did you mean 'full'"):
        table.find("ful")


@pytest.mark.parametrize("check_every", [1, 4])
def test_the_released_loop_over_a_dict(check_every):
    def step(state, _):
        return {"n": state["n"] + 1, "done": state["n"] + 1 >= state["goal"]}

    state = {"n": torch.zeros(4), "goal": torch.tensor([1.0, 6, 3, 99]), "done": torch.zeros(4, dtype=torch.bool)}
    final = iterate(step, state, 10, check_every)
    assert final["n"].tolist() == final["iterations"].tolist() == [1, 6, 3, 10]
    assert final["done"].tolist() == [True, True, True, False]
