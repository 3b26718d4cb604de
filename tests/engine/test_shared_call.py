"""Runs with their own ledgers, which share the calls; and fits, whose models go as one batch."""

import numpy as np
import pytest
import torch

import saea_torch as st
from support.simulated_device import simulated_device

TIMES, LAW = np.linspace(0.1, 5, 20), {"size": (1, 4), "rate": (0.2, 2), "drift": (-1, 1)}
TRUTHS = np.random.default_rng(0).uniform(*np.transpose([*LAW.values()]), (64, 3))


def decay(p, run=None):
    size, rate, drift = (np.asarray(p[name])[:, None] for name in LAW)
    return {"curve": size * np.exp(-rate * TIMES) + drift * TIMES}


def fit(fun=decay, runs=6, **options):
    curves = decay(dict(zip(LAW, TRUTHS[:runs].T, strict=True)))["curve"]
    curves[1, :3] = np.nan
    per_run = [{"outputs": {"curve": st.Fit(curve)}} for curve in curves]
    options = {"named": True, "max_evals": 40, "seed": 0, "per_run": per_run} | options
    return st.minimize_many(fun, LAW, "auto", runs=runs, **options)


def test_each_specimen_is_recovered_in_shared_calls():
    calls = []
    results = fit(lambda p, run: calls.append(len(run)) or decay(p))
    np.testing.assert_allclose([result.x for result in results], TRUTHS[:6], atol=1e-4)
    assert len(calls) <= 35 and sum(calls) == 6 * 40 and results[0].stderr is not None


def test_failures_harm_no_other_run_and_the_whole_default_goes_on():
    def fun(p, run):
        curve = decay(p)["curve"]
        curve[(run == 0) | (p["rate"] > TRUTHS[run, 1] + 0.2)] = np.nan
        return {"curve": curve}

    dead, *others = fit(fun, 3, max_evals=100)
    assert not dead.success and max(result.fun for result in others) < 1e-8
    assert set(others[0].history.source) - {"design", "formulas"}


def test_an_interrupted_batch_loses_nothing_and_pays_for_nothing_twice():
    calls = []

    def fun(p, run):
        calls.append(len(run) * (len(calls) != 5))
        if not calls[-1]:
            raise KeyboardInterrupt
        return decay(p)

    with pytest.raises(KeyboardInterrupt) as caught:
        fit(fun, checkpoint="fits")
    for before, after in zip(caught.value.result, fit(fun, checkpoint="fits"), strict=True):
        np.testing.assert_array_equal(after.history.x[: before.nfev], before.history.x)
        assert not before.success and after.fun < 1e-6
    assert sum(calls) == 6 * 40 and st.load("fits.2").nfev == 40


def test_runs_have_their_own_limits_formulas_and_starts_with_tensors():
    def fun(p, run):
        return {"stress": (run.unsqueeze(1) + 1) / p["height"] ** 2}

    per_run = [{"outputs": {"peak": st.Limit(max=most)}, "x0": [2.5, 2.5]} for most in (1, 1, 2)]
    per_run[2]["formulas"] = {"peak": "2 * max(stress)"}
    results = st.minimize_many(
        *(fun, {"height": st.Real(0.5, 3, size=2)}, "auto"),
        **dict(runs=3, named=True, tensors=True, max_evals=30, seed=0, per_run=per_run),
        formulas={"mass": "mean(height)", "peak": "max(stress)"},
        outputs={"mass": "minimize"},
    )
    np.testing.assert_allclose([r.fun for r in results], np.sqrt([1, 2, 3]), rtol=5e-3)
    assert all(result.history.source[0] == "x0" for result in results)


@pytest.mark.filterwarnings("ignore:.*no licence")
def test_labels_constraints_and_errors_that_are_skipped():
    def fun(p, run):
        if len(calls.append(run) or calls) == 3:
            raise RuntimeError("no licence")
        return (p["skin"] == "al") + p["t"], 0.3 + run[:, None] / 10 - p["t"][:, None]

    calls, bounds = [], {"skin": st.Choice(["al", "ti"]), "t": (0, 1)}
    options = dict(runs=2, named=True, n_constraints=1, on_error="skip", max_evals=40, seed=0)
    results = st.minimize_many(fun, bounds, "auto", **options)
    np.testing.assert_allclose([result.fun for result in results], [0.3, 0.4], atol=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"per_run": [{}]}, "each of the 6"),
        ({"per_run": [{"bounds": LAW}] * 6}, "key in per_run"),
        ({"per_run": [{"outputs": {"curve": st.Fit([1])}}] * 5 + [{"outputs": {}}]}, "needs one"),
    ],
)
def test_a_mistake_in_any_run_costs_nothing(options, cause):
    with pytest.raises(ValueError, match=cause):
        fit(pytest.fail, **options)


