"""A portfolio of one's own, and what the default does with cheap constraints."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import saea_torch as st
from saea_torch.algorithms import Portfolio, Triad

RIPPLES = st.problems.get("rastrigin", 6, shift=1)


@dataclass(frozen=True)
class Jitter:
    name = "jitter"
    growth: float = 1.5

    def prior(self, context):
        return 1.0

    def start(self, at, context):
        return 0.1

    def step(self, radius, context, rng):
        task = context.task
        point = task.archive.x[task.best] + radius * rng.normal(1, task.dim)
        rows = yield self.name, point.clamp(0, 1)
        return radius * self.growth ** (1 if rows[0] == task.best else -0.25)


def test_a_search_of_ones_own_converges_alone_and_joins_the_default():
    bowl, box = lambda x: np.sum((x - 0.7) ** 2), [(0, 1)] * 4
    assert st.minimize(bowl, box, Portfolio([Jitter()]), max_evals=300, seed=0).fun < 1e-5
    both = Portfolio([*Triad().searches, Jitter()])
    sources = set(st.minimize(RIPPLES, method=both, max_evals=200, seed=0).history.source)
    assert {"jitter", "trust region"} <= sources


@dataclass(frozen=True)
class Heavy(Jitter):
    name = "heavy"

    def weight(self, context):
        return 100


@dataclass(frozen=True)
class Hopeful(Jitter):
    name = "hopeful"

    def promise(self, radius, context):
        return 1e9


@pytest.mark.parametrize("search", [Heavy(), Hopeful()], ids=repr)
def test_a_search_of_any_class_may_have_a_weight_or_a_promise(search):
    result = st.minimize(RIPPLES, method=Portfolio([Jitter(), search]), max_evals=60, seed=0)
    assert (result.history.source == search.name).sum() >= 48


@pytest.mark.parametrize(("x0", "is_warm"), [(None, False), ([0.69] * 4, True), ([0.1] * 4, False)])
def test_a_start_is_warm_only_from_a_design_near_a_minimum(x0, is_warm):
    starts = []

    class Watching(Jitter):
        def start(self, at, context):
            starts.append(at.is_warm)
            return 0.1

    bowl = lambda x: np.sum((x - 0.7) ** 2)
    st.minimize(bowl, [(0, 1)] * 4, Portfolio([Watching()]), x0=x0, max_evals=20, seed=0)
    assert starts == [is_warm]


def test_its_state_is_kept_in_the_run_file():
    options = {"method": Portfolio([Jitter()]), "max_evals": 60, "seed": 0}
    calls = itertools.count()
    whole = st.minimize(RIPPLES, **options)
    st.minimize(RIPPLES, checkpoint="run.db", callback=lambda x: next(calls) == 30, **options)
    resumed = st.minimize(RIPPLES, checkpoint="run.db", **options)
    np.testing.assert_array_equal(resumed.history.x, whole.history.x)


@pytest.mark.parametrize("name", sorted({search.name for search in Triad().searches}))
def test_any_search_can_be_left_out(name):
    rest = Portfolio([search for search in Triad().searches if search.name != name])
    assert st.minimize(RIPPLES, method=rest, max_evals=60, seed=0).nfev == 60


@pytest.mark.parametrize("searches", [[], [object()]])
def test_a_list_without_searches_is_refused(searches):
    with pytest.raises(TypeError, match="name, prior, start and step"):
        Portfolio(searches)


@pytest.mark.parametrize("problem", [RIPPLES, st.problems.get("g09")], ids=["plain", "limits"])
def test_a_cheap_constraint_that_never_binds_changes_nothing(problem):
    rules = [LinearConstraint(np.ones(problem.dim), ub=1e3), NonlinearConstraint(np.max, -99, 99)]
    free, ruled = (st.minimize(problem, constraints=c, max_evals=120, seed=0) for c in ((), rules))
    np.testing.assert_array_equal(free.history.x, ruled.history.x)


def test_linear_rules_that_are_stated_alone_are_one_matrix():
    rows = np.diff(np.eye(6), axis=0)
    alone, together = [LinearConstraint(row, ub=0) for row in rows], LinearConstraint(rows, ub=0)
    a, b = (st.minimize(RIPPLES, constraints=c, max_evals=60, seed=0) for c in (alone, together))
    np.testing.assert_array_equal(a.history.x, b.history.x)


@dataclass(frozen=True)
class Careless(Jitter):
    def step(self, radius, context, rng):
        point = context.archive.x[context.task.best]
        point += radius * rng.normal(context.task.dim)
        rows = yield self.name, point.clamp(0, 1)[None]
        return radius * self.growth ** (1 if rows[0] == context.task.best else -0.25)


def test_a_search_that_moves_a_point_in_place_does_not_spoil_the_archive():
    first, second = (
        st.minimize(RIPPLES, method=Portfolio([search]), max_evals=40, seed=0).history.x
        for search in (Jitter(), Careless())
    )
    np.testing.assert_array_equal(first, second)


def test_a_search_in_place_of_a_method_is_told_of_portfolio():
    with pytest.raises(TypeError, match=r"Portfolio\(\[search\]\)"):
        st.minimize(RIPPLES, method=Jitter())
