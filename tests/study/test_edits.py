"""A study's file answers only for the code that made it."""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import saea_torch as st
from saea_torch.study.edits import code_behind

RIVAL = "def rival(fun, bounds, max_evals, seed): "
EDITS = [
    RIVAL + "fun(np.full(2, {}))",
    "AT = {}\n" + RIVAL + "fun(np.full(2, AT))",
    "AT = np.full(2, {})\n" + RIVAL + "fun(AT)",
    "OPTIONS = dict(at=[{}])\n" + RIVAL + "fun(np.full(2, OPTIONS['at']))",
    "def start(): return np.full(2, {})\n" + RIVAL + "fun(start())",
    "def rival(fun, bounds, max_evals, seed, at={}): fun(np.full(2, at))",
    "def any_one(fun, *_, at): fun(np.full(2, at))\nrival = partial(any_one, at={})",
    "rival = (lambda at: lambda fun, *_: fun(np.full(2, at)))({})",
    "class Own:\n def __init__(self, at): self.at = at\n"
    " def __call__(self, fun, *_): fun(np.full(2, self.at))\nrival = Own({})",
]


def defined(source, name="rival"):
    space = {"np": np, "partial": partial}
    exec(compile(source, "script.py", "exec"), space)
    return space[name]


def value(rival, problem=None):
    problem = problem or st.problems.get("ellipsoid", 2)
    return st.compare({"mine": rival}, {"p": problem}, seeds=1, max_evals=5, path="s").value[0]


def stored():
    return len(Path("s").read_text().splitlines())


@pytest.mark.parametrize("source", EDITS)
def test_an_edited_rival_runs_again_and_one_with_a_new_comment_does_not(source):
    assert value(defined(source.format(3))) == 27
    assert value(defined(source.format(0))) == 0
    assert value(defined("# a remark\n\n" + source.format(3))) == 27
    assert stored() == 2


def test_an_edited_problem_runs_again():
    rival = defined(RIVAL + "fun(np.ones(2))")
    for sign, truth in (("+", 3), ("-", 1)):
        function = defined(f"def f(x): return x @ x {sign} 1", "f")
        assert value(rival, st.problems.Problem("p", function, np.array([[0, 1]] * 2))) == truth


def test_a_function_of_the_users_own_module_counts(monkeypatch):
    codes = set()
    for at in (1, 2):
        module = type(sys)("helpers")
        exec(
            compile(f"__file__ = 'helpers.py'\ndef at(): return {at}", "helpers.py", "exec"),
            vars(module),
        )
        monkeypatch.setitem(sys.modules, "helpers", module)
        codes.add(code_behind(defined("import helpers\n" + RIVAL + "fun(helpers.at())")))
    assert len(codes) == 2


@pytest.mark.parametrize(
    ("start", "count"),
    [("n = 0", "global n; n += 1"), ("n = []", "n.append(1)"), ("n = dict(k=0)", "n['k'] += 1")],
)
def test_a_rival_that_counts_its_calls_is_the_same_rival(start, count):
    rival = defined(f"{start}\n{RIVAL}{count}; fun(np.zeros(2))")
    assert value(rival) == value(rival) == 0 and stored() == 1


def test_a_record_from_before_code_was_noted_still_counts():
    value(defined(EDITS[0].format(3)))
    record = json.loads(Path("s").read_text())
    del record["code"]
    Path("s").write_text(json.dumps(record) + "\n")
    assert value(pytest.fail) == 27


def test_our_own_methods_and_problems_do_not_count_so_an_upgrade_keeps_a_study():
    assert code_behind(st.algorithms.DESO()) == code_behind(st.problems.get("truss")) == ""
