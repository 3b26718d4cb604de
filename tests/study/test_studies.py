"""Comparing methods, and plotting them."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

import saea_torch as st
from support.methods import bowl, run


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_a_comparison_is_resumable_and_tested_by_rank(tmp_path):
    calls = []

    def random_search(fun, bounds, max_evals, seed):
        calls.append(seed)
        for x in np.random.default_rng(seed).uniform(*bounds.T, (10 * max_evals, len(bounds))):
            fun(x)

    study = (["auto", random_search], [st.problems.get("ellipsoid", 3, shift=0)])
    st.compare(*study, seeds=2, max_evals=30, path=tmp_path / "study.jsonl")
    with (tmp_path / "study.jsonl").open("a") as file:
        file.write('{"method": "cut o')
    runs = st.compare(*study, seeds=4, max_evals=30, path=tmp_path / "study.jsonl")
    assert calls == [0, 1, 2, 3]
    assert runs["value"][0] == st.minimize(study[1][0], max_evals=30, seed=0).fun
    table = st.rank_table(runs)
    assert table["random_search"].iloc[0].endswith(" −")
    assert table.loc["mean rank"].tolist() == ["1.00", "2.00"]


def test_a_misspelt_method_is_refused_before_any_run():
    with pytest.raises(ValueError, match="Did you mean 'deso'"):
        st.compare({"a": pytest.fail, "b": "desso"}, ["ackley"])


def test_convergence_shows_each_methods_median():
    results = [run(method, seed=seed, max_evals=20) for method in ("ga", "de") for seed in range(3)]
    ga, de = st.plots.convergence(results).lines
    assert (ga.get_label(), de.get_label()) == ("GSGA", "DE")
    assert de.get_ydata()[-1] == np.median([result.fun for result in results[3:]])


def test_improvements_follow_a_maximised_run():
    result = run("ga", maximize=True)
    marks = np.vstack([dots.get_offsets() for dots in st.plots.improvements(result).collections])
    np.testing.assert_array_equal(
        np.sort(marks[:, 1]), np.unique(np.maximum.accumulate(result.history.y))
    )


@pytest.mark.parametrize("name", ["mf1", "mf5"])
def test_pareto_front(name):
    result = st.minimize(problem := st.problems.get(name), method="nsga2", max_evals=50, seed=0)
    assert len(st.plots.pareto_front(result, problem.front).collections[1].get_offsets()) == len(
        result.fun
    )


def test_surrogate_plots():
    history = run("ga").history
    model = st.surrogates.Quadratic().fit(history.x, history.y)
    ours, true = st.plots.surrogate_slice(model, [0, 0, 0], 1, (-5, 5), bowl).lines
    np.testing.assert_allclose(ours.get_ydata(), true.get_ydata(), atol=1e-3)
    dots = st.plots.predicted_against_true(model, history.x, history.y).collections[0]
    assert dots.get_label() == "Quadratic, R² = 1.00"


def test_a_result_prints_tidily():
    result = run("ga", bounds={"<span>": (0, 1)}, max_evals=3)
    assert len(repr(result).splitlines()) == 7
    assert "&lt;span&gt;=" in result._repr_html_()


def test_a_study_on_workers_or_dask_equals_the_serial_one_and_resumes(tmp_path, capsys):
    def values(**options):
        methods = {"auto": "auto", "random": lambda f, bounds, n, seed: f(bounds[:, 0] + seed)}
        problems = [st.problems.get("rastrigin", 3, shift=1)]
        return list(st.compare(methods, problems, max_evals=30, **{"seeds": 3} | options)["value"])

    serial, path = values(), tmp_path / "study.jsonl"
    values(seeds=1, path=path)
    assert values(workers=2, path=path, progress=True) == serial
    assert "6/6" in capsys.readouterr().err
    assert len(path.read_text().splitlines()) == 6
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=2, processes=False, **where) as cluster, Client(cluster) as client:
        assert values(executor=client) == serial


def test_a_method_that_never_leaves_its_first_design_is_named():
    with pytest.warns(UserWarning, match="first design of de takes the whole budget"):
        st.compare(["de"], [st.problems.get("ackley", 3, shift=1)], seeds=1, max_evals=20)
