"""Tiny problems that reach every CPU kernel, so that it is compiled. Nothing here imports Lightning.

``python -m kmtorch.cli.warm_up MODEL PRECISION`` compiles the kernels of one model's training.
"""

import gc
import sys
from collections.abc import Callable
from functools import partial

import torch

from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.model import KolmogorovModel
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.serving.evaluation import evaluate
from kmtorch.ratings.synthetic import planted_ratings
from kmtorch.training.recipe import Recipe

_ROUNDS = 5


def train(model: str, dtype: torch.dtype) -> Recommender:
    ratings = planted_ratings(users=30, items=20, density=0.5).ratings
    learner = Recipe.build(model, {}, None, 0).learner()
    learner.initialise(Observations(ratings, learner.scale_for(ratings), dtype=dtype), _ROUNDS)
    for index in range(_ROUNDS):
        learner.step(index)
    trained = learner.finish()
    evaluate(trained, ratings, k=1, exclude_rated=False)
    return trained


def _rules(dtype: torch.dtype) -> None:
    from kmtorch.kolmogorov.explaining.relations import influence

    model = train("compact", dtype)
    assert isinstance(model, KolmogorovModel)
    influence(model)


def _solvers(dtype: torch.dtype) -> None:
    from kmtorch.solvers import solve_bqp
    from kmtorch.solvers.gaussian import FEWEST_FOR_KERNEL, normals

    normals(0, [(FEWEST_FOR_KERNEL,)], torch.zeros((), dtype=dtype))
    for method in ("exhaustive", "local_search", "sdr"):
        solve_bqp(torch.eye(4, dtype=dtype)[None] + 1, torch.ones(1, 4, dtype=dtype), method)


def _wireless(dtype: torch.dtype) -> None:
    from kmtorch.campaigns.scenario import Method
    from kmtorch.campaigns.scenarios import Alignment, Completion, Multicast, PhaseRetrieval, Pilots
    from kmtorch.core.streams import Streams

    streams = Streams(0, torch.arange(2), dtype)
    alignment = Alignment(n_tx=4, n_rx=4)
    alignment.run(alignment.draw(streams), Method("auto"))
    retrieval = PhaseRetrieval(n_tx=4, n_rx=4, probes=24)
    retrieval.run(retrieval.draw(streams), Method("2ace", {"max_iterations": 5}))
    completion = Completion(n_tx=8, n_rx=8, tx_chains=2, steps=2)
    completion.run(completion.draw(streams), Method("omp"))
    pilots = Pilots(n_tx=32, n_rx=2, pilots=12, subcarriers=4, snr_db=0)  # Long and faint, so curvature is tried.
    pilots.run(pilots.draw(streams), Method("auto"))
    multicast = Multicast(antennas=2, users=3)
    multicast.run(multicast.draw(streams), Method("lpa_sd"))


WARM_UPS: dict[str, Callable[[torch.dtype], object]] = {
    "the default model": partial(train, "default"),
    "the ranking model": partial(train, "ranking"),
    "the sequential model": partial(train, "sequential"),
    "the baselines": partial(train, "mf"),
    "block descent and rules": _rules,
    "the solvers": _solvers,
    "the wireless methods": _wireless,
}

if __name__ == "__main__" and not torch.cuda.is_available():
    gc.disable()  # The process is short, and collecting would take a tenth of its time.
    train(sys.argv[1], torch.float64 if sys.argv[2] == "64-true" else torch.float32)
    gc.freeze()
