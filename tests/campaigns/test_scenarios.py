import subprocess
import sys

import numpy as np
import pytest
import torch

import kmtorch
from kmtorch import InputError
from kmtorch.campaigns import Alignment, Completion, Method, MovingChannel, PhaseRetrieval
from kmtorch.campaigns.scenarios import SCENARIOS
from kmtorch.wireless import Streams

SMALL = {"n_tx": 4, "n_rx": 4}
WITHOUT_ASSERTS = """
from kmtorch import InputError
from kmtorch.campaigns import Alignment, Completion, Method, MovingChannel, Multicast, PhaseRetrieval, Tracking
from kmtorch.campaigns.plan import Plan

for build in (
    lambda: Alignment(n_tx=-3),
    lambda: Completion(n_rx=5000),
    lambda: PhaseRetrieval(array="round"),
    lambda: MovingChannel(n_rx=0),
    lambda: Tracking(snr_db=1000),
    lambda: Multicast(interference_db="low"),
    lambda: Plan(Alignment(), {"auto": Method("auto")}, {"block_length": [8, 0]}, 1, 1, 0),
):
    try:
        build()
    except InputError as error:
        print(error)
"""


@pytest.mark.slow
def test_parameters_are_checked_when_python_drops_asserts():
    done = subprocess.run([sys.executable, "-O", "-c", WITHOUT_ASSERTS], capture_output=True, text=True, check=True)
    named = [line.split()[0] for line in done.stdout.splitlines()]
    assert named == ["n_tx", "n_rx", "unknown", "n_rx", "snr_db", "interference_db", "block_length"]


@pytest.mark.parametrize(
    ("name", "methods", "parameters"),
    [
        ("alignment", ["exhaustive", "oracle"], SMALL),
        ("tracking", ["oracle"], SMALL | {"blocks": 2}),
        ("completion", ["omp"], {"n_tx": 8, "n_rx": 8, "tx_chains": 4, "steps": 2}),
        ("phase_retrieval", ["beam_sweep", "oracle"], SMALL | {"probes": 16}),
        ("multicast", {"first_user": lambda channels: channels[:, 0]}, {"antennas": 4, "users": 3, "bound": False}),
    ],
)
def test_double_precision_agrees_with_single_up_to_rounding(name, methods, parameters):
    """Adaptive methods are left out: rounding can change which pair they sound next."""

    def means(precision):
        trainer = {"precision": precision}
        results = kmtorch.simulate(name, methods, trials=6, batch_size=4, trainer=trainer, **parameters)
        assert results.trials.identity["precision"] == precision and not results.trials.errors
        return [row["mean"] for row in results.rows]

    single = means("32-true")
    double = means("64-true")
    np.testing.assert_allclose(single, double, rtol=1e-4)
    assert single != double and torch.get_default_dtype() == torch.float32


def test_cases_and_outputs_unpack_and_have_names():
    streams = Streams(0, torch.arange(2))
    scenario = Completion(n_tx=8, n_rx=8, tx_chains=4, steps=2)
    case = scenario.draw(streams)
    channel, samples, mask, seed = case
    assert channel is case.channel and samples is case.samples and mask is case.mask and seed == case.seed
    output = scenario.run(tuple(case), Method("omp"))
    assert output._fields == ("estimate", "result", "method")
    assert "nmse" in scenario.score(tuple(case), tuple(output))
    link = Alignment(**SMALL)
    assert link.run(link.draw(streams), Method("exhaustive")).slots.tolist() == [16, 16]


@pytest.mark.parametrize(
    ("kind", "method", "message"),
    [
        (PhaseRetrieval, Method("perfect_phase", {"path": 2}), "Did you mean 'paths'"),
        (PhaseRetrieval, Method("oracle", {"site": 2}), "unknown option of oracle"),
        (MovingChannel, Method("2ace", {"windw": 2}), "Did you mean 'window'"),
        (MovingChannel, Method("2ase"), "Did you mean '2ace'"),
    ],
)
def test_the_special_methods_check_their_options(kind, method, message):
    with pytest.raises(InputError, match=message):
        kmtorch.simulate(kind(**SMALL, probes=16), [method], trials=1)


def test_a_mistyped_parameter_of_replay_is_named():
    with pytest.raises(InputError, match="Did you mean 'budget'"):
        kmtorch.simulate("replay", channel_file="powers.npy", budgt=4)


@pytest.mark.parametrize("kind", SCENARIOS.values())
def test_help_lists_a_scenarios_metrics_and_methods(kind):
    _, metrics, methods = kind.__doc__.split("Example:")[0].replace("Methods:", "Metrics:").split("Metrics:")
    assert [name for name in kind.metrics if name not in metrics] == []
    assert [name for name in kind.methods if name not in methods] == []