def test_a_column_of_the_wrong_length_loses_no_other():
    with pytest.raises(ValueError, match="a row for each") as caught:
        fit(lambda p, run: decay(p) | {"cost": 3.0}, outputs={"cost": "track"})
    assert all(np.isfinite(result.fun) for result in caught.value.result)


def test_files_of_runs_in_turn_are_resumed_by_a_method_that_now_goes_as_a_batch():
    fun, options = lambda x, run: np.square(x).sum(1), dict(runs=2, max_evals=12, checkpoint="d")
    with pytest.warns(UserWarning, match="in turn"):
        st.minimize_many(fun, [(-1, 2)], "deso", retries=1, **options)
    assert (
        st.minimize_many(lambda x, run: pytest.fail(), [(-1, 2)], "deso", **options)[1].nfev == 12
    )


@pytest.mark.parametrize("method", ["auto", "gsga", "deso"])
def test_batch_size_fills_every_call_but_the_last(method):
    sizes, options = [], dict(method=method, batch_size=16, seed=0)
    fun = lambda x, run=None: sizes.append(len(x)) or np.square(x - 0.3).sum(1)
    assert st.minimize(fun, [(-1, 1)] * 3, vectorized=True, max_evals=120, **options).fun < 0.01
    st.minimize_many(fun, [(-1, 1)] * 3, runs=3, max_evals=20, **options)
    assert sizes == [16] * 7 + [8] + [16] * 3 + [12]
    with pytest.raises(ValueError, match="needs vectorized"):
        st.minimize(pytest.fail, [(0, 1)], **options)


@pytest.mark.parametrize(
    "method",
    [
        "fits",
        st.algorithms.GSGA(population=8, swarm_iterations=2),
        st.algorithms.ESPSO(
            population=8, prescreening=True, swarm_iterations=2, global_iterations=2
        ),
        st.algorithms.DESO(design=8, population=1500),
        st.algorithms.BiSSAHA(design=25, iterations=2, local_population=4),
        st.algorithms.GSSOMA(population=4, warm_up=0, local_steps=1),
        st.algorithms.Triad(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_on_a_device_64_runs_cost_few_more_operations_than_2(method, monkeypatch):
    monkeypatch.setattr("saea_torch._device.resolve", lambda *_: torch.device("meta"))
    problem = st.problems.get("ackley", 5, shift=1)

    def cost(runs, seed=0):
        with simulated_device() as counts:
            if method == "fits":
                fit(runs=runs, max_evals=12)
            else:
                options = {"max_evals": 32, "seed": seed, "tensors": True}
                st.minimize_many(problem, None, method, runs=runs, **options)
        return counts.operations, counts.waits

    # With prescreening, luck decides how many generations two runs take to spend their budget.
    seeds = range(6 if isinstance(method, st.algorithms.ESPSO) else 1)
    found = np.mean([cost(2, seed) for seed in seeds], 0), cost(64)
    assert (np.divide(found[1], found[0]) <= 1.5).all()


def test_a_specimen_that_has_moved_does_not_get_anothers_evaluations():
    per_run = [{"outputs": {"curve": st.Fit(TIMES * k)}} for k in range(6)]
    fit(per_run=per_run, max_evals=2, checkpoint="fits")
    with pytest.raises(st.RunFileError, match="that run 1 had"):
        fit(pytest.fail, 5, per_run=per_run[1:], checkpoint="fits")


@pytest.mark.parametrize("slip", [lambda y: {"curve": y.T}, lambda y: {"y": y}])
def test_a_slip_in_what_is_returned_costs_no_budget(slip):
    with pytest.raises(ValueError, match="curve") as caught:
        fit(lambda p, run: slip(decay(p)["curve"]), checkpoint="fits")
    assert caught.value.returned and st.load("fits.0").nfev == 0


@pytest.mark.parametrize(
    ("points", "cause"), [(lambda x: x[:, 0], r"shape \(2, m, 3\)"), (lambda x: x * np.nan, "NaNs")]
)
def test_a_batched_methods_mistakes_are_named(points, cause):
    class Mine(st.algorithms.DESO):
        def generation(self, state, runs, rng):
            yield "mine", points(runs.x)

    with pytest.raises(ValueError, match=cause):
        st.minimize_many(lambda x, run: x.sum(1), LAW, Mine(), runs=2, max_evals=10)
