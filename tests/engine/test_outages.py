import contextlib
import warnings

import matplotlib
import numpy as np

import saea_torch as st

matplotlib.use("Agg")


def test_an_outage_does_not_burn_the_budget_in_silence():
    calls = []

    def solver(x):
        calls.append(x)
        if len(calls) > 30:
            raise RuntimeError("licence server down")
        return np.sum((x - 0.3) ** 2)

    with warnings.catch_warnings(record=True) as caught, contextlib.suppress(RuntimeError):
        warnings.simplefilter("always")
        st.minimize(solver, [(0, 1)] * 15, max_evals=300, on_error="skip", seed=0)
    assert len(calls) < 150 or any("licence" in str(w.message) for w in caught)


def test_a_corrected_call_recovers_from_a_run_in_which_all_raised(tmp_path):
    options = dict(max_evals=30, on_error="skip", checkpoint=tmp_path / "run.db", seed=0)
    bounds = {"a": (0, 1), "b": (0, 1)}
    with warnings.catch_warnings(), contextlib.suppress(IndexError, RuntimeError):
        warnings.simplefilter("ignore")
        st.minimize(lambda p: p["a"], bounds, **options)  # forgot named=True
    assert st.minimize(lambda p: p["a"], bounds, named=True, **options).success


def test_a_failure_says_which_output_is_missing():
    g = [1 / 3] * 6 + [np.nan]
    result = st.minimize(lambda x: (1 / 3, g), [(0, 1)] * 2, n_constraints=7, max_evals=3, seed=0)
    assert "g6" in result.history.error[0] or "nan" in result.history.error[0].lower()
