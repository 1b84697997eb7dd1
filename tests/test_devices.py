"""Every public solver and estimator, on the torch path that a GPU takes. With CUDA present, it runs there."""

import contextlib
import dataclasses
import warnings
from functools import cache

import pytest
import torch
from cases import channels, probed, sampled, streams
from counting import Counting
from oracles import least_squares_problems

import kmtorch
from kmtorch.campaigns import Method
from kmtorch.campaigns.scenarios import SCENARIOS
from kmtorch.core.batching import in_chunks
from kmtorch.core.streams import Streams
from kmtorch.kolmogorov.learning.grouped_ratings import GroupedRatings
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.scales import RatingScale
from kmtorch.solvers import bqp, memory_budget, simplex, torch_only
from kmtorch.training.recipe import Recipe
from kmtorch.training.table import MODELS
from kmtorch.wireless import alignment, completion, multicast, phase_retrieval, pilots
from kmtorch.wireless.learned.examples import Examples
from kmtorch.wireless.learned.learner import Learner
from kmtorch.wireless.priors.site import POOLED

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
SHORT = {
    "local_search": {"episodes": 3},
    "subgradient": {"iterations": 20},
    "smoothed": {"iterations": 20},
    "sla_mp": {"rounds": 2, "iterations": 10},
    "sla_ladmm": {"rounds": 2, "iterations": 10},
    "2ace": {"max_iterations": 20, "candidates": 3},
    "phaselift": {"max_iterations": 20},
    "km": {"threshold_db": 3},
    "nnm": {"threshold_db": 3},
}


def align(H, method, **options):
    def sound(f, w):
        return ((w.conj() @ H) * f).sum(2).abs().square()

    return alignment.align_beams(
        sound,
        batch=len(H),
        n_tx=6,
        n_rx=4,
        noise_var=H.real.new_full((), 0.1),
        block_length=64,
        method=method,
        **options,
    )


def recover(b, method, **options):
    with torch.device("cpu"):
        f, w, _ = probed(torch.zeros(1, 3, 4, dtype=b.dtype.to_complex()), 40)
    return phase_retrieval.recover_channel(f.to(b.device), w.to(b.device), b, method, **options)


def from_pilots(samples, method, **options):
    with torch.device("cpu"):
        f, w, _ = probed(torch.zeros(1, 3, 4, dtype=samples.dtype), 10)
    return pilots.estimate_from_pilots(f.to(samples.device), w.to(samples.device), samples, 0.1, method, **options)


def design(h, method, **options):
    return multicast.design_beamformer(
        h[:, 1:], method, protected=h[:, :1], interference_limit=0.5, error_bound=1e-3, **options
    )


# Each family: its methods, its function, inputs for three members, and the field that holds its answer.
FAMILIES = {
    "bqp": (bqp.METHODS, bqp.solve_bqp, lambda: least_squares_problems(3, 6), "x"),
    "simplex": (simplex.METHODS, simplex.solve_simplex_qp, lambda: least_squares_problems(3, 6), "x"),
    "alignment": (alignment.METHODS, align, lambda: [channels("multipath", 3, 4, 6, dtype=torch.float64)], "precoder"),
    "completion": (
        completion.METHODS,
        lambda Y, mask, method, **options: completion.estimate_channel(Y, mask, 0.01, method, **options),
        lambda: sampled(channels("dominant", 3, 12, 16, dtype=torch.float64), 0.7, 0.01)[:2],
        "channel",
    ),
    "phase_retrieval": (
        phase_retrieval.METHODS,
        recover,
        lambda: probed(channels("dominant", 3, 3, 4, dtype=torch.float64), 40)[2:],
        "channel",
    ),
    "pilots": (pilots.METHODS, from_pilots, lambda: [streams(3, dtype=torch.float64).complex_normal(10, 4)], "channel"),
    "multicast": (
        multicast.METHODS,
        design,
        lambda: [streams(3, dtype=torch.float64).complex_normal(6, 4)],
        "beamformer",
    ),
}


PRIOR_SHAPES = {"alignment": (4, 6), "completion": (12, 16), "phase_retrieval": (3, 4), "pilots": (3, 4, 4)}
SUBJECTS = [(name, method) for name, family in FAMILIES.items() for method in family[0]]
SUBJECTS += [(name, "learned_auto") for name in PRIOR_SHAPES]


@cache
def prior_of(name):
    """Learned on the device, and on the torch path."""
    examples = Examples(streams(40).complex_normal(*PRIOR_SHAPES[name]), 0)
    examples.device = DEVICE
    with torch_only(), torch.device("meta"):
        return Learner(examples, 3, 0).run()


