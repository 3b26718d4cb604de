"""Every way into a run file judges it as a resume does."""

import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import saea_torch as st
from saea_torch.cli import main
from saea_torch.engine.options import Options
from saea_torch.engine.preview import check_call

BOX, GRID = {"a": (0, 1), "b": (0, 1)}, np.linspace(0, 1, 5)
QUICK = {"method": "de", "seed": 0, "checkpoint": "r.db"}
METALS = 'metal = { labels = ["steel", "iron", "brass"] }\na = [0, 1]'


def write(variables=METALS, more="", outputs='y = "minimize"', template="{{metal}} {{a}}"):
    Path("in.txt").write_text(template)
    code = "m, a = open('in.txt').read().split(); print('y =', float(a) + 5 * (m != 'steel'))"
    Path("solver.py").write_text(code)
    Path("p.toml").write_text(
        f'max_evals = 6\nseed = 0\nmethod = "de"\n[variables]\n{variables}\n[outputs]\n{outputs}\n'
        f"[program]\ncommand = {[sys.executable, '-S', 'solver.py']}\n"
        f'templates = ["in.txt"]\nfiles = ["solver.py"]\n{more}'
    )


@pytest.fixture
def solved():
    write()
    assert main(["run", "p.toml"]) == 0
    return st.load("p.db")


def exported(*flags):
    assert main(["export", "p.toml", "best", *flags]) == 0
    metal, a = Path("best/in.txt").read_text().split()
    return metal, float(a)


def test_labels_and_variables_in_another_order(solved):
    write('a = [0, 1]\nmetal = { labels = ["brass", "steel", "iron"] }')
    assert exported() == ("steel", pytest.approx(solved.params["a"]))
    assert main(["run", "p.toml"]) == 0
    assert st.load("p.db").params == solved.params


def test_labels_in_another_order_with_a_variable_that_depends_on_them():
    def bounds(labels):
        return {
            "cooling": st.Choice(labels),
            "flow": st.Real(1, 9, when={"cooling": ["oil", "ice"]}),
        }

    options = {"named": True, "max_evals": 6, **QUICK}
    first = st.minimize(lambda p: p.get("flow", 5), bounds(["air", "ice", "oil"]), **options)
    again = st.minimize(pytest.fail, bounds(["oil", "air", "ice"]), **options)
    assert again.history.to_dataframe().equals(first.history.to_dataframe())
    assert again.history.allowed.all()


def test_a_new_constraint(solved, capsys):
    least = solved.params["a"] + 1e-3
    write(more=f"[[constraints]]\nterms = {{ a = 1 }}\nmin = {least}")
    truth = solved.history.y[solved.history.x[:, 1] >= least].min()
    capsys.readouterr()
    assert main(["show", "p.toml"]) == 0 and f"{truth:.10g}" in capsys.readouterr().out
    assert exported()[1] >= least


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"variables": METALS.replace("[0, 1]", "[0, 2]")}, "another problem"),
        ({"template": "{{metal}}  {{a}}"}, "--on-change keep"),
        ({"more": '[formulas]\nz = "y[3]"'}, "The formula z fails"),
    ],
)
def test_what_a_resume_refuses_is_refused_in_the_same_words(solved, capsys, change, cause):
    write(**change)
    said = set()
    for words in ("run p.toml", "check p.toml", "show p.toml", "export p.toml best"):
        with pytest.raises(SystemExit):
            main(words.split())
        said.add(capsys.readouterr().err)
    assert len(said) == 1 and cause in said.pop() and not Path("best").exists()


def test_a_change_that_the_user_calls_harmless(solved):
    write(template="{{metal}}  {{a}}")
    with pytest.warns(UserWarning, match="are kept"):
        assert exported("--on-change", "keep")[0] == "steel"


def test_a_design_that_misses_a_limit_is_exported_only_by_its_id(solved, capsys):
    write(outputs="y = { max = -1 }")
    with pytest.raises(SystemExit):
        exported()
    assert exported(*capsys.readouterr().err.strip(".\n").split()[-2:])[0] == "steel"


def test_a_label_in_the_printed_command_is_one_word(capsys):
    label = "cast iron; echo $HOME"
    command = [sys.executable, "-S", "-c", "print('y = 1')", "{{metal}}"]
    Path("p.toml").write_text(
        f'max_evals = 1\n[variables]\nmetal = {{ labels = ["{label}"] }}\n'
        f'[outputs]\ny = "minimize"\n[program]\ncommand = {command}\n'
    )
    assert main(["run", "p.toml"]) == main(["export", "p.toml", "best"]) == 0
    assert shlex.split(capsys.readouterr().out.splitlines()[-1])[-1] == label


