"""One run of a study, and the record that is kept of it."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from saea_torch import _device, metrics
from saea_torch.algorithms import Algorithm, registry
from saea_torch.engine.method import identity
from saea_torch.engine.minimize import minimize
from saea_torch.engine.minimize_many import minimize_many, obstacle, stated_by
from saea_torch.evaluation.programs.inputs import digest
from saea_torch.formulation.outputs.by_position import read_values
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.scoring import score_numbers
from saea_torch.formulation.problem import ProblemOptions
from saea_torch.problems import Problem
from saea_torch.storage.study_file import KEY
from saea_torch.study.instances import code_of, instance_of

Record = dict[str, Any]
# Any other optimiser: rival(fun, bounds, max_evals, seed). It is stopped when the budget is spent.
Rival = Callable[[Callable[[np.ndarray], float], np.ndarray, int, int], Any]

_FRESH_DRAWS = 20  # at a noisy run's answer, if its problem has no true function


class Trial(NamedTuple):
    label: str
    method: str | Algorithm | Rival
    name: str
    problem: Problem
    max_evals: int
    seed: int

    @property
    def key(self) -> tuple[Any, ...]:
        return self.label, self.name, len(self.bounds), self.max_evals, self.seed

    @property
    def bounds(self) -> np.ndarray:
        space = ProblemOptions().formulate(self.problem).space
        return np.column_stack([space.low, space.high])

    @property
    def fingerprint(self) -> Record:
        """What a stored record must agree on, beyond its labels."""
        if callable(self.method):
            return {"instance": instance_of(self.problem)}
        objectives = getattr(self.problem, "n_objectives", 1)
        settings = identity(*registry.resolve(self.method, objectives))
        own = {"own_code": code} if (code := code_of(self.method)) else {}
        return {"instance": instance_of(self.problem), "settings": digest(settings)} | own


# From a trial, its objectives (n, k), and what the method returned. Lower is better, and a point
# that failed or is infeasible has infinite values.
Score = Callable[[Trial, np.ndarray, Any], Record]


class _BudgetSpent(BaseException):
    """Not an Exception, so that no rival swallows it."""


class _Stopwatch:
    """The CPU time of a run, less that of its objective."""

    def __init__(self) -> None:
        self._start = time.process_time()

    def untimed(self, objective: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            before = time.process_time()
            value = objective(*arguments)
            self._start += time.process_time() - before
            return value

        return call

    def records(self, trials: list[Trial]) -> list[Record]:
        """The first fields of each. They share the time."""
        seconds = {"cpu_seconds": round((time.process_time() - self._start) / len(trials), 2)}
        return [dict(zip(KEY, t.key, strict=True)) | t.fingerprint | seconds for t in trials]


def run_trial(trial: Trial, score: Score, **options: Any) -> Record:
    problem, goal = trial.problem, ProblemOptions().formulate(trial.problem).goal
    points: list[np.ndarray] = []
    outputs: list[np.ndarray] = []
    stopwatch = _Stopwatch()

    @stopwatch.untimed
    def objective(x: np.ndarray) -> Any:
        if len(outputs) == trial.max_evals:
            raise _BudgetSpent
        value = problem(x)
        points.append(np.array(x, dtype=float))
        outputs.append(_outputs(value, goal, trial.name))
        return value

    answer: Any = None
    if callable(trial.method):
        with suppress(_BudgetSpent):
            answer = trial.method(objective, trial.bounds, trial.max_evals, trial.seed)
    else:
        options = stated_by(problem) | {"max_evals": trial.max_evals, "seed": trial.seed} | options
        if goal.n_equalities:  # left to itself, it would scale the tolerance that it is scored by
            options["equality_tolerance"] = goal.tolerance
        answer = minimize(objective, method=trial.method, progress=False, **options)
    (record,) = stopwatch.records([trial])
    y, violations = _lower_is_better(outputs, goal)
    if len(y) and (goal.noisy or getattr(problem, "true_function", None)):
        if callable(trial.method):
            chosen = np.array(points)[_best_rows(y, violations)]
        else:
            chosen = np.atleast_2d(answer.x)
        truths = [_true_outputs(problem, x, goal) for x in chosen if np.isfinite(x).all()]
        y, violations = _lower_is_better(truths, goal)
    if goal.n_constraints:
        record["maxcv"] = float(violations.min(initial=np.inf))
    is_feasible = (violations == 0) & ~np.isnan(y).any(1)
    return record | score(trial, np.where(is_feasible[:, None], y, np.inf), answer)


def _lower_is_better(outputs: list[np.ndarray], goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    """The objectives (n, k), and the largest violations (n,)."""
    y, g = np.hsplit(np.reshape(outputs, (-1, goal.n_columns)) * goal.signs, [goal.n_objectives])
    return y, np.nan_to_num(goal.violations(g).max(1, initial=0), nan=np.inf)


def _best_rows(y: np.ndarray, violations: np.ndarray) -> np.ndarray:
    """The rows that look best, as a rival sees them."""
    rows = np.flatnonzero((violations == violations.min()) & ~np.isnan(y).any(1))
    if y.shape[1] > 1:
        return rows[metrics.non_dominated(y[rows])]
    return rows[y[rows, 0].argsort()[:1]]


def _true_outputs(problem: Any, x: np.ndarray, goal: Goal) -> np.ndarray:
    exact = getattr(problem, "true_function", None)
    values = [exact(x)] if exact else [problem(x) for _ in range(_FRESH_DRAWS)]
    return np.mean([_outputs(value, goal, "The problem") for value in values], 0)


def _outputs(value: Any, goal: Goal, whose: str) -> np.ndarray:
    return score_numbers(read_values(value, 1, goal, whose)[0], goal).y


def can_run_as_a_batch(trial: Trial) -> bool:
    if callable(trial.method) or not isinstance(trial.problem, Problem):
        return False
    _, algorithm = registry.resolve(trial.method, trial.problem.n_objectives)
    return not obstacle(algorithm, stated_by(trial.problem))


def run_batch(trials: list[Trial], score: Score, **options: Any) -> list[Record]:
    """Trials that differ only in their seeds. All the seeds together seed it."""
    first, problem = trials[0], trials[0].problem
    if len(trials) == 1:
        return [run_trial(first, score, **options)]
    home = getattr(problem.function, "__module__", None) or ""
    takes_tensors = home.startswith("saea_torch.problems") and not home.endswith("foreign")
    stopwatch = _Stopwatch()

    @stopwatch.untimed
    def objective(x: Any, run: Any) -> Any:
        return problem(x) if takes_tensors else list(map(problem, x))

    seed = int(np.random.SeedSequence([trial.seed for trial in trials]).generate_state(1)[0])
    options |= {"max_evals": first.max_evals, "seed": seed, "progress": False}
    options |= {"method": first.method, "tensors": takes_tensors, **stated_by(problem)}
    algorithm: Any = registry.resolve(options["method"], 1)[1]
    wants_a_gpu = algorithm.batch_gains_from_a_gpu(problem.dim, len(trials))
    options["device"] = _device.resolve(options.get("device", "auto"), wants_a_gpu)
    answers = minimize_many(objective, runs=len(trials), **options)
    sign = -1 if problem.maximize else 1
    return [
        record | score(trial, np.nan_to_num(sign * answer.history.y[:, None], nan=np.inf), answer)
        for record, trial, answer in zip(stopwatch.records(trials), trials, answers, strict=True)
    ]


def with_a_curve(trial: Trial, y: np.ndarray, answer: Any) -> Record:
    curve = np.minimum.accumulate(y[:, 0]).tolist() or [np.inf]
    return best_or_front(trial, y, answer) | {"curve": curve}


def best_or_front(trial: Trial, y: np.ndarray, _: Any, marks: Iterable[int] = ()) -> Record:
    """With one objective, `best_at` has the best value after each number of evaluations."""
    if y.shape[1] == 1:
        best_at = {str(mark): float(y[:mark].min()) for mark in marks if mark <= trial.max_evals}
        return {"value": float(y.min(initial=np.inf)), "best_at": best_at}
    y, true_front = y[np.isfinite(y).all(1)], trial.problem.front
    if len(y) == 0:
        return {"value": 1.0, "hypervolume_ratio": 0.0}
    front = y[metrics.non_dominated(y)]
    ratio = metrics.hypervolume_ratio(front, true_front)
    return {
        "value": 1 - ratio,
        "hypervolume_ratio": ratio,
        "generational_distance": metrics.generational_distance(front, true_front),
        "maximum_spread": metrics.maximum_spread(front, true_front),
    }
