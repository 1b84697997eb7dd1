import math
from collections import Counter

import numpy as np
import pytest
import torch

from kmtorch import InputError, read_ratings
from kmtorch.ratings.metrics import errors, ranking
from kmtorch.ratings.splitting.splits import k_fold, split

ROWS = [(u, i, 1 + (u + i) % 5, 100 * i + u) for u in range(10) for i in range(1 + 2 * u)]


def pairs(ratings):
    return sorted(zip(*ratings.pairs(), strict=True))


@pytest.mark.parametrize("method", ["random", "per_user", "temporal"])
def test_a_split_is_a_partition_whatever_the_row_order(method):
    ratings = read_ratings(ROWS)
    train, held = split(ratings, method, 0.2)
    assert sorted(pairs(train) + pairs(held)) == pairs(ratings)
    assert len(held) == 20
    assert pairs(split(read_ratings(ROWS[::-1]), method, 0.2)[1]) == pairs(held)


def test_per_user_takes_a_share_and_leaves_one():
    train, held = split(read_ratings(ROWS), "per_user", 0.9)
    assert train.n_users == 10
    assert Counter(held.pairs()[0])["9"] == 17


def test_temporal_holds_out_the_latest():
    train, held = split(read_ratings(ROWS), "temporal", 0.3)
    assert train.timestamps.max() < held.timestamps.min()
    with pytest.raises(InputError, match="timestamp"):
        split(read_ratings([row[:3] for row in ROWS]), "temporal")


def test_folds_hold_out_each_rating_once():
    ratings = read_ratings(ROWS)
    assert sorted(pair for _, held in k_fold(ratings, 3) for pair in pairs(held)) == pairs(ratings)


def test_metrics_on_a_worked_example():
    assert errors(torch.tensor([1.0, 5.0]), torch.tensor([4.0, 1.0])) == {"rmse": math.sqrt(12.5), "mae": 3.5}
    scores = ranking(torch.tensor([[False, True, True]]), torch.tensor([4]), 3)
    expected = [2 / 3, 2 / 4, (1 / math.log2(3) + 0.5) / (1 + 1 / math.log2(3) + 0.5)]
    np.testing.assert_allclose([float(scores[name]) for name in ("precision", "recall", "ndcg")], expected)
