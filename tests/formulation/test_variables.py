import pickle
import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as some

import saea_torch as st
from saea_torch.formulation.variables.space import Space
from support.methods import every_method, run

PRICES = {"steel": 0.4, "brass": 0.0, "nylon": 0.9}
GEAR = {
    "material": st.Choice(list(PRICES)),
    "gauge": st.Values([1, 1.5, 2.5, 4]),
    "pitch": st.Real(0, 5, step=0.25),
    "teeth": st.Integer(12, 60, step=2),
}
BEST = {"material": "brass", "gauge": 2.5, "pitch": 3.25, "teeth": 34}


def cost(p):
    assert type(p["teeth"]) is int
    sizes = (p["gauge"] - 2.5) ** 2 + (p["pitch"] - 3.25) ** 2 + (p["teeth"] - 34) ** 2 / 99
    return PRICES[p["material"]] + sizes


@some.composite
def variables(draw):
    low, count = draw(some.integers(1, 300)), draw(some.integers(0, 40))
    step, log = draw(some.integers(1, 25)), draw(some.booleans())
    low -= 0 if log else 150
    scale = 10 ** draw(some.integers(0, 6))
    labels = some.text("ab=é ,", min_size=1) | some.integers(2, 9) | some.none() | some.booleans()
    kinds = [
        st.Real(low / scale, (low + count * step) / scale, log=log),
        st.Real(low / scale, (low + count * step) / scale, step=step / scale, log=log),
        st.Integer(low, low + count * step, step=step, log=log),
        st.Values(
            draw(some.lists(some.integers(-9, 999).map(lambda k: k / 8), min_size=1, unique=True))
        ),
        st.Choice(draw(some.lists(labels | some.tuples(labels, labels), min_size=1, unique=True))),
    ]
    return draw(some.sampled_from(kinds))


spaces = some.lists(variables(), min_size=1, max_size=5)


@given(spaces)
def test_the_round_trip_through_the_cube(bounds):
    space = Space(bounds)
    corners = np.repeat([[0.0], [1.0]], space.dim, 1)
    x = space.from_unit(np.vstack([corners, np.random.default_rng(0).random((30, space.dim))]))
    back, discrete = space.from_unit(space.to_unit(x)), space.discrete
    assert space.allows(x).all()
    np.testing.assert_array_equal(x[:2, discrete], [space.low[discrete], space.high[discrete]])
    np.testing.assert_array_equal(back[:, discrete], x[:, discrete])
    np.testing.assert_allclose(back, x, rtol=1e-12, atol=1e-12)
    for column, variable in zip(x.T.tolist(), bounds, strict=True):
        if getattr(variable, "step", None):
            low, step = Decimal(repr(variable.low)), Decimal(repr(variable.step))
            assert all((Decimal(repr(value)) - low) % step == 0 for value in column)


@given(spaces)
def test_the_round_trip_through_the_run_file_a_table_and_a_pickle(bounds):
    bounds, seen = {f"v{j}": variable for j, variable in enumerate(bounds)}, []
    with tempfile.TemporaryDirectory() as folder:
        options = {"named": True, "max_evals": 6, "seed": 0, "checkpoint": Path(folder, "run.db")}
        result = st.minimize(lambda p: seen.append(p) or -len(seen), bounds, "de", **options)
        loaded = pickle.loads(pickle.dumps(st.load(options["checkpoint"])))
    assert repr(loaded.params) == repr(result.params) == repr(seen[-1])
    table = loaded.history.to_dataframe().iloc[:, ::-1]
    for start in ({"x0": table, "y0": table["y"]}, {"x0": seen, "y0": table["y"]}, {"x0": loaded}):
        history = st.Optimizer(bounds, **start).result().history
        np.testing.assert_array_equal(history.x, result.history.x)


@pytest.mark.parametrize("seed", range(3))
def test_catalogue_sizes_and_materials(seed):
    assert st.minimize(cost, GEAR, named=True, max_evals=80, seed=seed).params == BEST


@every_method
def test_every_method_takes_every_kind(method):
    history = run(method, cost, GEAR | {"span": st.Real(1e-3, 9, log=True)}, named=True).history
    assert Space(GEAR).allows(history.x[:, :4]).all()
    assert len(np.unique(history.x, axis=0)) == 60


def test_labels_in_ask_and_tell_workers_and_csv(tmp_path):
    asker = st.Optimizer(GEAR, named=True, seed=0)
    designs = asker.ask(5)
    assert asker.pending == designs
    asker.tell(designs[1:], list(map(cost, designs[1:])))
    asker.tell(BEST, 0, instead_of=designs[0])
    assert (asker.pending, asker.result().params) == ([], BEST)
    assert "material=brass" in repr(asker.result())
    asker.result().history.to_csv(tmp_path / "run.csv")
    table = pd.read_csv(tmp_path / "run.csv")
    options = {"named": True, "max_evals": 2, "workers": 2}
    assert st.minimize(cost, GEAR, x0=table, y0=table["y"], **options).params == BEST


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (st.Choice([]), "one or more"),
        (st.Choice("abc"), "list"),
        (st.Choice({"a", "b"}), "list"),
        (st.Choice(["a", "b", "a"]), "twice"),
        (st.Values([1, 2, 1.0]), "twice"),
        (st.Values([1, "2"]), "numbers"),
        (st.Values([1, np.nan]), "finite"),
        (st.Real(0, 1, step=0.3), "does not fit"),
        (st.Real(0, 1, step=2), "does not fit"),
        (st.Real(0, 1, step=0), "above 0"),
        (st.Integer(0, 9, step=2), "does not fit"),
        (st.Integer(0, 9, step=1.5), "whole"),
        (st.Real(-1, 1, log=True), "log scale"),
        (st.Integer(0, 9, log=True), "log scale"),
        (st.Real("a", 1), "real numbers"),
        (["steel", "brass"], "Choice"),
        (st.Choice([sum, max]), "cannot be stored"),
    ],
)
def test_a_bad_variable_is_named(variable, message, tmp_path):
    with pytest.raises(ValueError, match=message) as caught:
        st.minimize(pytest.fail, {"ok": (0, 1), "part": variable}, checkpoint=tmp_path / "run.db")
    assert "part" in str(caught.value)
    assert not any(tmp_path.iterdir())


def test_any_object_is_a_label_without_a_run_file_and_a_small_space_is_used_up():
    bounds = {"f": st.Choice([np.sin, np.cos]), "x": st.Values([0, 2, 5])}
    result = st.minimize(lambda p: p["f"](p["x"]), bounds, named=True)
    assert (result.params, result.nfev, result.success) == ({"f": np.sin, "x": 5}, 6, True)
    assert "no new point" in result.message
