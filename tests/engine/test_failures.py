"""Retries, outages, and regions that fail for good."""

import itertools
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import saea_torch as st
from support.methods import BOX, bowl, run

pytestmark = pytest.mark.filterwarnings("ignore:An evaluation failed", "ignore:The run stopped")
OPTIONS = {"on_error": "skip", "max_evals": 120}


def down_after(count, returned=None):
    calls = itertools.count(1)

    def simulate(x):
        if next(calls) <= count:
            return bowl(x)
        if returned is None:
            raise RuntimeError("licence server down")
        return returned

    return simulate


@pytest.mark.parametrize("method", ["triad", "gsga", "mosaic"])
@pytest.mark.parametrize("returned", [None, np.nan])
@pytest.mark.parametrize("threads", [None, 3])
def test_an_outage_stops_the_run_and_costs_nothing(method, returned, threads, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        options = OPTIONS | {"checkpoint": tmp_path / "run.db", "executor": threads and pool}
        with pytest.warns(UserWarning, match="failures in a row.*(licence|nan)"):
            stopped = run(method, down_after(30, returned), **options)
        assert (stopped.success, 43 <= stopped.nfev <= 60) == (False, True)
        assert st.load(tmp_path / "run.db").message == stopped.message
        assert run(method, down_after(0, returned), **options).nfev <= 60  # it is still down
        resumed = run(method, **options).history
    assert (len(resumed), set(resumed.error)) == (120, {""})
    assert set(stopped.history.id) <= set(resumed.id)
    assert len(resumed.earlier) >= 13


def test_without_a_run_file_the_result_serves():
    stopped = run("triad", down_after(30), **OPTIONS)
    history = run("triad", x0=stopped, max_evals=40).history
    assert set(history.error) == {""}
    assert {*map(tuple, stopped.history.x)} <= {*map(tuple, history.x)}


def test_a_simulator_that_never_works_leaves_most_of_the_budget():
    result = run("triad", down_after(0), on_error="skip", max_evals=300)
    assert (result.nfev, "licence" in result.message) == (100, True)


@pytest.mark.parametrize("method", ["triad", "ga", "de"])
@pytest.mark.parametrize("seed", range(3))
def test_a_large_region_that_fails_does_not_stop_a_run(method, seed):
    def simulate(x):
        if x[0] < 3.5:
            raise RuntimeError("the mesh is tangled")
        return bowl(x)

    result = run(method, simulate, seed=seed, **OPTIONS)
    assert (result.success, result.nfev) == (True, 120)
    assert (result.history.source == "probe").sum() <= 3


def test_frequent_accidents_do_not_stop_a_run():
    rng = np.random.default_rng(0)
    assert run("de", lambda x: bowl(x) if rng.random() < 0.3 else None, max_evals=600).success


def test_the_first_failure_is_shown_at_once_and_only_once(capsys):
    seen = []

    def simulate(x):
        seen.append(len(caught))
        return 1 / (len(seen) % 3)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run("ga", simulate, on_error="skip", max_evals=9)
    assert seen == [0] * 3 + [1] * 6
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert run("ga", simulate, on_error="skip", max_evals=9).nfev == 9
    assert "ZeroDivisionError" in capsys.readouterr().err


@pytest.mark.parametrize("on_error", ["raise", "skip"])
def test_retries_cost_no_budget(on_error):
    calls = itertools.count(1)
    flaky = lambda x: bowl(x) / (next(calls) % 3 == 0)
    result = run("ga", flaky, max_evals=5, retries=2, on_error=on_error)
    assert (set(result.history.error), next(calls)) == ({""}, 16)
    with pytest.raises(ZeroDivisionError):
        run("ga", lambda x: 1 / 0, retries=2)


def test_a_returned_nan_is_not_tried_again():
    calls = []
    run("ga", lambda x: calls.append(x), max_evals=4, retries=3)
    assert len(calls) == 4


@pytest.mark.parametrize("threads", [None, 1])
def test_a_timeout_is_tried_again(threads, tmp_path):
    def slow_once(x):
        if not (tmp_path / "tried").exists():
            (tmp_path / "tried").touch()
            time.sleep(5)
        return 7.0

    with ThreadPoolExecutor(1) as pool:
        options = {"timeout": 2, "retries": 1, "executor": threads and pool}
        assert st.minimize(slow_once, BOX, max_evals=1, **options).fun == 7
