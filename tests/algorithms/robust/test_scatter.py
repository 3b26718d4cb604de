from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import saea_torch as st
from support.plates import OPTIMUM, PROBLEM, Counted, plate, solve, true_yield

SCATTER = {"a": 0.1, "b": 0.1}


@pytest.fixture(scope="module")
def result():
    return solve(scatter=SCATTER, min_yield=0.95, max_evals=70)


def test_the_yield_is_joint_true_and_no_higher_than_needed(result):
    assert result.success and 0.95 <= true_yield(result.params, 0.1) < 0.96
    assert result.yield_ == pytest.approx(true_yield(result.params, 0.1), abs=0.003)
    assert result.yield_losses.keys() == {("lift >= 0", "heavy"), ("grip >= 0", "light")}
    assert result.fun == plate(result.params)["cost"] and "miss lift >= 0" in str(result)


def test_the_summary_names_each_limit_that_costs_yield_once():
    same = {f"case {k}": {"load": 3 + 1e-6 * k} for k in range(5)}
    fun = lambda p: {
        "cost": p["a"] + p["b"],
        "lift": p["a"] - p["load"],
        "grip": p["b"] - p["load"],
    }
    outputs = {"cost": "minimize", "lift": st.Limit(min=0), "grip": st.Limit(min=0)}
    box, stated = {"a": (0, 9), "b": (0, 9)}, {"cases": same, "scatter": SCATTER}
    found = st.minimize(fun, box, named=True, outputs=outputs, **stated, max_evals=70, seed=0)
    assert len(found.yield_losses) == 10
    assert str(found).count("miss lift") == str(found).count("miss grip") == 1


def test_without_a_least_yield_it_is_only_reported():
    found = solve(scatter=SCATTER, max_evals=70)
    assert found.success and found.fun == pytest.approx(OPTIMUM, rel=5e-3)
    assert found.yield_ == pytest.approx(true_yield(found.params, 0.1), abs=0.01)


def test_a_yield_that_is_out_of_reach_gives_the_best_one_and_no_success():
    outputs = {"cost": "minimize", "lift": st.Limit(min=0, max=0.6)}
    found = solve(cases=None, outputs=outputs, scatter=SCATTER, min_yield=0.99)
    assert not found.success and "99%" in found.message
    assert found.yield_ == pytest.approx(2 * stats.norm.cdf(0.3 / 0.05**0.5) - 1, abs=0.01)


def test_an_uncertain_input_is_at_its_median_in_the_nominal_design():
    load, outputs = stats.lognorm(0.2, scale=3), {"cost": "minimize", "lift": st.Limit(min=0)}
    options = {"cases": None, "outputs": outputs, "scatter": {"load": load}, "min_yield": 0.99}
    found = solve(**options, max_evals=40, checkpoint="run.db")
    assert found.success and 0.99 <= load.cdf(2 * found.fun) < 0.993
    assert found.outputs["lift"] == pytest.approx(2 * found.fun - 3)
    assert st.load("run.db").yield_ == found.yield_


def test_steps_bounds_and_fixed_values_scatter_too():
    def product(p):
        return {"cost": p["n"] + p["x"].sum(), "lift": p["n"] * p["k"] + 5 * p["x"].sum()}

    found = solve(
        product,
        bounds={"n": st.Integer(1, 30), "k": (2, 2), "x": st.Real(0, 1, size=2)},
        outputs={"cost": "minimize", "lift": st.Limit(min=30)},
        cases=None,
        scatter={"n": "5%", "k": 0.1, "x": [0.05, 0.02]},
        min_yield=0.9,
        max_evals=80,
    )
    p, z = found.params, np.random.default_rng(1).standard_normal((4, 200_000))
    lift = p["n"] * (1 + z[0] / 20) * (2 + z[1] / 10) + 5 * (p["x"].sum() + z[2] / 20 + z[3] / 50)
    assert found.success and (p["n"], p["k"]) == (12, 2) and found.fun < 13.8
    assert found.yield_ == pytest.approx((lift >= 30).mean(), abs=0.005)


def test_a_case_that_alone_is_sensitive_is_found():
    def leaky(p):
        found = plate(p)
        return found | {"lift": found["lift"] - 2 * p["leak"] * (p["load"] == 3)}

    found = solve(leaky, scatter={"leak": stats.norm()}, min_yield=0.95, max_evals=90)
    true = stats.norm.cdf((found.params["a"] + 2 * found.params["b"] - 3) / 2)
    assert found.success and true > 0.945 and found.yield_ == pytest.approx(true, abs=0.01)


@pytest.mark.parametrize("beyond", [None, {"cost": 0, "lift": -5, "grip": 0}])
def test_a_cliff_or_a_failure_among_the_samples_is_no_wrong_success(beyond):
    found = solve(
        lambda p: beyond if p["wind"] > 1.5 else plate(p),
        cases=None,
        scatter={"wind": stats.norm(), "a": 0.1},
        min_yield=0.99,
        max_evals=80,
    )
    assert not found.success  # 7% fail, whatever the design


def test_the_answer_keeps_its_distance_from_where_simulations_fail():
    found = solve(
        lambda p: None if p["b"] < 2 else plate(p), scatter=SCATTER, min_yield=0.95, max_evals=120
    )
    assert (
        found.success and stats.norm.cdf((found.params["b"] - 2) / 0.1) > 0.95 and found.fun < 3.6
    )


