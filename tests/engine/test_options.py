import inspect
from dataclasses import dataclass

import pytest

import saea_torch as st
from saea_torch.engine.options import DEFAULTS
from saea_torch.formulation.problem import ProblemOptions
from saea_torch.formulation.variables.kinds import VariableKind
from support.processes import python


def test_the_records_have_just_the_arguments_and_defaults_of_minimize():
    _, *parameters = inspect.signature(st.minimize).parameters.values()
    assert {parameter.name: parameter.default for parameter in parameters} == DEFAULTS


def test_counts_are_shorthands_for_outputs():
    counts = {"n_constraints": 2, "n_equalities": 1, "equality_tolerance": 0.5, "maximize": True}
    outputs = {"y": "maximize", "g0": st.Limit(max=0), "g1": st.Limit(equals=0, tolerance=0.5)}
    short, long = (
        ProblemOptions([(0, 1)], **counts).formulate(),
        ProblemOptions([(0, 1)], outputs=outputs).formulate(),
    )
    assert short.goal.outputs == long.goal.outputs


def test_a_new_kind_of_variable_is_one_class():
    @dataclass(frozen=True)
    class Switch(VariableKind):
        def basic(self):
            return st.Choice([False, True])

    bounds = {"on": Switch(size=2)}
    st.minimize(lambda p: -sum(p["on"]), bounds, named=True, max_evals=4, checkpoint="run.db")
    assert st.load("run.db").params["on"].tolist() == [True, True]


@pytest.mark.filterwarnings("ignore")
def test_reading_checking_and_telling_do_without_torch(tmp_path):
    from saea_torch.cli import main

    (tmp_path / "model.py").write_text("def cost(p):\n    return {'cost': p['a']}\n")
    (tmp_path / "p.toml").write_text(
        '[variables]\na = [0, 4]\n[outputs]\ncost = "minimize"\n[program]\nfunction = "model:cost"'
    )
    main(["ask", "p.toml", "-n", "1"])
    (tmp_path / "told.csv").write_text("id,cost\n0,3\n")
    script = (
        "import sys\nfrom saea_torch.cli import main\n"
        "for words in ('tell p.toml told.csv', 'check p.toml', 'show p.toml', 'show p.db'):\n"
        "    assert main(words.split()) == 0\n"
        "print({'torch', 'scipy.stats'} & set(sys.modules))"
    )
    assert python("-c", script, cwd=tmp_path).split()[-1] == "set()"
    assert st.load("p.db").fun == 3
