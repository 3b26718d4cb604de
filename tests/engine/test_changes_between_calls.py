import numpy as np
import pytest

import saea_torch as st

BOX = {"a": (0, 1), "b": (0, 2)}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("failure", ["raises", "leaves one output", "ends in Ctrl-C"])
@pytest.mark.parametrize("good", [8, 16])
def test_an_outage_that_the_call_ends_in_is_tried_again(failure, good):
    calls, is_down = [], True

    def simulate(x):
        calls.append(x)
        if is_down and failure == "ends in Ctrl-C" and len(calls) == good + 4:
            raise KeyboardInterrupt
        if is_down and len(calls) > good and failure != "leaves one output":
            raise RuntimeError("the licence server is down")
        return {"mass": x.sum(), "sag": None if is_down and len(calls) > good else 0}

    options = {"max_evals": 20, "seed": 0, "on_error": "skip", "checkpoint": "run.db"}
    options["outputs"] = {"mass": "minimize", "sag": st.Limit(max=1)}
    if failure == "ends in Ctrl-C":
        with pytest.raises(KeyboardInterrupt):
            st.minimize(simulate, BOX, "de", **options)
    else:
        assert not st.minimize(simulate, BOX, "de", **options).success
    is_down = False
    assert list(st.minimize(simulate, BOX, "de", **options).history.status) == ["ok"] * 20


def test_variables_in_another_order_are_matched_by_name():
    options = {"named": True, "seed": 0, "checkpoint": "run.db"}
    first = st.minimize(lambda p: p["a"] - p["b"], BOX, max_evals=9, **options)
    again = st.minimize(pytest.fail, dict(reversed(BOX.items())), max_evals=9, **options)
    assert again.params == first.params == st.load("run.db").params


def test_a_new_variable_gets_no_invented_value():
    old = st.minimize(lambda p: p["a"], BOX, named=True, max_evals=5, seed=0)
    bounds = BOX | {"E": (190, 215), "alloy": st.Choice(["steel", "tin"])}
    with pytest.warns(UserWarning, match="they lack"):
        new = st.minimize(lambda p: p["a"] + 9, bounds, named=True, x0=old, max_evals=6)
    for result in (new, st.minimize(lambda p: p["a"] + 9, bounds, named=True, x0=new, max_evals=1)):
        assert np.isnan(result.history.x[:5, 2:]).all() and result.fun >= 9
    assert new.surrogate()(new.x) == pytest.approx(new.fun, rel=0.1)


def until(optimizer, wanted):
    """Runs it until it asks one model for a point that the other has evaluated."""
    told = {}
    while True:
        is_coarse = optimizer.is_coarse(x := optimizer.ask(1))[0]
        if is_coarse == wanted and x.tobytes() in told:
            return x, told[x.tobytes()]
        told[x.tobytes()] = np.square(x - 0.3).sum(1)
        optimizer.tell(x, told[x.tobytes()] - 10 * is_coarse)


def test_a_coarse_value_stays_coarse():
    optimizer = st.Optimizer(BOX, max_evals=30, coarse_cost=0.05, seed=0)
    x, fine = until(optimizer, True)
    optimizer.tell(x, fine - 10)
    with pytest.raises(ValueError, match="coarse=True"):
        optimizer.amend(x, fine - 9.999)
    optimizer.amend(x, fine - 9.999, coarse=True)
    x, value = until(optimizer, False)
    with pytest.warns(UserWarning, match="coarse=False"):
        optimizer.tell(x, value - 10)
    result = optimizer.result()
    assert (result.fun >= 0, len(result.coarse_history.earlier), len(result.pending)) == (
        True,
        1,
        1,
    )
    later = st.Optimizer(BOX, coarse_cost=0.05, x0=result).result()
    assert (later.fun, len(later.coarse_history), later.cost) == (
        result.fun,
        len(result.coarse_history),
        0,
    )


def test_coarse_rows_of_an_earlier_sheet(tmp_path):
    (sheet := tmp_path / "earlier.csv").write_text("model,a,b,y\ncoarse,0.1,1,-7\nfine,0.8,1,1\n")
    result = st.Optimizer(BOX, coarse_cost=0.1, x0=sheet).result()
    assert (result.fun, result.coarse_history.y.tolist()) == (1, [-7])
    with pytest.warns(UserWarning, match="left out"):
        assert st.Optimizer(BOX, x0=sheet).result().fun == 1


def test_a_limit_that_was_never_searched_under_has_no_outlook():
    beam = lambda x: {"mass": 1 + x.sum(), "sag": 1 / (0.1 + x[0])}
    outputs = lambda sag: {"mass": "minimize", "sag": st.Limit(max=sag)}
    options = {"max_evals": 80, "seed": 0, "checkpoint": "run.db"}
    assert st.minimize(beam, BOX, outputs=outputs(5), **options).outlook.still_gaining is False
    assert st.load("run.db", outputs(2)).outlook.still_gaining is None
    assert st.minimize(beam, BOX, outputs=outputs(2), **options).outlook.still_gaining is None
    assert st.minimize(beam, BOX, outputs=outputs(0.1), max_evals=80).outlook.still_gaining is None
