"""What a user gets who sets no option and reads no warning."""

import numpy as np
import pytest

import saea_torch as st
from saea_torch.formulation.problem import ProblemOptions

pytestmark = pytest.mark.filterwarnings("ignore")


def tolerance(g):
    goal = ProblemOptions([(0, 1)], n_constraints=1, n_equalities=1).formulate().goal
    return goal.with_tolerances_for(np.column_stack([g, g])).tolerance[0]


@pytest.mark.parametrize("scale", [1e-5, 1, 1e8])
@pytest.mark.parametrize("count", [2, 30, 200])
def test_a_penalty_does_not_change_the_tolerance_of_an_equality(scale, count):
    g = scale * np.random.default_rng(0).normal(size=12)
    assert 5e-8 * scale < tolerance(g) < 2e-3 * scale
    assert tolerance(np.append(np.full(count, 1e15), g)) == tolerance(g)
    growing = -1e15 * np.linspace(1, 50, count)
    assert tolerance(np.append(growing, g)) <= max(1e-4, tolerance(g))
    assert tolerance(np.full(count, 1e15)) == 1e-4


def bar(seed):
    rng = np.random.default_rng(seed)
    return lambda p: {"mass": p["a"] + p["b"], "strength": 10 * p["a"] * p["b"] + rng.normal()}


BAR = {
    "bounds": {"a": (0, 2), "b": (0, 2)},
    "outputs": {"mass": "minimize", "strength": st.Limit(min=5)},
    "named": True,
    "max_evals": 80,
    "seed": 0,
}


def test_noise_that_no_one_declared_does_not_pass_a_weak_design():
    result = st.minimize(bar(0), checkpoint="r.db", **BAR)
    assert result.nfev == 80 and list(result.history.source).count("noise check") == 1
    assert result.success and 10 * result.x.prod() > 4.5
    assert st.load("r.db").fun_error == result.fun_error


def test_noise_does_not_flatter_the_answer_of_a_search_that_keeps_its_distance():
    rng = np.random.default_rng(0)

    def bowl(x):
        return np.sum((x - 1.3) ** 2)

    result = st.minimize(lambda x: bowl(x) + rng.normal(), [(-5, 5)] * 6, max_evals=120, seed=0)
    assert abs(result.fun - bowl(result.x)) < 3 * result.fun_error


def closing_in(fun, **options):
    """The sources of the next points, after a search that has closed in on one."""
    rng = np.random.default_rng(0)
    x = 0.4 + rng.uniform(-0.4, 0.4, (40, 3)) * np.geomspace(1, 1e-4, 40)[:, None]
    optimizer = st.Optimizer([(0, 1)] * 3, "de", max_evals=60, seed=0, **options)
    optimizer.tell(x, list(map(fun, x)))
    for _ in range(12):
        optimizer.tell(x := optimizer.ask(1), fun(x[0]))
    result = optimizer.result()
    return list(result.history.source).count("noise check"), "fun_error" in result


@pytest.mark.parametrize(
    "exact",
    [
        lambda x: np.sum((x - 0.4) ** 2),
        lambda x: np.abs(x - 0.4).sum(),
        lambda x: np.sum(x + np.sin(60 * x)),
        lambda x: np.floor(5 * x).sum(),
        lambda x: 1e15 if x[0] > 0.4 else -x.sum(),
        lambda x: float(np.float32(1000 + x.sum())),
    ],
)
def test_an_exact_function_is_never_repeated(exact):
    assert closing_in(exact) == (0, False)


def test_one_repeat_tells_noise_from_roughness():
    rng = np.random.default_rng(0)
    assert closing_in(lambda x: x.sum() + 0.1 * np.sin(1e9 * x.sum())) == (1, False)
    assert closing_in(lambda x: x.sum() + 0.1 * rng.normal()) == (1, True)
    assert closing_in(lambda x: x.sum() + 0.1 * rng.normal(), noisy=False) == (0, False)


def test_a_value_that_is_told_again_takes_the_old_ones_place():
    with st.Optimizer([(0, 1)] * 2, "de", seed=0, checkpoint="r.db") as optimizer:
        optimizer.tell(x := optimizer.ask(3), [5.0, 0.42, 6.0])
        optimizer.tell(x[1], 42.0)
        assert optimizer.result().fun == st.load("r.db").fun == 5
        assert optimizer.result().history.y.tolist() == [5, 0.42, 6, 42]
        optimizer.tell(x[2], 0.6)
        assert optimizer.result().fun == 0.6
        optimizer.amend(None, None, ids=optimizer.result().history.id[3])
        assert optimizer.result().fun == st.load("r.db").fun == 0.42


def test_a_typo_that_was_overruled_does_not_win_from_x0():
    optimizer = st.Optimizer([(0, 1)], "de")
    optimizer.tell([[0.1], [0.2]], [5.0, 0.42])
    optimizer.tell([0.2], 42.0)
    optimizer.result().history.to_csv("r.csv")
    for x0 in (optimizer.result(), "r.csv"):
        assert st.Optimizer([(0, 1)], "de", x0=x0).result().fun == 5


def test_a_number_in_a_list_is_a_label_unless_it_came_from_an_array():
    optimizer = st.Optimizer({"layers": st.Choice([1, 2, 3]), "gap": (0, 1)}, "de", seed=0)
    optimizer.tell([[1, 0.5], [2, 0.7]], [1.0, 2.0])
    assert optimizer.result().params["layers"] == 1
    for index, gap in optimizer.ask(6).tolist():
        optimizer.tell([int(index), round(gap, 4)], 3.0)
    assert len(optimizer.pending) == 0
    with pytest.raises(ValueError, match="could be labels of layers or their indices"):
        optimizer.tell([2.0, 0.123], 4.0)


def test_many_fits_are_right_without_naming_a_method():
    times, rates = np.linspace(0, 5, 20), [0.5, 1.5]
    results = st.minimize_many(
        lambda p, run: {"curve": p["size"][:, None] * np.exp(-p["rate"][:, None] * times)},
        {"size": (1, 5), "rate": (0.1, 2)},
        runs=2,
        named=True,
        max_evals=30,
        seed=0,
        per_run=[{"outputs": {"curve": st.Fit(3 * np.exp(-rate * times))}} for rate in rates],
    )
    assert [result.params["rate"] for result in results] == pytest.approx(rates, rel=1e-2)


def run_with(source, **options):
    names = {}
    exec(
        f"def centre(): return {source}\ndef f(x): return (x[0] - centre()) ** 2 + centre()", names
    )
    return st.minimize(names["f"], [(0, 4)], "de", seed=0, checkpoint="r.db", **options)


def test_the_values_of_a_function_that_was_corrected_cannot_win():
    run_with("1", max_evals=8)
    unchecked = run_with("3", max_evals=8)
    assert not unchecked.success and "edited" in unchecked.message
    result = run_with("3", max_evals=12)
    assert result.success and result.fun >= 3 and st.load("r.db").fun == result.fun


def test_a_harmless_edit_costs_one_evaluation_at_most():
    run_with("1", max_evals=4)
    run_with("1  # a comment", max_evals=5)
    run_with("int(1)", max_evals=6, on_change="keep")
    history = run_with("float(1)", max_evals=9).history
    assert np.flatnonzero(history.source == "recheck").tolist() == [6] and history.allowed.all()
