"""What a name in a formula means, and what a function finds in its argument."""

import numpy as np
import pytest

import saea_torch as st
from saea_torch.plots import report

BOX = {"a": (0, 1), "b": (0, 1)}


def simulate(p):
    return {"mass": p["a"], "fine_1": 100 + p["b"], "fine_2": 10.0}


def run(formula, fun=simulate, bounds=BOX, **options):
    stated = {"formulas": {"f": formula}, "outputs": {"f": "minimize"}, "max_evals": 3}
    return st.minimize(fun, bounds, named=True, seed=0, **stated | options)


def by_except(v):
    try:
        return v["mass"] + v["fine_1"]
    except KeyError:
        return v["a"]


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        (lambda v: v["mass"] + v.get("fine_1", 0.0), lambda a, b: a + 100 + b),
        (lambda v: v["a"] + v.get("fine_1", 0.0), lambda a, b: a + 100 + b),
        (lambda v: v.get("mass") + v.get("bonus", 5.0), lambda a, b: a + 5),
        (lambda v: v["fine_1"] if "fine_1" in v else v["a"], lambda a, b: 100 + b),
        (lambda v: sum(v[n] for n in v if n.startswith("fine")), lambda a, b: 110 + b),
        (lambda v: max(x for n, x in v.items() if n.startswith("fine")), lambda a, b: 100 + b),
        (lambda v: sum(v.values()), lambda a, b: 2 * a + 2 * b + 110),
        (lambda v: (lambda mass, b, **_: mass * b)(**v), lambda a, b: a * b),
        (by_except, lambda a, b: a + 100 + b),
    ],
)
def test_the_argument_of_a_function_is_a_whole_mapping(formula, truth):
    history = run(formula, max_evals=8).history
    np.testing.assert_allclose(history.y, truth(*history.x.T))


def test_an_array_of_variables_is_listed_once():
    result = run(
        lambda v: sum(x.sum() for x in v.values()), lambda p: {"y": 1}, {"h": st.Real(0, 1, size=3)}
    )
    assert result.fun == pytest.approx(1 + result.x.sum())


@pytest.mark.filterwarnings("ignore:An evaluation failed")
@pytest.mark.parametrize("formula", [lambda v: v["a"] + v.get("fine_1", 0.0), by_except])
@pytest.mark.parametrize("lost", [None, {"mass": 0.0, "fine_1": None}])
def test_a_default_never_stands_in_for_a_missing_value(formula, lost):
    result = run(formula, lambda p: lost if p["a"] < 0.5 else simulate(p), max_evals=6)
    assert result.fun >= 100 and np.isnan(result.history.y[result.history.x[:, 0] < 0.5]).all()


def compressor(p):
    return {"pi": 10 + p["a"], "work": 1 + p["b"]}


@pytest.mark.parametrize(
    "options",
    [
        {"fun": compressor},
        {"fun": pytest.fail, "outputs": {"f": "minimize", "pi": "track"}},
        {"fun": pytest.fail, "bounds": {"pi": (0, 1)}},
        {"fun": pytest.fail, "bounds": {"pi": st.Real(0, 1, size=2)}},
        {"fun": pytest.fail, "formulas": {"pi": "p2 / p1", "f": "pi / work"}},
    ],
)
def test_pi_is_refused_where_it_has_two_meanings(options):
    with pytest.raises(ValueError, match="`pi` in backticks"):
        run("pi / work", **options)


def test_pi_in_backticks_is_the_output():
    result = run("`pi` / work", compressor)
    assert result.fun == pytest.approx((10 + result.x[0]) / (1 + result.x[1]))


def test_a_chain_of_formulas_that_each_name_the_last_twice_is_a_linear_rule():
    formulas = {"f0": "a + b"} | {f"f{k}": f"(f{k - 1} + f{k - 1}) / 2 + a" for k in range(1, 200)}
    outputs = {"mass": "minimize", "f199": st.Limit(max=20)}
    a, b = run(None, formulas=formulas, outputs=outputs).history.x.T
    assert (200 * a + b <= 20 + 1e-9).all()


def test_an_output_that_is_text_does_not_get_in_the_way():
    outputs = {"f": "minimize", "mode": "track"}
    result = run(
        lambda v: sum(v.values()), lambda p: {"y": np.int8(100), "mode": "bending"}, outputs=outputs
    )
    assert result.fun == pytest.approx(100 + result.x.sum())
    assert "bending" in report.page(result, "")
