"""The details in which a paper is easy to misread, against the figures that it prints."""

import numpy as np
import torch

import saea_torch as st
from saea_torch._random import Random


def test_cpso_matches_its_paper():
    """Cai et al. 2019, Table 2, F9: 11.0, with a deviation of 1.7 over 25 runs.

    The usual constriction factor gives about 8, and a random number for each variable about 7.
    """
    problem = st.problems.get("ackley", 20)
    results = st.minimize_many(problem, method="cpso", runs=25, max_evals=2000, seed=0)
    assert abs(np.mean([result.fun for result in results]) - 11.0) < 1.7


def test_deso_matches_its_paper_in_100_variables():
    """Zhen et al. 2021, Table 2, E100: 12.3, with a deviation of 4.3.

    Networks whose weights sum to zero give about 60.
    """
    result = st.minimize(st.problems.get("ellipsoid", 100), method="deso", max_evals=1000, seed=0)
    assert result.fun < 12.3 + 3 * 4.3


def test_a_de_trial_comes_from_three_other_individuals_all_equally_likely():
    x = 0.25 + 0.1 * torch.eye(5, dtype=torch.float64).expand(2000, 5, 5)
    trials = st.operators.differential_trials(x, 0.5, 1.0, Random(0, x.device))
    shares = ((trials - 0.25) / 0.1).numpy().round(6)  # of each individual in a + (b - c) / 2
    assert (np.sort(shares) == [-0.5, 0, 0, 0.5, 1]).all()
    for share in (1, 0.5, -0.5):
        chances = (shares == share).mean(0)
        np.testing.assert_allclose(chances, (1 - np.eye(5)) / 4, atol=0.04)
