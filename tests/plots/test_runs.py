import pytest

import saea_torch as st


def test_convergence_does_not_pool_two_ablations():
    pytest.importorskip("matplotlib").use("Agg")
    problem = st.problems.get("ellipsoid", 3, shift=1)
    results = [
        st.minimize(problem, None, st.algorithms.GSGA(population=8, **off), max_evals=20, seed=0)
        for off in ({"prescreening": False}, {"local_search": False})
    ]
    assert len(st.plots.convergence(results).lines) == 2
