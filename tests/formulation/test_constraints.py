from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import saea_torch as st
from support.methods import BOX, bowl, distinct, every_method, first_values, optimizer, run


def fenced(x):
    """The minimum is 0.64, at x0 = 0.5."""
    return bowl(x), [1e-6 * (x[0] - 0.5), 1e6 * (x[1] - 4)]


@every_method
def test_the_result_is_the_best_feasible_point(method):
    result = run(method, fenced, n_constraints=2, max_evals=100)
    feasible = (result.history.g <= 0).all(1)
    assert (result.success, result.maxcv) == (True, 0)
    assert (np.atleast_2d(result.x)[:, 0] <= 0.5).all()
    assert np.min(result.fun) == first_values(result)[feasible].min()
    assert np.min(result.fun) < first_values(result)[feasible][:3].min()


@pytest.mark.parametrize(
    ("name", "evals"), [("g06", 50), ("g07", 150), ("g10", 150), ("pressure-vessel", 300)]
)
def test_auto_reaches_the_known_optimum(name, evals):
    problem = st.problems.get(name)
    target = problem.optimum + 1e-3 * abs(problem.optimum)
    seeds = range(5 if name == "pressure-vessel" else 1)
    runs = [st.minimize(problem, max_evals=evals, seed=seed, target=target) for seed in seeds]
    assert all(run.maxcv == 0 for run in runs)
    assert problem.optimum - 1e-6 <= np.median([run.fun for run in runs]) <= target


def test_the_units_of_the_constraints_do_not_matter():
    assert run("triad", fenced, n_constraints=2).fun == pytest.approx(0.64, abs=1e-4)


@pytest.mark.parametrize("method", ["triad", "gsga", "gs-moma"])
def test_with_no_feasible_point_it_is_the_least_violating(method):
    result = run(method, lambda x: (x[1], [1 + (x[0] - 2) ** 2]), n_constraints=1)
    assert not result.success
    assert "No point is feasible" in result.message
    assert 1 <= result.maxcv == result.history.g.min() < 1.1


def test_forms_of_constrained_values(tmp_path):
    expected = run("ga", fenced, n_constraints=2).history

    def batch(x):
        return tuple(map(np.array, zip(*map(fenced, x), strict=True)))

    asker = optimizer("ga", n_constraints=2, checkpoint=tmp_path / "run.db")
    while not asker.done:
        asker.tell(x := asker.ask(), [fenced(point) for point in x])
    for result in (
        run("ga", batch, n_constraints=2, vectorized=True),
        st.load(tmp_path / "run.db"),
    ):
        np.testing.assert_array_equal(result.history.g, expected.g)
    assert run("ga", fenced, n_constraints=2, x0=expected, max_evals=1).history.g.shape == (61, 2)
    assert {"g0", "g1"} < set(expected.to_dataframe())
    with pytest.raises(ValueError, match="n_constraints"):
        run("ga", fenced, n_constraints=3)


@pytest.mark.parametrize(
    "failure", [None, np.nan, (np.nan, [0, 0]), (1.0, [np.nan, 0]), (None, None)]
)
def test_failures_with_constraints(failure):
    result = run("triad", lambda x: failure if x[2] < -1 else fenced(x), n_constraints=2)
    assert "failed" in result.history.status
    assert result.fun < 1


CHEAP = [
    LinearConstraint([[1, 1, 1]], 3, 3),
    NonlinearConstraint(lambda x: x @ x, 0, 9),
    {"type": "ineq", "fun": lambda x, top: top - x[0], "args": (0.5,)},
]


@every_method
def test_the_objective_never_sees_a_violation_of_a_cheap_constraint(method):
    result = run(method, constraints=CHEAP, max_evals=30)
    x = result.history.x
    np.testing.assert_allclose(x.sum(1), 3, atol=1e-9)
    assert all(point @ point <= 9 and point[0] <= 0.5 + 1e-13 for point in x)  # as documented
    assert result.nfev == 30
    assert distinct(x)


