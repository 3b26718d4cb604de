"""Random formulas in short runs of the default."""

import numpy as np
import pytest
from hypothesis import example, given, settings

import saea_torch as st
from saea_torch.formulation.formulas.syntax import parse
from support.random_formulas import by_numpy, figures_at, formulas

SIMULATED = formulas().filter(lambda text: parse("f", text).names)


def run(formulas, outputs):
    return st.minimize(
        lambda p: figures_at(**p),
        {"u": (0, 1), "v": (0, 1)},
        named=True,
        formulas=formulas,
        outputs=outputs,
        max_evals=12,
        seed=0,
    )


def values_of(text, result):
    return [by_numpy(text, figures_at(*x)) for x in result.history.x]


@settings(max_examples=20)
@given(SIMULATED)
@example("sum(a)")
@example("minimum(a**2, 1e30)")
def test_as_an_objective(text):
    text = f"sum({text})" if np.ndim(by_numpy(text, figures_at(0, 0))) else text
    result = run({"f": text}, {"f": "minimize"})
    assert result.nfev == 12
    np.testing.assert_allclose(result.history.y, values_of(text, result), 1e-9, 1e-9)


@settings(max_examples=20)
@given(SIMULATED)
@example("sum(a)")
def test_as_a_limit(text):
    limit = np.max(by_numpy(text, figures_at(0.5, 0.5)))
    result = run({"f": text}, {"c": "minimize", "f": st.Limit(max=limit)})
    assert result.nfev == 12
    excess = [np.max(value) - limit for value in values_of(text, result)]
    np.testing.assert_allclose(result.history.g[:, 0], excess, 1e-9, 1e-9)


@pytest.mark.parametrize("link", ["{0} + c / 200", "maximum({0}, {0} - 1)", "({0} + {0}) / 2"])
def test_a_chain_of_200(link):
    chain = {"f0": "max(a)"} | {f"f{k}": link.format(f"f{k - 1}") for k in range(1, 200)}
    assert run(chain, {"f199": "minimize"}).nfev == 12
