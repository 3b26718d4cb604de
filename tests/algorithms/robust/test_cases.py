import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import saea_torch as st
from support.plates import CASES, OPTIMUM, PROBLEM, Counted, plate, solve


def calls_at(calls, result):
    return [p for p in calls if all(p[name] == v for name, v in result.params.items())]


def test_limits_hold_in_every_case_and_name_the_one_that_binds():
    result = solve(calls := Counted())
    assert result.success and result.fun == pytest.approx(OPTIMUM, rel=2e-3)
    assert len(calls) == result.nfev == len(result.history) == 50
    assert all(p.keys() == {"a", "b", "load"} for p in calls)
    assert sorted(p["load"] for p in calls_at(calls, result)) == [2, 3, 4]
    assert result.cases == {name: plate(result.params | case) for name, case in CASES.items()}
    assert [(m.limit, m.case, m.binds) for m in result.limits] == [
        ("lift >= 0", "heavy", True),
        ("grip >= 0", "light", True),
    ]
    assert result.outputs["lift"] == result.cases["heavy"]["lift"]
    assert result.history.x.shape == (50, 2) and result.yield_ is None
    assert result.history.inputs["load"].tolist() == [p["load"] for p in calls]
    assert result.history.to_dataframe()["case"].tolist() == result.history.case.tolist()
    assert pickle.loads(pickle.dumps(result)).cases == result.cases


def test_the_objective_is_its_worst_over_the_cases():
    def hills(p):
        return {"height": -((p["a"] - p["top"]) ** 2) - (p["b"] - 1) ** 2}

    result = solve(hills, outputs={"height": "maximize"}, cases={"top": [1, 2, 4]})
    assert result.fun == pytest.approx(-2.25, abs=0.01)
    assert result.fun == min(case["height"] for case in result.cases.values())


def test_most_designs_are_simulated_in_few_cases():
    cases = {"load": [3, 2, 4, 2.5, 3.5], "paint": ["red", "green", "blue", "grey"]}
    result = solve(cases=cases, max_evals=120)
    assert result.success and result.fun == pytest.approx(OPTIMUM, rel=2e-3)
    assert len(result.cases) == 20 and "load=2, paint=green" in result.cases
    assert len(np.unique(result.history.x, axis=0)) > 40  # in every case, it could try only 6


def test_a_case_that_always_fails_is_never_passed():
    result = solve(lambda p: None if p["load"] == 4 else plate(p), max_evals=30)
    assert not result.success and np.isnan(result.fun) and "'heavy'" in result.message


def test_the_search_leaves_a_region_where_one_case_fails():
    result = solve(lambda p: None if p["load"] == 4 and p["b"] < 2 else plate(p), max_evals=90)
    assert result.success and result.params["b"] >= 2 and result.fun < 3.2  # the optimum is 3


def test_limits_that_clash_between_cases_are_no_success():
    outputs = PROBLEM["outputs"] | {"lift": st.Limit(min=0, max=1)}
    result = solve(outputs=outputs, max_evals=30)
    assert not result.success and "is missed by" in result.message and len(result.cases) == 3


def test_a_paper_simulates_every_case():
    result = solve(calls := Counted(), method="de", max_evals=90)
    assert [p["load"] for p in calls].count(2) == 30 and len(calls_at(calls, result)) == 3
    passing = [p for p in calls if min(p["a"] + 2 * p["b"], 2 * p["a"] + p["b"]) >= 4]
    assert result.fun == min(p["a"] + p["b"] for p in passing)


