import numpy as np
import pytest

import saea_torch as st
from support.methods import BOX, bowl, every_method, run

nan, inf = np.nan, np.inf


@pytest.mark.parametrize(
    ("returned", "y", "g", "status", "maxcv"),
    [
        ((nan, [2.5, -1]), nan, [2.5, -1], "failed", nan),
        ((None, [2.5, -1]), nan, [2.5, -1], "failed", nan),
        ((3, [nan, -1]), 3, [nan, -1], "failed", nan),
        ((3, None), 3, [nan, nan], "failed", nan),
        ((nan, []), nan, [nan, nan], "failed", nan),
        ((3, [-inf, -1]), 3, [-inf, -1], "ok", 0),
        ((3, [inf, -1]), 3, [inf, -1], "ok", inf),
    ],
)
def test_each_output_stands_alone(returned, y, g, status, maxcv, tmp_path):
    st.minimize(lambda x: returned, BOX, n_constraints=2, max_evals=12, checkpoint=tmp_path / "r")
    result = st.load(tmp_path / "r")
    np.testing.assert_equal((result.history.y[-1], result.history.g[-1].tolist()), (y, g))
    np.testing.assert_equal((result.history.status[-1], result.maxcv), (status, maxcv))


def test_one_of_several_objectives_is_missing():
    result = st.minimize(
        lambda x: (bowl(x), None if x[0] > 2 else bowl(-x)), BOX, n_objectives=2, max_evals=60
    )
    assert result.history.y[:, 0].tolist() == list(map(bowl, result.history.x))
    assert np.isfinite(result.fun).all()


def test_constraints_lead_to_where_the_objective_has_values():
    def simulate(x):
        outside = np.sum((x - 2) ** 2) - 1  # a ball of one part in 25 million of the box
        return (nan if outside > 0 else x.sum()), [outside]

    result = st.minimize(simulate, [(-5, 5)] * 8, n_constraints=1, max_evals=200, seed=0)
    assert result.fun < 16 - 0.8 * 8**0.5


@every_method
def test_every_method_takes_equalities_and_infinite_constraints(method):
    def simulate(x):
        return bowl(x), [inf if x[1] < -3 else -inf, x[0] - 2]

    result = run(method, simulate, n_constraints=2, n_equalities=1, equality_tolerance=1.5)
    assert result.success
    assert (abs(result.x[..., 0] - 2) <= 1.5).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_simulated_equality(seed):
    result = st.minimize(
        lambda x: (x.sum(), [x @ x - 1]),
        [(-2, 3)] * 5,
        n_constraints=1,
        n_equalities=1,
        max_evals=120,
        seed=seed,
    )
    assert result.success
    assert result.fun == pytest.approx(-(5**0.5), abs=1e-2)


@pytest.mark.parametrize("workers", [None, 2])
def test_a_wrong_count_is_shown_and_that_evaluation_serves_the_corrected_call(workers, tmp_path):
    def residuals(x):
        return np.arange(7.0) * x[0]

    options = {"checkpoint": tmp_path / "run.db", "max_evals": 4}
    with pytest.raises(ValueError, match=r"5 numbers.*\(7,\)") as caught:
        st.minimize(residuals, BOX, n_residuals=5, workers=workers, **options)
    paid = caught.value.result.history.x
    calls = []
    resumed = st.minimize(lambda x: calls.append(x) or residuals(x), BOX, n_residuals=7, **options)
    restarted = st.minimize(residuals, BOX, n_residuals=7, x0=caught.value.result, max_evals=1)
    assert len(calls) == 4 - len(paid) < 4
    for history in (resumed.history, restarted.history):
        np.testing.assert_array_equal(history.residuals[: len(paid)], list(map(residuals, paid)))
