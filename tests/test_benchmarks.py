"""The benchmarks count, score and report as their pages say."""

import importlib

import numpy as np
import pytest

from benchmarks.common.tables import DOCS
from benchmarks.corpus import frozen
from benchmarks.corpus.sources import FIT, LIMITED, MAXIMUM, Simulation
from benchmarks.quality import ours, runner, store
from benchmarks.quality.score import YARDSTICK, Scores
from benchmarks.quality.suites import SUITES, Case
from benchmarks.quality.task import Task
from saea_torch.problems import Problem

REPORTS = sorted(path.parent.name for path in DOCS.parent.glob("benchmarks/*/report.py"))


@pytest.mark.parametrize("folder", REPORTS)
def test_each_table_has_a_place_on_its_page(folder):
    report = importlib.import_module(f"benchmarks.{folder}.report")
    text = "".join((DOCS / page).read_text("utf-8") for page in report.PAGES)
    for part in (*report.PARTS, *getattr(report, "FROM_THE_STORE", ())):
        assert f"<!-- {part.__name__} -->" in text


def test_a_run_is_stopped_at_its_budget_and_scored_by_its_best_feasible_point():
    def endless(task, budget, seed):
        # The value, an inequality and an equality. The fifth point is beyond the budget.
        for x in [1, 0.1, 0], [2, 0, 1e-3], [np.nan, 0, 0], [5, 0, -1e-4], [3, 0, 0]:
            task.problem(np.array(x))

    problem = Problem("own", lambda x: x, np.zeros((3, 2)), n_constraints=2, n_equalities=1)
    assert runner.measured(endless, Task(problem), 4, 0)["best"] == {"4": 5}
    assert runner.measured(endless, Task(problem), 3, 0)["best"] == {"3": np.inf}


@pytest.mark.parametrize("kind", [FIT, MAXIMUM, LIMITED])
def test_each_way_to_state_a_simulation_optimises_what_is_scored(kind):
    def outputs(x):
        y = x.sum() if kind == LIMITED else x - 0.2
        return {"y": y, "g": 0.4 - x[:2], "h": x[2:] - 0.1}

    simulation = Simulation("toy", "", kind, np.tile([0.0, 1.0], (3, 1)), outputs)
    task = Task(frozen.as_problem(simulation), simulation=simulation)
    for label in [ours.DEFAULT, ours.VALUE_ALONE, ours.AS_FUNCTION] + [ours.AS_TEXT] * (
        kind == FIT
    ):
        answers = []

        def method(*arguments):
            answers.append(ours.find(label)(*arguments))

        best = runner.measured(method, task, 16, 0)["best"]["16"]
        assert best == (pytest.approx(answers[0].fun) if answers[0].success else np.inf)
        assert answers[0].nfev == 16


def record(method, budget, seed, **best):
    best = {mark.removeprefix("at_"): value for mark, value in best.items()}
    return dict(suite="own", problem="p", method=method, budget=budget, seed=seed, best=best)


def test_errors_are_in_units_of_the_reference_at_the_smallest_budget():
    records = [
        record(YARDSTICK, 200, 0, at_200=14.0),
        record(ours.DEFAULT, 1000, 0, at_200=13.0, at_1000=10.0),
        record("rival", 1000, 0, at_200=np.inf, at_1000=12.0),
    ]
    scores = Scores("own", [Case("p", 200, None), Case("p", 1000, None)], records)
    (late,) = scores.compare("rival", ours.DEFAULT, 1000)
    assert (late.ratio, late.is_behind) == (pytest.approx(0.52 / 0.02), True)
    (early,) = scores.compare(YARDSTICK, "rival", 200)
    assert (early.ratio, early.infeasible) == (pytest.approx(1.02 / 10.02), (0, 1))
    assert scores.compare(ours.DEFAULT, "rival", 200) == []  # it plans by its budget


def test_every_stored_run_of_ours_names_its_code():
    for key, run in store.read().items():
        method, revision = store.method_and_revision(key.method)
        assert key.suite in SUITES
        assert method in runner.RIVALS or revision or run["commit"]
