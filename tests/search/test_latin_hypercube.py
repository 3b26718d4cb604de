import numpy as np
import pytest
import torch
from scipy.stats import qmc

from saea_torch._random import Random
from saea_torch.operators.design import latin_hypercube


@pytest.mark.parametrize(("count", "dim"), [(0, 3), (1, 1), (7, 2), (100, 50), (3, 400)])
def test_the_points_are_scipys(count, dim):
    ours, theirs = Random([5, 1], torch.device("cpu")), np.random.default_rng([5, 1])
    for _ in range(2):
        expected = qmc.LatinHypercube(dim, rng=theirs).random(count)
        found = latin_hypercube(count, dim, ours)
        assert np.array_equal(found, expected)
        assert found.is_contiguous() == torch.as_tensor(expected).is_contiguous()
    assert ours.numpy.random() == theirs.random()
