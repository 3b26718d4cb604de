"""What solvers are given, `check` and `export`, and the three examples with their real programs."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import saea_torch as st
from saea_torch.cli import main
from support.processes import ROOT

ECHO = [sys.executable, "-S", "-c"]


def example(name, program):
    if not shutil.which(program):
        pytest.skip(f"It needs {program}.")
    shutil.copytree(ROOT / "examples" / name, name, ignore=shutil.ignore_patterns("*.db", "*.runs"))
    assert len(Path(name, f"{name}.toml").read_text("utf-8").splitlines()) <= 30
    return f"{name}/{name}.toml"


def test_calculix_sizes_a_boom_near_its_fully_stressed_design(capsys):
    assert main(["check", file := example("boom", "ccx")]) == 0
    assert "from boom.dat, lines 4 to 195" in capsys.readouterr().out
    assert main(["run", file, "--seed", "0"]) == main(["export", file, "best"]) == 0
    result = st.load("boom/boom.db")
    needed = (abs(result.outputs["axial"]).reshape(2, 24, 8).max((0, 2)) * result.x / 160).clip(50)
    assert result.fun < 1.05 * 7.85e-3 * (needed[:18].sum() + 2**0.5 * needed[18:].sum())
    assert Path("best/boom.inp").read_text() == Path(result.folder, "boom.inp").read_text()


def test_no_airfoil_that_xfoil_did_not_converge_on_is_feasible():
    file = example("airfoil", "xfoil")
    commands = Path("airfoil/commands.txt")
    commands.write_text(commands.read_text().replace("ITER 100", "ITER 9"))
    assert main(["run", file, "--seed", "0", "--max-evals", "12"]) == 0
    history = st.load("airfoil/airfoil.db").history
    unconverged = np.array(["VISCAL:  Convergence failed" in error for error in history.error])
    assert unconverged.any() and np.isnan(history.y[unconverged]).all()
    assert np.isfinite(history.outputs["lift"][history.error == ""]).all()


def test_ngspice_keeps_a_filter_within_its_mask():
    assert main(["run", example("filter", "ngspice"), "--seed", "0", "--max-evals", "70"]) == 0
    result = st.load("filter/filter.db")
    assert result.fun < 26 and result.outputs["gain"][:50].min() >= -1


def test_steps_get_formats_standard_input_and_an_environment():
    Path("in.txt").write_text("{{h:6.2f}}|{{h[1]:.1e}}|{{n:03d}}|{{twice}}|{{a:5}}\n")
    first = "import sys, os; open('mesh', 'w').write(sys.stdin.read() + os.environ['SIZE'])"
    program = st.Program(
        [[*ECHO, first], [*ECHO, "print(open('mesh').read()); print('y = 1')"]],
        stdin="in.txt",
        env={"SIZE": "n{{n}}"},
    )
    bounds = {"h": st.Real(1, 20, size=2), "n": st.Integer(1, 9), "a:5": st.Choice(["it"])}
    result = st.minimize(
        *(program, bounds),
        **dict(formulas={"twice": "2 * n"}, outputs={"y": "minimize"}, max_evals=1),
        x0={"h": [1.234567, 10], "n": 7, "a:5": "it"},
    )
    assert Path(result.folder, "mesh").read_text() == "  1.23 10.00|1.0e+01|007|14.0|it\nn7"
    assert result.x[0] == 1.23


@pytest.mark.parametrize(
    ("word", "options", "cause"),
    [
        ("{{x:4.2f}}", {}, "does not fit"),
        ("{{x:d}}", {}, "no format"),
        ("{{x}}", {"fail_if": [""]}, "phrases"),
        ("{{x}}", {"env": {"A": "{{z}}"}}, "placeholder in env"),
        ("{{x}}", {"read": {"y": {"column": 0}}}, "number from 1"),
        ("{{x}}", {"read": {"y": {"column": 1, "along": 2}}}, "along needs"),
        ("{{x}}", {"read": {"y": {"after": "a"}}}, "needs a column"),
    ],
)
def test_a_mistake_costs_no_evaluation(word, options, cause):
    with pytest.raises(ValueError, match=cause):
        st.minimize(st.Program([*ECHO, word], **options), {"x": (0, 50)}, outputs={"y": "minimize"})
    assert not Path("runs").exists()


def problem(script, outputs, program=""):
    Path("s.py").write_text(f"a = {{{{a}}}}\n{script}\n")
    Path("p.toml").write_text(
        f"max_evals = 15\nseed = 0\n[variables]\na = [0, 3]\n[outputs]\n{outputs}\n[program]\n"
        f"command = ['{sys.executable}', '-S', 's.py']\ntemplates = ['s.py']\n{program}\n"
    )
    return "p.toml"


def test_rows_are_matched_to_measurements_in_any_order():
    Path("lab.csv").write_text("drag;t\n6;3\n2;1\n")
    script = "print('t CD'); [print(t, a * t) for t in range(5)]"
    file = problem(script, "drag = { column = 'CD', along = 't', measured = 'lab.csv' }")
    assert main(["run", file]) == 0
    assert st.load("p.db").x == pytest.approx(2, abs=1e-4)


def test_check_shows_the_line_of_each_figure_and_of_a_failure(capsys):
    assert main(["check", problem("print('y = 0\\nlog\\ny =', a)", "y = 'minimize'")]) == 1
    out = capsys.readouterr().out
    assert "line 1: y = 0" in out and "line 3: y = 1.5" in out and 'take = "last"' in out
    script, program = "print('y = 1\\nNOT  converged')", "fail_if = ['not converged']"
    assert main(["check", problem(script, "y = 'minimize'", program)]) == 1
    assert "line 2 of stdout.txt" in capsys.readouterr().out and not Path("p.db").exists()


def test_a_formula_that_a_template_uses_is_part_of_the_simulation(capsys):
    script, outputs = "print('y =', {{b:.4f}})", "y = 'minimize'\n[formulas]\nb = '{} * a'"
    assert main(["run", problem(script, outputs.format(2)), "--max-evals", "2"]) == 0
    for factor, cause in ((4, "the formula b"), (1e-9, "written as 0.0000")):
        with pytest.raises(SystemExit):
            main(["run", problem(script, outputs.format(factor))])
        assert cause in capsys.readouterr().err


def test_export_writes_any_design_and_overwrites_nothing(capsys):
    file = problem("print('y =', a)", "y = 'minimize'")
    assert main(["run", file]) == 0
    assert main(["export", file, "third", "--id", "2"]) == 0
    assert "of design 2 are in third" in capsys.readouterr().out
    assert f"a = {st.load('p.db').history.x[2, 0]}" in Path("third/s.py").read_text()
    with pytest.raises(SystemExit):
        main(["export", file, "third"])
    assert "holds other things" in capsys.readouterr().err
