"""Each method, with its default settings, on a minimum away from the centre of the box."""

import numpy as np
import pytest

import saea_torch as st
from saea_torch.algorithms import DESO, GSGA, GSSOMA, BiSSAHA
from saea_torch.algorithms.registry import METHODS
from saea_torch.surrogates import Kriging

# The best of 400 random points is about 130, and of 2000 about 80.
CEILINGS = {
    "triad": 1e-8,
    "gsga": 1e-3,
    "ga": 60,
    "espso": 0.1,
    "pespso": 0.1,
    "spso": 0.1,
    "cpso": 15,
    "opus": 0.1,
    "deso": 1e-4,
    "de": 20,
    "bis-saha": 1e-3,
    "gs-soma": 1e-3,
    "ss-soma": 1e-3,
    "str-ga": 20,
}
FLOORS = {"mosaic": 0.97, "gs-moma": 0.95, "ss-moma": 0.95, "ss-moma-ii": 0.85, "nsga2": 0.5}


def best(method, evals=400, dim=10, name="ellipsoid"):
    return st.minimize(
        st.problems.get(name, dim, shift=1), None, method, max_evals=evals, seed=0
    ).fun


def test_every_method_is_covered():
    assert set(METHODS) <= {*CEILINGS, *FLOORS}


@pytest.mark.parametrize("method", CEILINGS)
def test_one_objective(method):
    assert best(method, 2000 if method in ("de", "cpso") else 400) < CEILINGS[method]


@pytest.mark.parametrize("method", FLOORS)
def test_several_objectives(method):
    problem = st.problems.get("mf1", 5)
    result = st.minimize(
        problem, method=method, max_evals=1000 if method == "nsga2" else 600, seed=0
    )
    assert st.metrics.hypervolume_ratio(result.fun, problem.front) > FLOORS[method]
    np.testing.assert_allclose(problem(result.x), result.fun)
    assert not ((result.history.y[:, None] < result.fun).all(-1)).any()


@pytest.mark.parametrize(("name", "ceiling"), [("rosenbrock", 80), ("ackley", 3), ("griewank", 1)])
def test_gsga_on_the_other_shifted_classics(name, ceiling):
    assert best("gsga", name=name) < ceiling  # random points reach about 900, 19 and 100


@pytest.mark.parametrize(
    "variant",
    [
        GSGA(local_search=False),
        GSGA(guided_crossover=False),
        GSGA(prescreening=False),
        DESO(strategy="screening"),
        DESO(strategy="local"),
        DESO(greedy=True),
        DESO(search="pso"),
        DESO(search="jade"),
        BiSSAHA(stages="first"),
        BiSSAHA(stages="second"),
        BiSSAHA(stages="swapped"),
        GSSOMA(population=10, surrogates=Kriging()),
    ],
    ids=str,
)
def test_variants(variant):
    assert best(variant, evals=140, dim=3) < 0.02  # random points reach about 2