@pytest.fixture(params=SUBJECTS, ids="-".join)
def subject(request):
    name, method = request.param
    _, function, make, field = FAMILIES[name]
    options = {"prior": prior_of(name)} if method in (*POOLED, "learned_auto") else SHORT.get(method, {})

    def solve(inputs):
        with torch_only(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the prior does not fit")
            return getattr(function(*inputs, method.removeprefix("learned_"), **options), field)

    return name, solve, [tensor.to(DEVICE) for tensor in make()]


@pytest.mark.parametrize("real", [torch.float32, torch.float64], ids=str)
def test_tensors_follow_the_inputs_device_and_precision(subject, real):
    _, solve, inputs = subject
    inputs = [t if t.dtype == torch.bool else t.to(real.to_complex() if t.is_complex() else real) for t in inputs]
    with torch.device("meta"):
        answer = solve(inputs)
    assert (answer.device.type, answer.real.dtype) == (DEVICE.type, real)
    assert answer.isfinite().all()


@pytest.mark.slow
def test_work_does_not_grow_with_the_batch(subject):
    _, solve, inputs = subject
    counts = []
    for copies in (2, 12):
        batch = [torch.cat([tensor[:1]] * copies) for tensor in inputs]
        with memory_budget(1024), Counting() as counting:  # As on a GPU, one chunk holds the batch.
            solve(batch)
        counts.append((counting.operations, counting.host_reads))
    assert counts[1][0] <= 1.02 * counts[0][0] and counts[1][1] <= 1.02 * counts[0][1]


def test_a_member_is_unaffected_by_its_neighbours(subject):
    name, solve, inputs = subject
    alone = solve([tensor[1:2] for tensor in inputs])[0]
    inputs[0][0] *= {"alignment": torch.nan, "multicast": 1e6}.get(name, 0)
    together = solve(inputs)[1]
    if name == "phase_retrieval":
        together = together * (together.conj() * alone).sum().sgn()
    torch.testing.assert_close(together, alone, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", sorted(set(SCENARIOS) - {"replay"}))
def test_scenarios_follow_the_streams_device(name):
    sizes = {
        "n_tx": 8,
        "n_rx": 8,
        "tx_chains": 2,
        "steps": 2,
        "data_snr_db": 0,
        "data_streams": 2,
        "probes": 30,
        "intervals": 2,
        "users": 4,
        "pilots": 12,
        "subcarriers": 4,
    }
    scenario = SCENARIOS[name](
        **{f.name: sizes[f.name] for f in dataclasses.fields(SCENARIOS[name]) if f.name in sizes}
    )
    source = Streams(0, torch.arange(2, device=DEVICE))
    with torch.device("meta"), torch_only():
        case = scenario.draw(source)
        scores = [scenario.score(case, scenario.run(case, Method(method))) for method in scenario.methods]
    assert all(value.isfinite().all() for each in scores for value in each.values())


@pytest.mark.parametrize("name", MODELS)
def test_learners_follow_the_datas_device(name, timed):
    learner = Recipe.build(name, {}, None, 0).learner()
    with torch.device("meta"), torch_only():
        learner.initialise(Observations(timed[0], learner.scale_for(timed[0]), DEVICE), 2)
        learner.step(0)
        learner.step(1)
        model = learner.finish().to(DEVICE)
        assert len(model.fold_in((["new"], ["item1"], [5])).recommend("new", 3)[0].items) == 3


def test_ratings_on_the_host_are_moved_a_piece_at_a_time(small):
    """The meta device stands in for a GPU: an operation that mixes it with the host raises."""
    rows, table = Observations(small[0], RatingScale.of(small[0])).by_user.rows, torch.zeros(60, 4, device="meta")
    side = GroupedRatings(rows, table)
    with memory_budget(0.005):
        assert max(len(part.columns) for _, part in rows.pieces(table.device)) < len(rows.columns) / 6
        assert sum(len(gram) for _, gram, _ in side.statistics(table)) == 120
        assert side.sums(table).is_meta and side.row_errors(table.new_zeros(120, 4), table, table[:, 0]).is_meta


@pytest.mark.parametrize("dim", [None, 4])
def test_the_budget_changes_no_result(small, dim, backend):
    models = []
    for budget in (contextlib.nullcontext(), memory_budget(0.01)):
        with budget:
            models.append(
                kmtorch.fit(small[0], dim, 3, trainer={"precision": "64-true"}, **({} if dim else {"tastes": 6}))
            )
    torch.testing.assert_close(*(model.predict(*small[1].pairs()) for model in models), atol=1e-5, rtol=0)


def test_running_out_of_memory_halves_the_chunk():
    def solve(x):
        if len(x) > 3:
            raise torch.OutOfMemoryError
        return {"y": 2 * x}

    assert in_chunks(solve, {"x": torch.arange(11)}, 1)["y"].tolist() == list(range(0, 22, 2))
    with pytest.raises(torch.OutOfMemoryError):
        in_chunks(lambda x: solve(x.repeat(4)), {"x": torch.arange(11)}, 1)
