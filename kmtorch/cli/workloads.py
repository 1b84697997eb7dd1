"""The work that ``kmtorch doctor --benchmark`` times. The tests hold the same work to a budget of operations."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from kmtorch.campaigns.learning.learners import WITH_PRIOR
from kmtorch.campaigns.scenario import Method, Scenario
from kmtorch.core.streams import Streams
from kmtorch.ratings.synthetic import planted_ratings
from kmtorch.ratings.table import Ratings
from kmtorch.training.fitting import fit
from kmtorch.wireless.learned.examples import Examples
from kmtorch.wireless.learned.learner import Learner
from kmtorch.wireless.learned.prior import Prior

Call = Callable[[], object]

MAIN_MODELS = ("default", "ranking", "sequential")
# Beside each scenario's auto.
METHODS = {
    "alignment": ("sequential_halving", "learned_auto"),
    "completion": ("nomp", "lmmse", "mixture", "sample_lmmse", "learned_auto"),
    "phase_retrieval": ("mixture", "learned_auto"),
    "pilots": ("nomp", "mixture", "sample_lmmse", "learned_auto"),
}
_EXAMPLES = 32
_CATEGORIES = 20


def timed_ratings(**sizes: Any) -> Ratings:
    """Synthetic ratings, in a random order of time."""
    ratings = planted_ratings(**sizes).ratings
    return replace(ratings, timestamps=np.random.default_rng(0).permutation(len(ratings)).astype(np.float64))


def fitting(ratings: Ratings, model: str, device: torch.device, **settings: Any) -> Call:
    return partial(fit, ratings, model=model, trainer={"accelerator": device.type}, **settings)


def fitting_with_features(ratings: Ratings, model: str, device: torch.device) -> Call:
    categories = [f"kind {k % _CATEGORIES}" for k in range(ratings.n_items)]
    return fitting(ratings, model, device, item_features={"item": ratings.item_ids, "category": categories})


def updating(ratings: Ratings, model: str, device: torch.device) -> Call:
    """With the latest twentieth of the ratings."""
    assert ratings.timestamps is not None
    is_late = ratings.timestamps > np.quantile(ratings.timestamps, 0.95)
    earlier = fit(ratings.select(~is_late), model=model, trainer={"accelerator": device.type}).to(device)
    return partial(earlier.update, ratings.select(is_late))


def learning(scenario: Scenario, device: torch.device) -> Callable[[], Prior]:
    """A prior of two components, from a few of the scenario's channels."""
    channels = scenario.draw(Streams(1, torch.arange(_EXAMPLES, device=device))).channel
    return lambda: Learner(Examples(channels, 0, None), 2, 0).run()


def simulating(scenario: Scenario, name: str, trials: int, device: torch.device) -> Call:
    case = scenario.draw(Streams(0, torch.arange(trials, device=device)))
    method = Method(WITH_PRIOR[name], {"prior": learning(scenario, device)()}) if name in WITH_PRIOR else Method(name)
    return partial(scenario.run, case, method)
