"""The default learner's random numbers and draws, against their distributions."""

import numpy as np
import pytest
import torch
from scipy import stats

from kmtorch.kolmogorov.learning.hyperpriors import PriorSampler
from kmtorch.solvers.gaussian import normals

SINGLE, DOUBLE = torch.zeros(()), torch.zeros((), dtype=torch.float64)


@pytest.mark.parametrize("seed", [0, 1, 2**32 - 1])
def test_normals_from_a_counter(seed):
    first, second = normals(seed, [(50_001,), (3, 16_667)], SINGLE)
    other_seed = normals(seed ^ 1, [(50_001,)], SINGLE)[0]
    assert stats.kstest(first, "norm").pvalue > 0.001
    correlations = np.corrcoef([first, first.roll(1), first.roll(2), second.flatten(), other_seed])
    np.testing.assert_allclose(correlations, np.eye(5), atol=0.02)
    assert torch.equal(normals(seed, [(7,)], DOUBLE)[0], first[:7].double())


def test_the_prior_has_the_moments_of_its_posterior():
    features, rows = normals(0, [(12, 3), (12, 2)], DOUBLE)
    sampler = PriorSampler(features, 2)
    precision, ridge = torch.tensor([[2.0, 1.0], [1.0, 3.0]]).double(), DOUBLE + 4
    noise = normals(1, [(2000, *shape) for shape in sampler.noise_shapes], DOUBLE)

    # The weights are matrix normal.
    priors = [sampler.draw(rows, precision, ridge, *pair) for pair in zip(*noise, strict=True)]
    means = torch.stack([prior.pulls @ prior.precision.inverse() for prior in priors])
    hat = features @ (features.T @ features + ridge * torch.eye(3)).inverse() @ features.T
    torch.testing.assert_close(means.mean(0), hat @ rows, atol=0.04, rtol=0)
    torch.testing.assert_close(
        means.flatten(1).T.cov(), torch.kron(hat, precision.inverse().contiguous()), atol=0.02, rtol=0
    )

    # With the weights at their mean, the precision is Wishart with 12 + 3 + 2 degrees of freedom.
    drawn = torch.stack([sampler.draw(rows, precision, ridge, 0 * noise[0][0], each).precision for each in noise[1]])
    wishart = stats.wishart(17, (rows.T @ (rows - hat @ rows) + 0.4 * torch.eye(2)).inverse())
    np.testing.assert_allclose(drawn.mean(0), wishart.mean(), atol=0.03 * wishart.mean().max())
    np.testing.assert_allclose(drawn.var(0), wishart.var(), rtol=0.15)
