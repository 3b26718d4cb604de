import numpy as np
import pytest

import saea_torch as st


def test_x0_with_a_row_for_each_run_is_refused():
    truth = np.random.default_rng(0).uniform(-1, 1, (20, 3))
    options = {"runs": 20, "max_evals": 20, "n_residuals": 3, "x0": truth + 0.05}
    with pytest.raises(ValueError, match="Give each its own in per_run"):
        st.minimize_many(lambda x, run: x - truth[run], [(-2, 2)] * 3, **options)


def test_a_batch_checkpoint_does_not_credit_another_method(tmp_path):
    options = dict(runs=2, max_evals=60, seed=0, checkpoint=tmp_path / "runs")
    problem = st.problems.get("ellipsoid", 3, shift=1)
    st.minimize_many(problem, None, "gsga", **options)
    with pytest.warns(UserWarning, match="begun by gsga, and goes on with espso"):
        st.minimize_many(problem, None, "espso", **options)


@pytest.mark.filterwarnings("ignore")
def test_spelling_out_a_default_keeps_the_batch():
    together = []

    def fun(x, run):
        together.append(len(set(run)))
        return np.square(x).sum(1)

    st.minimize_many(fun, [(-1, 1)] * 2, runs=2, max_evals=10, seed=0, noisy=False)
    assert max(together) == 2


def bowls(x, run):
    return (x**2).sum(1)


@pytest.mark.parametrize(("method", "evals"), [("gsga", 40), ("espso", 20)])
def test_many_runs_with_a_budget_below_the_population(method, evals):
    results = st.minimize_many(bowls, [(-1, 1)] * 2, method, runs=2, max_evals=evals)
    assert [result.nfev for result in results] == [evals] * 2


def test_many_runs_keep_a_seed_of_64_bits_as_minimize_does():
    options = {"runs": 2, "max_evals": 50, "seed": 2**63 + 5, "checkpoint": "runs.db"}
    results = st.minimize_many(bowls, [(-1, 1)], **options)
    assert results[0].seed == 2**63 + 5


def test_a_checkpoint_is_never_paid_for_twice_or_read_under_other_names():
    options = {"method": "espso", "runs": 2, "max_evals": 20, "checkpoint": "many.db"}
    st.minimize_many(bowls, {"a": (0, 1), "b": (0, 1)}, **options)
    with pytest.raises(st.RunFileError, match="other names"):
        st.minimize_many(bowls, {"b": (0, 1), "a": (0, 1)}, **options)


def test_the_numbers_of_a_wrong_shape_are_kept():
    with pytest.raises(ValueError) as caught:
        st.minimize_many(lambda x, run: x, [(0, 1)] * 2, "espso", runs=3, max_evals=40)
    history = caught.value.result[2].history
    np.testing.assert_array_equal(list(history.misfits.values()), history.x)


def test_a_billion_runs_are_refused():
    with pytest.raises(ValueError, match="limit"):
        st.minimize_many(bowls, [(0, 1)], runs=10**9)
