"""A cheap model beside the true one."""

import csv
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import saea_torch as st
from saea_torch import cli
from saea_torch.algorithms.portfolio.searches.coarse import Coarse

BEST, BOX = np.linspace(0.15, 0.85, 12), [(0, 1)] * 12


def fine(x):
    return np.sum(np.geomspace(1, 20, 12) * np.abs(x - BEST) ** 1.5) + np.sum(
        np.diff(x - BEST) ** 2
    )


def quick(x):
    return 0.7 * fine(x + 0.01) - 3


def run(coarse=quick, fun=fine, **options):
    return st.minimize(
        fun, BOX, coarse=coarse, **{"coarse_cost": 0.05, "max_evals": 40, "seed": 0} | options
    )


def test_a_good_coarse_model_pays_and_the_books_balance():
    calls = []
    result = run(lambda x: calls.append(x) or quick(x))
    alone = [st.minimize(fine, BOX, max_evals=60, seed=seed).fun for seed in range(3)]
    assert np.median([result.fun, run(seed=1).fun, run(seed=2).fun]) < min(np.median(alone), 0.07)
    assert result.fun == fine(result.x)
    assert (len(result.history), len(result.coarse_history)) == (result.nfev, len(calls))
    assert 39 < result.cost == pytest.approx(result.nfev + 0.05 * len(calls)) and result.cost <= 40
    assert result.success and result.agreement["y"] > 0.6 and "rank correlation" in str(result)


def test_an_unrelated_one_gets_little_of_the_budget():
    results = [run(lambda x: np.sin(1e3 * x).sum(), seed=seed, max_evals=60) for seed in range(3)]
    assert np.median([result.nfev for result in results]) >= 52


@pytest.mark.parametrize(
    ("coarse", "options", "is_alike"),
    [
        (lambda x: 5 * fine(x) + 100, {}, True),
        (lambda x: -fine(x), {}, False),
        (lambda x: (fine(x), [x[0] - 0.501]), {"n_constraints": 1}, True),
        (lambda x: (fine(x), [x[0] + 5]), {"n_constraints": 1}, False),
        (lambda x: x - BEST + 0.001, {"n_residuals": 12}, True),
        (lambda x: x - BEST + 5, {"n_residuals": 12}, False),
    ],
)
def test_the_coarse_search_starts_on_its_own_values_only_if_they_are_alike(
    coarse, options, is_alike, monkeypatch
):
    def fun(x):
        return x - BEST if "n_residuals" in options else (fine(x), [x[0] - 0.5])

    is_own, search = [], Coarse._search

    def watched(self, state, relation, *rest):
        is_own.append(relation is None)
        return search(self, state, relation, *rest)

    monkeypatch.setattr(Coarse, "_search", watched)
    run(coarse, fun if options else fine, **options)
    assert (is_own[-1], any(is_own)) == (False, is_alike)


def test_its_failures_are_not_those_of_the_designs():
    def broken(x):
        raise OSError("no licence")

    with pytest.warns(UserWarning, match="coarse model failed 10 times.*no licence"):
        result = run(broken, on_error="skip")
    assert (result.nfev, result.success, set(result.history.error)) == (39, True, {""})


def test_limits_and_a_fit():
    def model(shift):
        return lambda x: {"curve": (1 + shift) * x**2 + shift, "sum": x[:2].sum() - shift}

    outputs = {"curve": st.Fit(BEST**2), "sum": st.Limit(max=BEST[:2].sum() + 0.01)}
    result = run(model(0.05), model(0), outputs=outputs, max_evals=30)
    assert result.success and result.fun < 1e-4


@pytest.mark.parametrize("options", [{"workers": 2}, {"vectorized": True}])
def test_each_point_reaches_its_own_model(options):
    result = run(
        lambda x: -1 + np.square(x).sum(-1), lambda x: np.square(x).sum(-1), max_evals=15, **options
    )
    assert (result.history.y == np.square(result.history.x).sum(1)).all() and result.cost <= 15
    assert (result.coarse_history.y == np.square(result.coarse_history.x).sum(1) - 1).all()


KILLED = """
import os, sys
sys.path.insert(0, {folder!r})
from test_coarse_model import quick, run
calls = []
def dying(x):
    calls.append(x)
    return quick(x) if len(calls) <= 50 else os._exit(9)
run(dying, checkpoint={file!r}, max_evals=20)
"""


