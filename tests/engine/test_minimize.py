import logging
import random
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import Bounds, OptimizeResult

import saea_torch as st
from support.methods import BOX, bowl, gain, run
from support.processes import python

NAMED = {"a": (-5, 5), "b": (0, 5), "c": (-5, 2)}


def with_gradients(y):
    return torch.tensor([y], requires_grad=True) * 1


def never(x):
    raise AssertionError("an evaluation was spent")


@pytest.mark.parametrize(
    "bounds",
    [
        np.array(BOX),
        torch.tensor(BOX),
        Bounds([-5] * 3, [5] * 3),
        dict(zip("abc", BOX, strict=True)),
    ],
)
def test_forms_of_bounds(bounds):
    result = run("ga", bounds=bounds)
    assert isinstance(result, OptimizeResult)
    assert result.fun == bowl(result.x) == result.history.y.min()
    np.testing.assert_array_equal(result.history.x, run("ga").history.x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"span": (0, np.inf)}}, "span must be finite"),
        ({"bounds": [(0, 1), (np.nan, 1)]}, "x1 must be finite"),
        ({"bounds": [(0, 1), (None, 1)]}, "x1 must be finite"),
        ({"bounds": [(2, 1)]}, "x0 are reversed"),
        ({"bounds": [(-1e308, 1e308)]}, "x0 .* overflows"),
        ({"bounds": np.array(BOX).T}, "Transpose"),
        ({"bounds": None}, "bounds is missing"),
        ({"bounds": [(0, 1)] * 1001}, "limit is 1000"),
        ({"max_evals": 10**6}, "limit is 100,000"),
        ({"n_objectives": 1000}, "limit is 20"),
        ({"n_constraints": 10**6}, "limit is 10,000"),
        ({"n_equalities": 1}, "n_constraints=0"),
        ({"equality_tolerance": 0.1}, "needs n_equalities"),
        ({"n_residuals": 3, "maximize": True}, "n_residuals"),
        ({"noisy": "no"}, "True or False"),
        ({"named": True, "tensors": True}, "named"),
        ({"max_evals": 0}, "at least 1"),
        ({"max_evals": 2.5}, "whole number"),
        ({"method": "gsag"}, "Did you mean 'gsga'"),
        ({"maxevals": 5}, "Did you mean 'max_evals'"),
        ({"method": "gs-moma"}, "n_objectives"),
        ({"method": "deso", "n_objectives": 2}, "one objective"),
        ({"seed": -1}, "seed"),
        ({"device": "gpu"}, "Unknown device"),
        ({"on_error": "ignore"}, "raise, skip"),
        ({"workers": 0}, "workers"),
        ({"timeout": 0}, "timeout"),
        ({"executor": 4}, "Executor"),
        ({"callback": lambda: None}, "one argument"),
        ({"x0": [9, 0, 0]}, "outside"),
        ({"x0": [0, 0]}, "shape"),
        ({"y0": [1]}, "x0"),
        ({"x0": [0, 0, 0], "y0": [1, 2]}, "y0"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_spent(options, message, tmp_path):
    kind = TypeError if options.keys() & {"maxevals", "executor", "callback"} else ValueError
    with pytest.raises(kind, match=message):
        st.minimize(never, **{"bounds": BOX, "checkpoint": tmp_path / "run.db"} | options)
    assert not any(tmp_path.iterdir())


def test_method_names_and_objects():
    assert st.minimize(bowl, BOX, "BiS_saha", max_evals=3).method == "bis-saha"
    with pytest.raises(TypeError, match="Did you mean 'population'"):
        st.algorithms.GSGA(populaton=5)
    with pytest.raises(ValueError, match="population must be at least 2"):
        st.algorithms.GSGA(population=1)


def test_all_variables_fixed():
    result = st.minimize(bowl, [(2, 2), (3, 3)])
    assert (result.nfev, result.x.tolist(), result.success) == (1, [2, 3], True)


@pytest.mark.parametrize(
    "wrap",
    [np.float32, int, np.array, np.atleast_2d, torch.tensor, lambda y: [y], with_gradients],
)
def test_forms_of_the_value(wrap):
    result = run("ga", lambda x: wrap(bowl(x)), max_evals=9)
    np.testing.assert_allclose(result.history.y, [bowl(x) for x in result.history.x], atol=1)


@pytest.mark.parametrize(("value", "shown"), [([1, 2], r"\(2,\)"), ("3", "'3'"), (1j, "1j")])
def test_other_values_are_shown(value, shown):
    with pytest.raises(ValueError, match=shown):
        run("ga", lambda x: value, on_error="skip")


def test_vectorized_tensors_and_overwritten_arguments_change_nothing():
    def overwriting(x):
        value, x[:] = bowl(x), 0
        return value

    def on_tensors(x):
        assert (x.dtype, x.ndim) == (torch.float64, 2)
        return (x - 1.3).square().sum(1)

    expected = run("ga").history.x
    np.testing.assert_array_equal(run("ga", overwriting).history.x, expected)
    np.testing.assert_array_equal(
        run("ga", on_tensors, vectorized=True, tensors=True).history.x, expected
    )


@pytest.mark.parametrize("kind", [RuntimeError, KeyboardInterrupt])
def test_an_exception_carries_the_run_so_far(kind):
    values = iter(range(11))

    def fun(x):
        for value in values:
            return value
        raise kind

    with pytest.raises(kind) as caught:
        run("gsga", fun)
    assert caught.value.result.history.y.tolist() == list(range(11))
    assert not caught.value.result.success
    assert "`result`" in caught.value.__notes__[0]


def test_target_time_limit_and_callbacks():
    reached = run("gsga", target=1.0)
    assert reached.success
    assert reached.history.y[-1] <= 1 < reached.history.y[:-1].min()
    assert run("ga", lambda x: 0, target=0).nfev == 1
    assert run("ga", max_time=1e-9).nfev == 1

    def stop_at_five(intermediate_result):
        if intermediate_result.nfev == 5:
            raise StopIteration

    stopped, seen = run("ga", callback=stop_at_five), []
    assert (stopped.nfev, stopped.success) == (5, False)
    assert (
        run("ga", callback=lambda x: seen.append(x) or len(seen) == 7).x.tolist()
        == seen[6].tolist()
    )


def test_the_progress_bar_shows_only_when_asked(capsys):
    run("ga")
    assert capsys.readouterr() == ("", "")
    run("ga", progress=True)
    assert "60/60" in capsys.readouterr().err


def test_a_random_seed_is_reported():
    first = run("ga", seed=None)
    assert run("ga", seed=first.seed).fun == first.fun != run("ga", seed=None).fun


def test_given_points_cost_nothing_and_replace_the_design():
    earlier = run("ga", bounds=NAMED, max_evals=5)
    table = earlier.history.to_dataframe()
    for start in (
        {"x0": earlier},
        {"x0": table[["c", "y", "a", "b"]], "y0": table["y"]},
        {"x0": torch.from_numpy(earlier.history.x), "y0": torch.from_numpy(earlier.history.y)},
    ):
        result = run("gsga", bounds=NAMED, max_evals=4, **start)
        assert result.nfev == 4
        assert list(result.history.source) == ["given"] * 5 + ["design"] * 3 + ["check"]
        np.testing.assert_array_equal(result.history.x[:5], earlier.history.x)
    with pytest.raises(ValueError, match="lacks the variable 'b'"):
        run("gsga", never, NAMED, x0=table[["a", "c", "y"]])


def test_points_without_values_are_evaluated_first():
    result = run("gsga", x0=[1, 2, 3], max_evals=10)
    assert (result.history.x[0].tolist(), len(result.history)) == ([1, 2, 3], 10)


def test_csv_keeps_formulas_as_text(tmp_path):
    def fun(x):
        raise type("=Error", (Exception,), {"__module__": "builtins"})("=1+1")

    history = run("ga", fun, {"=a": (-2, -1), "y": (0, 1)}, max_evals=2, on_error="skip").history
    history.to_csv(tmp_path / "run.csv")
    table = pd.read_csv(tmp_path / "run.csv")
    assert list(table) == ["'=a", "y", "y_", "status", "error", "duration", "source"]
    assert table["error"][0] == "'=Error: =1+1"
    np.testing.assert_allclose(table[["'=a", "y"]], history.x)


@pytest.mark.parametrize("method", ["gsga", "gs-soma", "bis-saha", "deso", "pespso", "gs-moma"])
def test_global_state_is_neither_used_nor_changed(method):
    def state():
        generators = (torch.get_rng_state(), np.random.get_state()[1], random.getstate())
        modes = (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled())
        return str(
            [*map(list, generators), modes, np.geterr(), warnings.filters, logging.root.handlers]
        )

    expected = run(method, max_evals=30, device="cpu").history.x
    torch.set_default_dtype(torch.float16)
    try:
        with torch.device("meta"), torch.inference_mode(), torch.autocast("cpu"):
            before = state()
            np.testing.assert_array_equal(
                run(method, max_evals=30, device="cpu").history.x, expected
            )
            assert state() == before
    finally:
        torch.set_default_dtype(torch.float32)


def test_gsga_works_on_two_threads_with_large_models():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert gain(run("gsga", bounds=[(-5, 5)] * 32, max_evals=200)) > 2
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)


def test_the_first_run_of_a_process_changes_no_global_setting():
    script = """if True:
        import logging, os, warnings, numpy, scipy.stats, scipy.optimize, torch
        torch.set_num_threads(2)
        def state():
            return [warnings.filters[:], logging.root.handlers[:], logging.root.level,
                    numpy.geterr(), torch.get_num_threads(), torch.get_rng_state().tolist()]
        before = state()
        import saea_torch as st
        st.minimize(sum, [(0, 1)] * 3, "gsga", max_evals=60)
        st.minimize(sum, [(0, 1)] * 3, st.algorithms.GSSOMA(population=8), max_evals=30)
        print([(old, new) for old, new in zip(before, state()) if old != new])
    """
    assert python("-c", script) == "[]\n"