def test_auto_converges_on_the_edge_of_a_cheap_constraint():
    assert run("triad", constraints=CHEAP).fun == pytest.approx(0.645, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": LinearConstraint([1, 1, 1], 16, np.inf)}, "no point"),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, -2, -1)}, "no point"),
        ({"constraints": LinearConstraint([2, 2, 2], 3, 3), "integrality": True}, "no point"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "2 columns for 3"),
        ({"constraints": lambda x: x}, "n_constraints"),
        ({"constraints": CHEAP, "x0": [0, 0, 0]}, "x0 violates"),
        ({"integrality": [True, False]}, "each of the 3"),
        ({"integrality": True, "x0": [0.5, 0, 0]}, "integer x0"),
        ({"integrality": ["x11"]}, "Did you mean 'x1'"),
        ({"integrality": True, "bounds": [(0.2, 0.8)]}, "no whole number"),
        ({"log_scale": True}, "above 0"),
        ({"maximize": "yes"}, "True or False"),
    ],
)
def test_bad_statements_are_refused_before_any_evaluation(options, message):
    kind = TypeError if message == "n_constraints" else ValueError
    with pytest.raises(kind, match=message):
        run("triad", pytest.fail, **options)


@every_method
def test_integers_are_whole_and_never_repeat(method):
    x = run(method, integrality=[1, 1, 0], max_evals=50).history.x
    assert (x[:, :2] % 1 == 0).all()
    assert len(x) == 50
    assert distinct(x)


@every_method
def test_a_small_space_is_exhausted(method):
    result = run(method, bounds=[(0, 2.5), (-1, 1), (0, 2)], integrality=True)
    assert (result.nfev, result.success) == (27, True)
    assert "no new point" in result.message
    assert distinct(result.history.x)


def test_a_small_space_where_everything_fails():
    result = run("triad", lambda x: None, [(0, 2)] * 2, integrality=True)
    assert (result.nfev, result.success) == (9, False)


def test_auto_does_not_stall_on_integers():
    centre = np.array([3, -17, 40, 0, 0.25, -0.75])
    bounds = [(-50, 50)] * 3 + [(0, 1)] + [(-1, 1)] * 2
    result = run(
        "triad",
        lambda x: np.abs(x - centre).sum(),
        bounds,
        integrality=np.arange(6) < 4,
        max_evals=300,
    )
    np.testing.assert_array_equal(result.x[:4], centre[:4])


def test_integers_that_must_add_up():
    result = run("triad", constraints=LinearConstraint([3, 5, 7], 8, 8), integrality=True)
    assert (result.history.x @ [3, 5, 7] == 8).all()
    assert result.x.tolist() == [1, 1, 0]


def test_log_scale_and_maximising(tmp_path):
    def fun(x):
        return -((np.log10(x[0]) + 6) ** 2) - np.log(x[1] / 30) ** 2

    bounds, path = {"rate": (1e-9, 1), "steps": (1, 10**6)}, tmp_path / "run.db"
    options = {"log_scale": True, "integrality": ["steps"], "maximize": True, "checkpoint": path}
    result = run("triad", fun, bounds, target=-1e-6, **options)
    np.testing.assert_allclose(result.x, [1e-6, 30], rtol=0.01)
    assert "target" in result.message
    assert st.load(path).fun == result.history.y.max() == result.fun
    with pytest.raises(st.RunFileError, match="log-scaled"):
        run("triad", fun, bounds, **options | {"log_scale": None})


def test_maximising_one_of_two_objectives():
    result = st.minimize(
        lambda x: [x[0], x[0]], BOX, "nsga2", n_objectives=2, maximize=[True, False], max_evals=9
    )
    assert len(result.fun) == 9


EVERYTHING = {"n_constraints": 2, "constraints": CHEAP[1], "integrality": [0, 0, 1]}


def test_all_together_with_workers_and_a_resume(tmp_path):
    with ThreadPoolExecutor(4) as executor:
        for budget in (40, 100):
            options = {"max_evals": budget, "executor": executor, "checkpoint": tmp_path / "run.db"}
            result = run("triad", fenced, **EVERYTHING, **options)
    assert (result.nfev, result.maxcv) == (100, 0)
    assert result.fun == pytest.approx(0.73, abs=0.01)


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    for count in range(3, 46, 3):
        options = {"checkpoint": tmp_path / "run.db", "max_evals": 45}
        result = run("triad", fenced, **EVERYTHING, **options, callback=stop_at(count))
    np.testing.assert_array_equal(
        result.history.x, run("triad", fenced, **EVERYTHING, max_evals=45).history.x
    )


def stop_at(count):
    return lambda intermediate_result: intermediate_result.nfev == count