def test_a_slip_that_the_first_evaluation_shows_needs_no_traceback(capsys):
    write(more='[formulas]\nz = "y[3]"', outputs='z = "minimize"')
    with pytest.raises(SystemExit):
        main(["run", "p.toml", "--on-error", "raise"])
    assert "The formula z fails" in capsys.readouterr().err and st.load("p.db").nfev == 1


def test_a_call_is_checked_without_an_evaluation_or_a_file():
    check_call(pytest.fail, Options.of(bounds=BOX, **QUICK))
    with pytest.raises(ValueError, match="Did you mean 'gsga'"):
        check_call(pytest.fail, Options.of(bounds=BOX, method="gsag"))
    assert not list(Path().iterdir())


def test_a_resume_without_its_constraints_is_refused_until_they_are_dropped():
    st.minimize(np.sum, BOX, constraints=LinearConstraint([1, 1], 1), max_evals=4, **QUICK)
    with pytest.raises(st.RunFileError, match=r"constraints=\[\]"):
        st.minimize(pytest.fail, BOX, max_evals=8, **QUICK)
    with pytest.raises(st.RunFileError, match="constraints"):
        st.Optimizer(BOX, **QUICK)
    st.minimize(np.sum, BOX, constraints=[], max_evals=6, **QUICK)
    assert st.minimize(np.sum, BOX, max_evals=8, **QUICK).nfev == 8


def test_a_resume_that_does_not_mention_noise_keeps_it():
    st.minimize(np.sum, BOX, noisy=True, max_evals=4, **QUICK)
    assert "fun_error" in st.minimize(np.sum, BOX, max_evals=4, **QUICK)
    assert "fun_error" not in st.minimize(np.sum, BOX, noisy=False, max_evals=4, **QUICK)


@pytest.mark.parametrize("constraints", [[], LinearConstraint([1, 1], ub=1.2)])
def test_load_relaxes_a_limit_on_a_formula_but_no_constraint(constraints):
    def run(outputs, **more):
        options = {"formulas": {"total": "a + b"}, "named": True, "max_evals": 8, **QUICK, **more}
        return st.minimize(lambda p: {"y": p["a"] + p["b"]}, BOX, outputs=outputs, **options)

    free = run(goal := {"y": "maximize"})
    run(goal | {"total": st.Limit(max=1)}, constraints=constraints)
    relaxed = st.load("r.db", goal | {"total": st.Limit(max=3)})
    assert free.fun > 1.2 and (relaxed.fun <= 1.2 if constraints else relaxed.fun == free.fun)


def test_a_formula_that_the_file_shows_to_be_broken_costs_nothing():
    options = {"outputs": {"top": "minimize"}, "named": True, "max_evals": 3, **QUICK}
    st.minimize(lambda p: {"z": p["a"] + 1j * GRID}, BOX, formulas={"top": "abs(z[1])"}, **options)
    before = Path("r.db").read_bytes()
    for broken in ("max(z)", "z[1]", "abs(z)", "abs(z[9])"):
        with pytest.raises(ValueError, match="every evaluation in"):
            st.minimize(pytest.fail, BOX, formulas={"top": broken}, **options | {"max_evals": 9})
        with pytest.raises(ValueError, match="every evaluation in"):
            st.load("r.db", options["outputs"], {"top": broken})
    assert Path("r.db").read_bytes() == before


@pytest.mark.parametrize(
    "own",
    [
        lambda load, change: {"outputs": {"sag": st.Fit(load * GRID, sigma=change)}},
        lambda load, change: {"outputs": {"sag": st.Limit(max=load)}},
        lambda load, change: {"formulas": {"margin": f"{load} - cost"}},
        lambda load, change: {"x0": [load / 4, 0.5]},
    ],
)
def test_runs_in_another_order_are_refused_whatever_else_has_changed(own):
    def run(loads, change):
        return st.minimize_many(
            lambda p, run: {"sag": p["a"][:, None] * GRID, "cost": p["b"]},
            BOX,
            runs=3,
            max_evals=2,
            named=True,
            outputs={"cost": st.Limit(max=-change)},
            per_run=[own(load, change) for load in loads],
            **QUICK,
        )

    run([1, 2, 3], 5)
    run([1, 2, 3], 4)
    with pytest.raises(st.RunFileError, match="that run 2 had"):
        run([3, 2, 1], 3)


@pytest.mark.parametrize("named", [False, True])
def test_a_masked_value_is_a_failure_in_lockstep(named):
    def simulate(x, run):
        a = x["a"] if named else x[:, 0]
        y = np.ma.masked_equal(np.where(a > 0.5, -999.0, 1 + a), -999.0)
        return {"y": y} if named else y

    options = {"named": True, "outputs": {"y": "minimize"}} if named else {}
    for result in st.minimize_many(simulate, BOX, "de", runs=2, max_evals=6, seed=0, **options):
        np.testing.assert_equal(np.isnan(result.history.y), result.history.x[:, 0] > 0.5)
