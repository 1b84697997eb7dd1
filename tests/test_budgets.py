"""The torch path of every model, solver and scenario keeps within a budget of operations and of reads by the host.

budgets.json holds both, at about a fifth above what was counted. Run this file to write it again.
"""

import json
import math
from functools import partial
from pathlib import Path

import pytest
import torch
from counting import Counting
from oracles import least_squares_problems

from kmtorch.campaigns import Method
from kmtorch.campaigns.scenarios import SCENARIOS
from kmtorch.campaigns.scenarios.replay import Recorded, Replay
from kmtorch.cli import workloads
from kmtorch.core.streams import Streams
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.solvers import bqp, memory_budget, simplex, torch_only
from kmtorch.training.recipe import Recipe
from kmtorch.training.table import MODELS

pytestmark = pytest.mark.slow

CPU = torch.device("cpu")
FILE = Path(__file__).with_name("budgets.json")
# These would take minutes to count in full, and their work is in proportion.
SHORT_MODELS = {"paper": 2, "sasrec": 1}
SHORT_SCENARIOS = {"moving_channel": {"intervals": 2}}
SHORT_METHODS = {"subgradient": {"iterations": 300}, "lpa_sd": {"max_iterations": 80}}


def started(name):
    ratings = small_ratings()
    learner = Recipe.build(name, {}, None, 0).learner()
    epochs = SHORT_MODELS.get(name, learner.default_epochs)
    learner.initialise(Observations(ratings, learner.scale_for(ratings)), epochs)
    return learner, epochs


def train(name):
    learner, epochs = started(name)
    for index in range(epochs):
        learner.step(index)
    learner.finish()


def solve(function, method, dim):
    function(*(tensor.float() for tensor in least_squares_problems(4, dim)), method)


def simulate(name, method):
    streams = Streams(0, torch.arange(2))
    if name == "replay":
        scenario, case = Replay("unread"), Recorded(streams.uniform(50, 32)[0], streams.uniform(32))
    else:
        scenario = SCENARIOS[name](**SHORT_SCENARIOS.get(name, {}))
        case = scenario.draw(streams)
    scenario.run(case, Method(method, SHORT_METHODS.get(method, {})))


WORK = {
    **{f"model {name}": partial(train, name) for name in MODELS},
    **{f"bqp {name}": partial(solve, bqp.solve_bqp, name, 12) for name in bqp.METHODS},
    "bqp auto at D=50": partial(solve, bqp.solve_bqp, "auto", 50),
    **{f"simplex {name}": partial(solve, simplex.solve_simplex_qp, name, 12) for name in simplex.METHODS},
    **{f"{name} {each}": partial(simulate, name, each) for name, kind in SCENARIOS.items() for each in kind.methods},
}


def small_ratings():
    return workloads.timed_ratings(users=150, items=80)


def with_features(name):
    return workloads.fitting_with_features(small_ratings(), name, CPU)


# What has to be prepared, outside the count.
PREPARED = {
    **{f"model {name} with features": partial(with_features, name) for name in workloads.MAIN_MODELS},
    **{
        f"update {name}": lambda name=name: workloads.updating(small_ratings(), name, CPU)
        for name in workloads.MAIN_MODELS
    },
    **{
        f"{name} {each}": partial(workloads.simulating, SCENARIOS[name](), each, 2, CPU)
        for name, methods in workloads.METHODS.items()
        for each in methods
    },
    "learn a prior": partial(workloads.learning, SCENARIOS["pilots"](), CPU),
}


def work_for(name):
    return WORK[name] if name in WORK else PREPARED[name]()


def counted(work):
    with torch_only(), memory_budget(3000), Counting() as counting:
        work()
    return counting


@pytest.mark.parametrize("name", [*WORK, *PREPARED])
def test_the_budget_holds(name):
    operations, host_reads = json.loads(FILE.read_text())[name]
    counts = counted(work_for(name))
    assert counts.operations <= operations and counts.host_reads <= host_reads


@pytest.mark.parametrize("name", [name for name in MODELS if name != "sasrec"])  # Its generator is the device's own.
def test_no_round_draws_random_numbers_on_the_host(name):
    learner, epochs = started(name)
    assert counted(lambda: [learner.step(index) for index in sorted({0, epochs - 1})]).host_draws == 0


if __name__ == "__main__":
    lines = []
    for name in [*WORK, *PREPARED]:
        counts = counted(work_for(name))
        lines.append(f'"{name}": [{math.ceil(1.2 * counts.operations)}, {math.ceil(1.2 * counts.host_reads) + 2}]')
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
