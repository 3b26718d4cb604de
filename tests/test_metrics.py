import numpy as np
import pytest

import saea_torch as st


def test_the_hypervolume_ratio_of_ten_objectives_in_any_units():
    """Halving each point's distance from the reference in one objective halves the volume."""
    true_front = np.abs(np.random.default_rng(0).normal(size=(100, 10)))
    true_front /= np.linalg.norm(true_front, axis=1, keepdims=True)
    front, reference = true_front.copy(), np.full(10, 1.1)
    front[:, 3] = (front[:, 3] + reference[3]) / 2
    units = np.geomspace(1e-6, 1e6, 10)
    for count, tolerance in (100, 0.01), (12, 1e-9):
        arguments = front[:count] * units, true_front[:count] * units, reference * units
        assert st.metrics.hypervolume_ratio(*arguments) == pytest.approx(0.5, rel=tolerance)
