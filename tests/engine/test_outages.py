import numpy as np
import pytest

import saea_torch as st


def test_an_outage_stops_the_run_and_names_its_cause():
    calls = []

    def solver(x):
        calls.append(x)
        if len(calls) > 30:
            raise RuntimeError("licence server down")
        return np.sum((x - 0.3) ** 2)

    with pytest.warns(UserWarning, match="licence server down"):
        result = st.minimize(solver, [(0, 1)] * 3, "de", max_evals=300, on_error="skip", seed=0)
    assert not result.success and "failures in a row" in result.message
    assert len(calls) == 30 + 10 + 3  # the failures that raise the suspicion, and then the probes


def test_a_corrected_call_does_not_pay_for_a_run_in_which_all_raised():
    options = {"max_evals": 30, "on_error": "skip", "checkpoint": "run.db", "seed": 0}
    bounds = {"a": (0, 1), "b": (0, 1)}
    with pytest.warns(UserWarning, match="IndexError"):
        assert st.minimize(lambda p: p["a"], bounds, "de", **options).nfev == 10  # forgot named
    result = st.minimize(lambda p: p["a"], bounds, "de", named=True, **options)
    assert result.success and list(result.history.status) == ["ok"] * 30


def test_the_words_of_an_error_do_not_decide_whether_it_comes_from_the_set_up():
    worded_alike = type("KeyErrorOfTheMesher", (Exception,), {"__module__": "builtins"})

    def solver(x):
        raise worded_alike

    with pytest.warns(UserWarning, match="KeyErrorOfTheMesher"):
        assert st.minimize(solver, [(0, 1)], "de", max_evals=20, on_error="skip").nfev == 20


def test_a_failure_says_which_output_is_missing():
    g = [1 / 3] * 6 + [np.nan]
    result = st.minimize(lambda x: (1 / 3, g), [(0, 1)] * 2, n_constraints=7, max_evals=3, seed=0)
    assert result.history.error[0].endswith("Missing: g6.")
