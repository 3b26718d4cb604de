"""The NumPy version of DESO that `saea-torch bench` times ours against."""

import numpy as np

import saea_torch as st
from saea_torch.cli.bench.numpy_deso import deso


def test_it_converges_as_ours_does():
    problem = st.problems.get("ackley", 3, shift=0)  # 240 random points reach about 11
    ours = [st.minimize(problem, method="deso", max_evals=240, seed=seed).fun for seed in range(3)]
    plain = [deso(problem, problem.bounds, 240, seed) for seed in range(3)]
    assert max(np.median(ours), np.median(plain)) < 4