def test_a_killed_run_resumes_with_both_histories(tmp_path):
    calls, file = [], str(tmp_path / "run.db")
    script = KILLED.format(folder=str(Path(__file__).parent), file=file)
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    before = st.load(file)
    after = run(lambda x: calls.append(x) or quick(x), checkpoint=file, max_evals=20)
    assert (len(before.coarse_history), len(after.coarse_history)) == (50, 50 + len(calls))
    assert (after.history.x[: before.nfev] == before.history.x).all() and 19 < after.cost <= 20
    alone = st.minimize(fine, BOX, checkpoint=file, max_evals=25)
    assert (alone.nfev, len(alone.coarse_history)) == (after.nfev + 5, 50 + len(calls))


def test_a_new_limit_judges_both_histories_afresh(tmp_path):
    model = lambda x: {"cost": fine(x), "first": x[0]}
    options = {"checkpoint": tmp_path / "run.db", "outputs": {"cost": "minimize"}}
    before = run(model, model, max_evals=12, **options)
    options["outputs"] |= {"first": st.Limit(min=0.5)}
    after = run(model, model, max_evals=24, **options)
    assert after.x[0] >= 0.5 and len(after.coarse_history) > len(before.coarse_history)
    history = st.load(options["checkpoint"]).coarse_history
    np.testing.assert_allclose(history.g[:, 0], 0.5 - history.x[:, 0])


def test_ask_and_tell_in_mixed_batches_and_in_a_copy():
    optimizer = st.Optimizer(BOX, coarse_cost=0.1, max_evals=25, seed=0)
    while not optimizer.done:
        x = optimizer.ask(5)
        optimizer = pickle.loads(pickle.dumps(optimizer))
        y = [
            (quick if flag else fine)(p) for p, flag in zip(x, optimizer.is_coarse(x), strict=True)
        ]
        optimizer.tell(x[::-1], y[::-1])
    result = optimizer.result()
    assert result.history.y.tolist() == list(map(fine, result.history.x))
    assert result.coarse_history.y.tolist() == list(map(quick, result.coarse_history.x))
    with pytest.raises(ValueError, match="which model"):
        optimizer.tell(result.coarse_history.x[-1], 0.0)


PROBLEM = (
    "max_evals = 12\nseed = 0\n[variables]\na = [0, 1]\nb = [0, 1]\n[outputs]\ncost = 'minimize'\n"
)


def test_a_problem_file_with_two_programs(tmp_path):
    def table(name, shift):
        code = f"print('cost =', ({{{{a}}}} - 0.3) ** 2 + {{{{b}}}} + {shift})"
        return f"[{name}]\ncommand = ['{sys.executable}', '-S', '-c', \"{code}\"]\n"

    (tmp_path / "p.toml").write_text(
        PROBLEM + table("program", 0) + table("coarse", 9) + "cost = 0.1"
    )
    assert cli.main(["run", str(tmp_path / "p.toml")]) == 0
    result = st.load(tmp_path / "p.db")
    assert result.history.y.max() < 9 <= result.coarse_history.y.min()
    assert len(list((tmp_path / "p.runs" / "coarse").glob("0*"))) == 1


def test_a_sheet_says_which_model_each_row_is_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(
        PROBLEM.replace("max_evals = 12", "max_evals = 24") + "[coarse]\ncost = 0.1"
    )
    for _ in range(4):
        assert cli.main(["ask", "p.toml", "-n", "6"]) == 0
        header, *rows = csv.reader((tmp_path / "next.csv").read_text("utf-8-sig").splitlines())
        rows = [[*row[:-1], float(row[2]) + 9 * (row[1] == "coarse")] for row in rows]
        with open("next.csv", "w", newline="") as file:
            csv.writer(file).writerows([header, *rows])
        assert (
            cli.main(["tell", "p.toml", "next.csv"])
            == cli.main(["tell", "p.toml", "next.csv"])
            == 0
        )
    result = st.load("p.db")
    assert result.history.y.max() < 9 <= result.coarse_history.y.min()
    assert result.nfev + len(result.coarse_history) == 24


@pytest.mark.parametrize(
    "options",
    [
        {"coarse_cost": None},
        {"coarse_cost": 1},
        {"method": "gsga"},
        {"noisy": True},
        {"n_objectives": 2},
    ],
)
def test_what_is_refused_before_any_evaluation(options):
    kind = TypeError if options == {"coarse_cost": None} else ValueError
    with pytest.raises(kind, match="coarse"):
        run(pytest.fail, pytest.fail, **options)
