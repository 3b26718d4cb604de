"""Formulas as text, against NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as some

import saea_torch as st
from saea_torch.protocol.composite import Block, Composite
from saea_torch.statement.arithmetic import Arithmetic
from saea_torch.statement.problem import state_problem
from saea_torch.statement.syntax import parse

RNG = np.random.default_rng(0)
VALUES = {"a": RNG.normal(size=4), "b": RNG.normal(size=(3, 4)), "c": np.array(0.7)}
LEAVES = (
    "a b c 2 0.5 a[1] a[::-1] b[1] b[:,None][0] b[-1,2] a[[3,0,1,1]] abs(z) angle(z) imag(z*1j)"
)
FORMS = (
    *("({}+{})", "({}-{})", "({}*{})", "({}/(1+abs({})))", "maximum({},{})", "minimum({},{})"),
    *("clip({},-1,{})", "(-{})", "sin({})", "cos({})", "sqrt(1+abs({}))", "log10(2+{}**2)"),
    *("exp(-abs({}))", "sum({})", "mean({})", "std({})", "max({})", "min({})", "max({}*b,axis=0)"),
    *("mean({}+b,axis=-1)[0]", "cumsum({}*b,axis=1)", "sum(diff({}*b))", "sum(diff({}*b,axis=0))"),
)
Z = RNG.normal(size=4) + 1j * RNG.normal(size=4)


def expression(rng, depth):
    if depth == 0:
        return rng.choice(LEAVES.split())
    return rng.choice(FORMS).format(*(expression(rng, depth - 1) for _ in range(2)))


def value(text, **values):
    return Arithmetic((VALUES | {"z": Z} | values).__getitem__)(parse("f", text))


@pytest.mark.parametrize("seed", range(10))
def test_random_expressions_agree_with_numpy_on_arrays_and_on_tensors(seed):
    rng = np.random.default_rng(seed)
    blocks = {
        "a": Block(0, (4,)),
        "b": Block(4, (3, 4)),
        "c": Block(16, ()),
        "z": Block(17, (4,), True),
    }
    figures = torch.tensor(np.concatenate([*map(np.ravel, VALUES.values()), Z.real, Z.imag]))
    for text in (expression(rng, depth) for depth in [1, 2, 3, 4] * 8):
        expected = eval(text, vars(np) | VALUES | {"z": Z})
        np.testing.assert_allclose(value(text), expected, 1e-10, 1e-12, err_msg=text)
        stated = {"formulas": {"f": f"max({text} + c)"}, "outputs": {"f": "minimize"}}
        space, goal, _ = state_problem({"x": (0, 1)}, **stated)
        unit = figures.new_zeros(2, 3, 1)
        (rows,) = Composite(goal, space, blocks).terms(unit, figures.expand(2, 3, -1)).objectives
        np.testing.assert_allclose(rows.amax(2), np.max(expected) + 0.7, 1e-10, 1e-12, err_msg=text)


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


@pytest.mark.parametrize("text", ["max(a)", "min(a)", "sum(clip(a, 0, 1))", "sum(1 ** a)"])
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
