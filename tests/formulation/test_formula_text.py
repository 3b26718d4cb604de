"""Formulas as text, against NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as some

import saea_torch as st
from saea_torch.formulation.formulas.arithmetic import Arithmetic
from saea_torch.formulation.formulas.composite import Block, Composite
from saea_torch.formulation.formulas.syntax import parse
from saea_torch.formulation.problem import ProblemOptions
from support.random_formulas import by_numpy, figures_at, formulas

BLOCKS = {
    "a": Block(0, (4,)),
    "b": Block(4, (3, 4)),
    "c": Block(16, ()),
    "z": Block(17, (4,), True),
}
VALUES = figures_at(0.3, 0.8)


def value(text, **values):
    return Arithmetic((VALUES | values).__getitem__)(parse("f", text))


@settings(max_examples=300)
@given(formulas())
def test_random_formulas_give_numpys_values_on_arrays_and_on_tensors(text):
    expected = by_numpy(text, VALUES)
    assert np.shape(value(text)) == np.shape(expected)
    np.testing.assert_allclose(value(text), expected, 1e-10, 1e-12)

    parts = [VALUES["a"], VALUES["b"], VALUES["c"], VALUES["z"].real, VALUES["z"].imag]
    figures = torch.tensor(np.concatenate([*map(np.ravel, parts)])).expand(2, 3, -1)
    stated = {"formulas": {"f": f"max({text} + c)"}, "outputs": {"f": "minimize"}}
    space, goal, *_ = ProblemOptions({"x": (0, 1)}, **stated).formulate()
    (rows,) = Composite(goal, space, BLOCKS).terms(figures.new_zeros(2, 3, 1), figures).objectives
    np.testing.assert_allclose(rows.amax(2), np.max(expected + VALUES["c"]), 1e-9, 1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "1 / abs(y)",
        "1 / imag(y)",
        "1 / clip(y, 0, 1)",
        "minimum(y, 1e30)",
        "y ** 0",
        "angle(abs(y))",
    ],
)
def test_zeros_and_infinities_are_as_in_numpy(text):
    y = np.array([0.0, -2.0, np.inf, -np.inf, 1e-300])
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(value(text, y=y), by_numpy(text, {"y": y}))


@pytest.mark.parametrize(
    "text", ["sum([c, a])", "mean([a, b])", "max([c, a], axis=0)", "[a, a[:1]]"]
)
def test_a_list_of_unlike_shapes_is_refused_as_in_numpy(text):
    with pytest.raises(ValueError, match="one shape"):
        value(text)


def test_the_largest_of_a_number_and_an_array_is_that_of_all_their_entries():
    assert value("max([c, y])", y=np.array([-9.0, 9.0])) == 9
    assert value("min([-20, y])", y=np.array([-9.0, 9.0])) == -20


@pytest.mark.parametrize("text", ["max(z)", "min([c, z])", "maximum(z, 0)", "clip(z, 0, 1)"])
def test_complex_numbers_have_no_order(text):
    with pytest.raises(ValueError, match="no order"):
        value(text)


@pytest.mark.parametrize(
    "text",
    [
        *("__import__('os').system('touch hit')", "a.real", "(lambda: 1)()", "[k for k in a]"),
        *("a if c else b", "a > 1", "a ^ 2", "'text'", "a; b", "max(a, b)", "sum(a, keepdims=1)"),
        *("a[c]", "a[::0]", "yield", "", "a # b", "(c := 1)", "max(*a)", "True", "1e999", "f'{a}'"),
        *("-" * 200 + "a", "(" * 300 + "a" + ")" * 300, "a\0"),
    ],
)
def test_anything_but_arithmetic_is_refused_with_its_place_before_any_evaluation(text):
    with pytest.raises(ValueError, match=r"(?s)formula peak .*at character \d+"):
        st.minimize(pytest.fail, [(0, 1)], formulas={"peak": text}, outputs={"peak": "minimize"})


def test_limits_on_length_and_on_the_size_of_a_value():
    with pytest.raises(ValueError, match="4000 characters"):
        parse("f", "a + " * 1000 + "a")
    with pytest.raises(ValueError, match="entries"):
        value("a[:, None] * a", a=np.zeros(20_000))


def test_odd_names_go_in_backticks_and_stay_as_written():
    names = {"yield": np.array(3.0), "T (°C)": np.array(2.0), "µ": np.array(5.0)}
    assert value("`yield` * `T (°C)` + µ", **names) == 11


@pytest.mark.parametrize(
    "text",
    ["max(a)", "min([0, a])", "sum(clip(a, 0, 1))", "sum(1 ** a)", "sum(a ** 0)", "sum(imag(a))"],
)
def test_a_missing_entry_is_never_passed_over(text):
    assert np.isnan(value(text, a=np.array([1, np.nan, 0])))


@settings(max_examples=500)
@given(
    some.text() | some.lists(some.sampled_from([*"ab()[]:,-*`.1 ", "max", "axis="])).map("".join)
)
def test_any_text_is_a_tree_or_a_value_error(text):
    try:
        assert (
            set(parse("f", text).names)
            <= {text[i:j] for j in range(len(text) + 1) for i in range(j)}
            or not text.isprintable()
        )
    except ValueError as error:
        assert "formula f" in str(error)
