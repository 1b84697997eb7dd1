import itertools

import numpy as np
import pytest
import torch

from kmtorch.ratings.table import Events
from kmtorch.ratings.timeline import Timeline
from kmtorch.solvers import memory_budget
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.transitions import Sequences, Window, strongest_transitions


@pytest.mark.parametrize("seed", range(3))
def test_the_counts_are_those_of_enumerating_all_pairs_of_events(seed, backend):
    rng = np.random.default_rng(seed)
    users, items, times = rng.integers(4, size=90).astype(np.int32), rng.integers(9, size=90), rng.integers(12, size=90)
    expected = np.zeros((9, 9))
    for a, b in itertools.permutations(range(90), 2):
        own = times[users == users[a]]
        size_a, size_b = (own == times[a]).sum(), (own == times[b]).sum()
        between = ((own > min(times[a], times[b])) & (own < max(times[a], times[b]))).sum()
        if users[a] == users[b] and times[a] == times[b]:
            expected[items[a], items[b]] += 0.65 * ((size_a + 1) / 3) ** -0.4
        elif users[a] == users[b] and between < 5:
            gap = between + (size_a + size_b) / 2
            expected[items[a], items[b]] += (1 if times[b] > times[a] else 0.3) * gap**-0.4
    scales = rng.uniform(1, 2, 9)
    expected *= scales * (1 - np.eye(9))
    expected[expected < np.sort(expected)[:, -4:-3]] = 0

    timeline = Timeline.of(Events(users, items.astype(np.int32), np.ones(90), times * 1.0))
    sequences = Sequences(torch.from_numpy(timeline.events.items), torch.from_numpy(timeline.boundaries))
    with memory_budget(0.002):
        found = strongest_transitions(sequences, torch.arange(9), Window(5, 0.4, 0.3), torch.from_numpy(scales), 4)
    assert SparseRows.of_best(*found).to_dense(9).numpy() == pytest.approx(expected)