def test_a_case_that_is_added_costs_only_its_own_simulations():
    kinds = {name: case | {"kind": name} for name, case in CASES.items()}
    first = solve(cases=kinds, checkpoint="run.db", max_evals=40)
    more = {"mild": {"load": 3.5, "kind": "mild"}} | kinds
    second = solve(calls := Counted(), cases=more, checkpoint="run.db", max_evals=41)
    assert calls == [first.params | more["mild"]] and second.success and second.fun == first.fun

    # A case that was left out for a while still has its simulations.
    solve(calls, cases={"light": kinds["light"]}, checkpoint="run.db", max_evals=41)
    assert solve(calls, cases=more, checkpoint="run.db", max_evals=41).cases == second.cases
    assert len(calls) == 1

    changed = more | {"heavy": {"load": 5, "kind": "heavy"}}
    assert not solve(cases=changed, checkpoint="run.db", max_evals=41).success
    result = solve(cases=changed, checkpoint="run.db", max_evals=80)
    assert result.success and result.fun == pytest.approx(3, rel=5e-3)


def test_an_edit_that_changes_only_one_case_is_noticed():
    def simulate(p):
        return plate(p)

    solve(simulate, checkpoint="run.db", max_evals=30)

    def simulate(p):
        return plate(p) | {"lift": plate(p)["lift"] - (p["load"] == 4)}

    with pytest.warns(UserWarning, match="has changed"):
        result = solve(simulate, checkpoint="run.db", max_evals=75)
    assert result.success and result.fun == pytest.approx(3, rel=5e-3)


@pytest.mark.parametrize("method", ["auto", "gsga"])
def test_a_resumed_run_is_the_same_run(method):
    whole, calls = solve(method=method, max_evals=36), Counted()
    for stop in (5, 22):
        solve(
            calls,
            method=method,
            max_evals=36,
            checkpoint="run.db",
            callback=lambda _, stop=stop: len(calls) == stop,
        )
    resumed = solve(calls, method=method, max_evals=36, checkpoint="run.db")
    assert len(calls) == 36 and (resumed.history.x == whole.history.x).all()
    assert st.load("run.db").cases == whole.cases


def test_ask_and_tell_in_batches_and_out_of_order():
    optimizer = st.Optimizer(**PROBLEM, cases=CASES, max_evals=72, seed=0)
    while points := optimizer.ask(4)[::-1]:
        optimizer = pickle.loads(pickle.dumps(optimizer))
        optimizer.tell(points, [plate(p) for p in points])
    result = optimizer.result()
    assert result.success and result.fun == pytest.approx(OPTIMUM, rel=0.01)


def test_x0_formulas_of_settings_and_cheap_constraints():
    result = solve(
        calls := Counted(lambda p: {"cost": p["a"] + p["b"], "up": p["a"] + 2 * p["b"]}),
        formulas={"lift": "up - load", "grip": "2 * a + b - 6 + load"},
        constraints=LinearConstraint([[1, -1]], 1),
        x0={"a": 3, "b": 2},
    )
    assert calls[0] == {"a": 3, "b": 2, "load": 2} and all(
        p["a"] - p["b"] > 1 - 1e-9 for p in calls
    )
    assert result.success and result.fun == pytest.approx(3, rel=2e-3)


def test_a_label_that_is_best_only_in_the_first_case_is_given_up():
    def painted(p):
        loss = 3 if p["paint"] == "cheap" and p["load"] == 4 else 0
        found = plate(p)
        return found | {
            "cost": found["cost"] + (p["paint"] == "dear") / 4,
            "lift": found["lift"] - loss,
        }

    bounds = {"a": st.Real(0, 5, step=0.5), "b": (0, 5), "paint": st.Choice(["cheap", "dear"])}
    result = solve(painted, bounds=bounds, max_evals=90)
    assert result.success and result.params["paint"] == "dear"
    assert result.fun == pytest.approx(1.5 + 1.25 + 0.25, rel=5e-3)


def test_with_only_limits_the_first_design_that_passes_in_all_ends_the_run():
    result = solve(outputs={"lift": st.Limit(min=9), "grip": st.Limit(min=9)})
    assert result.success and result.nfev < 40
    assert all(min(case["lift"], case["grip"]) >= 9 for case in result.cases.values())