def test_samples_from_before_an_edit_are_set_aside():
    def simulate(p):
        return plate(p)

    options = {"cases": None, "scatter": {"load": stats.norm(3, 0.1)}, "checkpoint": "run.db"}
    solve(simulate, **options, max_evals=20)

    def simulate(p):
        return plate(p) | {"lift": -1}

    with pytest.warns(UserWarning, match="has changed"):
        history = solve(simulate, **options, max_evals=21).history
    assert "sample" in history.source and set(history.to_dataframe()["standing"][:20]) == {"stale"}


def test_too_few_simulations_give_no_yield():
    found = solve(scatter=SCATTER, min_yield=0.9, max_evals=6)
    assert not found.success and np.isnan(found.yield_)


def test_workers():
    with ThreadPoolExecutor(3) as pool:
        options = {"executor": pool, "workers": 3, "synchronous": True}
        found = solve(scatter=SCATTER, min_yield=0.95, max_evals=80, **options)
    assert found.success and 0.945 < true_yield(found.params, 0.1) < 0.97


def test_verifying_counts_real_samples_and_can_be_resumed(result):
    calls = Counted()
    st.verify_yield(result, calls, samples=40, checkpoint="check.db")
    check = st.verify_yield(result, calls, samples=100, checkpoint="check.db")
    assert len(calls) == 300 and np.std([p["a"] for p in calls]) == pytest.approx(0.1, rel=0.2)
    misses = np.reshape([[plate(p)["lift"] < 0, plate(p)["grip"] < 0] for p in calls], (100, 3, 2))
    passed = int((~misses.any((1, 2))).sum())
    assert check.value == passed / 100 < 1
    assert check.interval == pytest.approx(tuple(stats.binomtest(passed, 100).proportion_ci()))
    counts = {
        ("lift >= 0", "heavy"): misses[:, 2, 0].sum(),
        ("grip >= 0", "light"): misses[:, 0, 1].sum(),
    }
    assert check.failures == {key: count for key, count in counts.items() if count}
    with pytest.raises(st.RunFileError, match="another run"):
        st.verify_yield(result, calls, seed=1, checkpoint="check.db")


def test_a_sample_that_fails_to_simulate_counts_against_the_yield(result):
    calls = Counted(lambda p: None if p["a"] > result.params["a"] else plate(p))
    check = st.verify_yield(result, calls, samples=60)
    assert 0.3 < check.value < 0.65 and check.failures["the simulation fails", "usual"] > 20


def test_a_simulator_that_goes_down_lowers_no_yield():
    found = solve(scatter={"a": 0.1, "wind": stats.norm()}, max_evals=20)
    calls = Counted(lambda p: plate(p) if len(calls) < 30 else 1 / 0)
    options = {"samples": 20, "on_error": "skip", "checkpoint": "check.db"}
    with pytest.warns(UserWarning), pytest.raises(RuntimeError, match="unfinished"):
        st.verify_yield(found, calls, **options)
    assert st.verify_yield(found, Counted(), **options) == st.verify_yield(found, plate, 20)


def test_an_array_function_needs_no_names():
    def ring(x):
        return x.sum(), [1 - x[0] * x[1]]

    options = {"n_constraints": 1, "scatter": {"x0": "5%"}, "min_yield": 0.9, "max_evals": 40}
    found = st.minimize(ring, [(0.2, 3)] * 2, seed=0, **options)
    assert found.success and 0.9 < stats.norm.cdf((1 - 1 / found.x.prod()) * 20) < 0.915
    assert st.verify_yield(found, ring, 50).samples == 50


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cases": {"hot": {"t": 1}, "cold": {"u": 1}}}, "lacks"),
        ({"cases": {"hot": {"t": 1}, "warm": {"t": 1.0}}}, "same settings"),
        ({"cases": {"hot": {"a": 1}}}, "both a setting"),
        ({"cases": {"t": 5}}, "list of values"),
        ({"cases": {"t": range(30), "u": range(30)}}, "900 cases"),
        ({"named": False}, "named=True"),
        ({"max_evals": 2}, "all 3 cases"),
        ({"min_yield": 0.9}, "needs scatter"),
        ({"scatter": SCATTER, "min_yield": 99}, "a share"),
        ({"scatter": {"aa": "2%"}}, "Did you mean 'a'"),
        ({"scatter": {"a": "2"}}, "percentage"),
        ({"scatter": {"a": -1}}, "percentage"),
        ({"scatter": {"a": stats.norm()}}, "is a variable"),
        ({"scatter": {"load": stats.norm()}}, "an uncertain input"),
        ({"scatter": {"n": stats.poisson(3)}}, "continuous"),
        ({"scatter": {"n": stats.norm(0, -1)}}, "valid parameters"),
        ({"scatter": SCATTER, "method": "gsga"}, "default method"),
        ({"scatter": SCATTER, "target": 3}, "target"),
        ({"scatter": SCATTER, "outputs": {"cost": "minimize"}}, "needs a limit"),
        ({"noisy": True}, "noisy"),
        ({"coarse": plate, "coarse_cost": 0.1}, "coarse"),
        ({"outputs": {"cost": "minimize", "lift": "maximize"}}, "several objectives"),
        ({"outputs": {"cost": st.Fit([1.0])}}, "a fit"),
        ({"outputs": PROBLEM["outputs"] | {"lift": st.Limit(equals=1)}}, "equality"),
    ],
)
def test_what_does_not_fit_is_refused_before_an_evaluation(options, words):
    kind = TypeError if words == "list of values" else ValueError
    with pytest.raises(kind, match=words):
        solve(calls := Counted(), **options)
    assert not calls


def test_the_models_and_the_monte_carlo_run_on_the_device(device):
    found = solve(scatter=SCATTER, min_yield=0.95, max_evals=30, device=device)
    assert found.device == str(device)
    assert found.yield_ == pytest.approx(true_yield(found.params, 0.1), abs=0.01)
