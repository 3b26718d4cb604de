"""An RBF whose constant takes the place of a centre."""

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.spatial.distance import cdist

from saea_torch.surrogates import RBF


@pytest.mark.parametrize("fit", [RBF.fit, RBF.fit_unfused])
def test_it_is_the_basic_solution_of_a_pivoted_qr(fit):
    """That is how MATLAB's `newrbe` solves n equations for n weights and a bias."""
    rng = np.random.default_rng(0)
    x, queries = rng.random((20, 30)), rng.random((5, 30))
    x[7] = x.mean(0)  # plainly the most redundant centre
    y = ((x - 0.3) ** 2).sum(1)

    def columns(points):
        return np.column_stack([np.exp(-0.25 * cdist(points, x) ** 2), np.ones(len(points))])

    kept = scipy.linalg.qr(columns(x), pivoting=True)[2][:-1]
    expected = columns(queries)[:, kept] @ np.linalg.solve(columns(x)[:, kept], y)
    model = RBF("gaussian", degree=0, epsilon=0.5, free_constant=True)
    fit(model, torch.tensor(x), torch.tensor(y))
    np.testing.assert_allclose(model(queries), expected, rtol=1e-8)
    np.testing.assert_allclose(model(x), y, rtol=1e-8)


def test_it_needs_a_constant_tail():
    with pytest.raises(ValueError, match="degree=0"):
        RBF("gaussian", free_constant=True)
