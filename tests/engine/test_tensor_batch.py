"""`minimize_many`: a batch of runs keeps the promises of a single one."""

import numpy as np
import pytest
import torch
from scipy import stats

import saea_torch as st
from saea_torch.algorithms.protocol.ranking import completed
from saea_torch.engine.batches import tensor_batch

BOX = [(-2, 3)] * 4
BESTS = np.random.default_rng(0).uniform(-1, 2, (8, 4))

SMALL_SOMA = st.algorithms.GSSOMA(population=6, warm_up=0)


def specimens(x, run):
    return np.square(x - BESTS[run]).sum(1)


def solve(fun=specimens, method="gsga", **options):
    return st.minimize_many(fun, BOX, method, **{"runs": 4, "max_evals": 150, "seed": 0} | options)


@pytest.mark.parametrize("method", ["gsga", "espso", "pespso", "opus", "deso", "bis-saha"])
def test_each_run_gets_its_budget_in_new_points_and_finds_its_own_minimum(method):
    for run, result in enumerate(solve(method=method)):
        history = result.history
        assert result.success and result.nfev == len(np.unique(history.x, axis=0)) == 150
        np.testing.assert_array_equal(history.y, specimens(history.x, run))
        assert result.fun == history.y.min() < 1e-2 and "nfev: 150" in str(result)


@pytest.mark.parametrize(
    "method", ["gsga", "pespso", "deso", st.algorithms.BiSSAHA(design=30), SMALL_SOMA]
)
def test_runs_that_fail_or_are_flat_or_huge_do_not_harm_the_others(method):
    def fun(x, run):
        y, outside = specimens(x, run), x[:, 0] > BESTS[run, 0] + 0.5
        odd = [np.nan, 7.0, np.where(outside, np.inf, y), np.where(outside, 1e300, y)]
        return np.select([run == k for k in range(4)], odd, y)

    dead, flat, *others = results = solve(fun, method, runs=6)
    assert [result.nfev for result in results] == [150] * 6
    assert (dead.success, np.isnan(dead.fun), flat.fun) == (False, True, 7)
    assert max(result.fun for result in others[:2]) < 0.2
    assert max(result.fun for result in others[2:]) < 1e-2


def test_penalties_are_damped_as_in_a_single_run():
    from saea_torch.algorithms.protocol.tensor_archive import _damped

    y = np.random.default_rng(0).random((2, 30))
    y[0, ::3] = np.geomspace(1e9, 1e20, 10)
    expected = [completed(row, np.ones(30, bool)) for row in y]
    np.testing.assert_allclose(_damped(torch.tensor(y)), expected)


def test_the_runs_are_as_good_as_single_ones():
    problem = st.problems.get("rosenbrock", 6, shift=1)
    together = [
        r.fun for r in st.minimize_many(problem, None, "espso", runs=12, max_evals=200, seed=0)
    ]
    alone = [st.minimize(problem, None, "espso", max_evals=200, seed=s).fun for s in range(12)]
    assert len(set(together)) == 12 and stats.mannwhitneyu(together, alone).pvalue > 0.01


def test_tensors_a_maximum_a_fixed_variable_and_chunks(monkeypatch):
    monkeypatch.setattr(tensor_batch, "_CHUNK_BYTES", 100_000)
    sizes = set()

    def fun(x, run):
        sizes.add(len(run.unique()))
        return -(x - run.unsqueeze(1) / 4).square().sum(1)

    options = {"runs": 5, "max_evals": 100, "seed": 0, "tensors": True, "maximize": True}
    results = st.minimize_many(fun, [(-2, 3), (1, 1), (-2, 3)], "gsga", device="cpu", **options)
    assert max(sizes) == 2
    np.testing.assert_allclose(
        [r.x for r in results], [[k / 4, 1, k / 4] for k in range(5)], atol=0.02
    )


def test_a_checkpoint_loses_nothing_and_refuses_another_problem(tmp_path):
    calls, file = [], tmp_path / "many.db"

    def fun(x, run):
        if len(calls) == 7:
            calls.append(0)
            raise KeyboardInterrupt
        calls.append(len(x))
        return specimens(x, run)

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(fun, checkpoint=file)
    for before, after in zip(
        caught.value.result, solve(fun, checkpoint=file, seed=None), strict=True
    ):
        assert not before.success and after.fun < 1e-2
        np.testing.assert_array_equal(after.history.x[: before.nfev], before.history.x)
    assert sum(calls) == 4 * 150 == sum(r.nfev for r in solve(pytest.fail, checkpoint=file))
    with pytest.raises(st.RunFileError, match="other runs"):
        solve(checkpoint=file, runs=5)
    with pytest.raises(st.RunFileError, match="minimize_many"):
        st.load(file)


@pytest.mark.parametrize(
    ("method", "options"), [("auto", {}), ("gsga", {"integrality": [1, 0, 0, 0]})]
)
def test_other_methods_and_options_share_each_call(method, options):
    calls = []
    fun = lambda x, run: calls.append(set(run.tolist())) or specimens(x, run)
    results = solve(fun, method, runs=2, max_evals=60, **options)
    assert calls.count({0, 1}) > 0.7 * len(calls)
    for run, result in enumerate(results):
        np.testing.assert_array_equal(result.history.y, specimens(result.history.x, run))
        assert result.nfev == 60 and (not options or result.x[0] % 1 == 0)


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match="two arguments"):
        solve(lambda x: pytest.fail())
    with pytest.raises(ValueError, match="does not take vectorized"):
        solve(pytest.fail, vectorized=True)
    with pytest.raises(ValueError, match="got 200 points"):
        solve(lambda x, run: 1.0)


def test_compare_makes_a_batch_of_eight_seeds(tmp_path):
    options = {"seeds": 8, "max_evals": 90, "path": tmp_path / "study.jsonl"}
    problems = [st.problems.get("ellipsoid", 4, shift=1)]
    table = st.compare(["espso"], problems, **options)
    assert table["seed"].tolist() == list(range(8)) and table["value"].nunique() == 8
    assert table["cpu_seconds"].nunique() == 1 and table.equals(
        st.compare(["espso"], problems, **options)
    )
