"""Measurements as people save them, a function that is edited, and slips in a problem file."""

import sys
from pathlib import Path

import numpy as np
import pytest

import saea_torch as st
from saea_torch.cli import main
from saea_torch.cli.problem_file import read_problem

SOLVER = f"[program]\ncommand = ['{sys.executable}', '-S', 's.py']\ntemplates = ['s.py']\n"


def problem(outputs="y = 'minimize'", script="print('y =', a)", top="", rest=SOLVER):
    Path("s.py").write_text(f"a = {{{{a}}}}\n{script}\n")
    text = f"max_evals = 12\nseed = 0\n{top}\n[variables]\na = [0, 3]\n[outputs]\n{outputs}\n{rest}"
    Path("p.toml").write_text(text)
    return "p.toml"


def fit_of(text, keys="measured = 'lab.csv'"):
    Path("lab.csv").write_text(text)
    found = read_problem(problem(f"y = {{ column = 'y', along = 't', {keys} }}"))
    return found.sources["y"]["at"], found.options["outputs"]["y"].spec


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("t,y\n1,50\n,\nsecond day,\n2,600\n", [50, 600]),
        ("t,y,remark\n1,800,T=20\n2,50,ok\n", [800, 50]),
        ("t,y\n1,n/a\n2,50\n", [np.nan, 50]),
        ("t;y\n1,0;600\n2,0;1.200\n", [600, 1200]),
        ("t;y\n1,0;1,125\n2,0;2,250\n", [1.125, 2.25]),
        ('t,y\n1,"0,5"\n2,"2,250"\n', [0.5, 2.25]),
        ("t,y\n1,1+2j\n2,(3-4j)\n", [1 + 2j, 3 - 4j]),
    ],
)
def test_measurements_are_read_as_a_person_sees_them(text, values):
    at, fit = fit_of(text)
    np.testing.assert_array_equal([at, fit.measured], [[1, 2], values])


def test_a_header_of_measurements_may_be_capitalised():
    Path("lab.csv").write_text("Time,Force (N)\n1,50\n")
    file = problem("force = { column = 'F', along = 'time', measured = 'lab.csv' }")
    assert read_problem(file).options["outputs"]["force"].spec.measured.tolist() == [50]


def test_a_header_of_a_solver_in_another_case_is_only_offered(capsys):
    file = problem("y = { min = 0, column = 'temp' }", "print('Step Temp\\n1 300')")
    assert main(["check", file]) == 1 and "Did you mean 'Temp'?" in capsys.readouterr().out


def test_a_point_that_may_be_for_thousands_needs_a_setting():
    with pytest.raises(ValueError, match=r"1\.200 may have a thousands point.*decimal"):
        fit_of(text := "t;y\n1;600\n2;1.200\n")
    assert fit_of(text, "measured = { file = 'lab.csv', decimal = ',' }")[1].measured[1] == 1200


def test_one_series_of_a_long_table_is_fitted_by_date_with_its_sigmas():
    rows = ["feed,2021-03-02,4,0.1", "rest,2021-03-02,99,1", "feed,2021-03-03,9,1000"]
    Path("lab.csv").write_text("\n".join(["kind,day,y,sd", *rows]))
    script = (
        "print('day,kind,y')\nfor kind in 'feed', 'rest':\n"
        "    for d in 1, 2, 3: print(f'2021-03-0{d},{kind},{a * d * len(set(kind))/3}')"
    )
    keys = "column = 'y', along = 'day', where = { kind = 'feed' }, sigma = 'sd'"
    assert main(["run", problem(f"y = {{ measured = 'lab.csv', {keys} }}", script)]) == 0
    assert st.load("p.db").x == pytest.approx(2, abs=1e-3)


def test_values_are_converted_to_the_unit_that_is_stated():
    file = problem("y = { goal = 'minimize', unit = 'MHz' }", "print('y = 500 kHz')")
    assert main(["run", file, "--max-evals", "1"]) == 0 and st.load("p.db").fun == 0.5


def test_a_solvers_newtons_are_fitted_to_measured_kilonewtons():
    Path("lab.csv").write_text("t,y [kN]\n1,0.002\n2,0.004\n")
    script = "print('t y[N]'); [print(t, a * t) for t in (1, 2)]"
    assert (
        main(["run", problem("y = { column = 'y', along = 't', measured = 'lab.csv' }", script)])
        == 0
    )
    assert st.load("p.db").x == pytest.approx(2, abs=1e-3)


def test_an_edit_to_a_functions_code_is_a_change_and_a_comment_is_none(capsys):
    Path("traced_model.py").write_text(
        "def f(p):\n    import traced_part\n    return {'y': p['a']}"
    )
    Path("traced_part.py").write_text("LOAD = 1")
    words = ["run", problem(rest="[program]\nfunction = 'traced_model:f'"), "--max-evals", "2"]
    assert main(words) == 0
    Path("traced_part.py").write_text("LOAD = 1  # newtons")
    assert main(words) == 0
    Path("traced_part.py").write_text("LOAD = 2")
    with pytest.raises(SystemExit):
        main(words)
    assert "the module traced_part.py" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"top": "method = 'gsag'"}, "gsga"),
        ({"top": "constraints = 3"}, "constraints"),
        ({"rest": f"{SOLVER}[cluster]\nscheduler = 'slrum'\njobs = 2"}, "slurm"),
        ({"rest": f"{SOLVER}[coarse]\ncommand = ['no-such']\ncost = 0.1"}, "no-such"),
        ({"rest": f"{SOLVER}fail_if = 3"}, "fail_if must be"),
        ({"outputs": "y = { goal = 'minimize', take = 'lats' }"}, "last"),
        ({"outputs": "y = { min = 0, size = 'vary' }"}, "varies"),
    ],
)
def test_check_finds_a_slip_before_its_trial(parts, cause, capsys):
    with pytest.raises(SystemExit):
        main(["check", problem(**parts)])
    assert cause in capsys.readouterr().err and not Path("p.runs").exists()


def test_nothing_is_exported_until_the_unit_of_a_limit_is_stated(capsys):
    script = "print('y =', -a); print('d =', f'{1000 * a} ps' if a < 1 else f'{a} ns')"
    outputs, top = "y = 'minimize'\nd = { max = 500%s }", "x0 = [{ a = 2 }, { a = 0.25 }]"
    assert main(["check", problem(outputs % "", script, top)]) == 0
    assert "d = 2 ns; d <= 500 holds" in capsys.readouterr().out
    assert main(["run", "p.toml"]) == 1
    with pytest.raises(SystemExit):
        main(["export", "p.toml", "best"])
    assert "no answer yet" in capsys.readouterr().err and not Path("best").exists()
    assert main(["export", problem(outputs % ", unit = 'ps'", script, top), "best"]) == 0
    assert Path("best/s.py").read_text().startswith("a = 0.25\n")


def test_measurements_may_have_the_header_of_the_solvers_column():
    Path("lab.csv").write_text("t,kind,conc\n1,feed,5\n1,product,3\n")
    keys = "along = 't', where = { kind = 'product' }, measured = 'lab.csv'"
    found = read_problem(problem(f"product = {{ column = 'conc', {keys} }}"))
    assert found.options["outputs"]["product"].spec.measured.tolist() == [3]
    with pytest.raises(ValueError, match=r'measured = \{ file = "lab.csv", column ='):
        read_problem(problem(f"product = {{ column = 'c', {keys} }}"))


def test_the_result_shows_an_array_with_a_limit_and_why_designs_were_not_read(capsys):
    script = "print('y =', a, '\\nnode g\\n1 4', '\\n** step too small' * (a < 1), '\\n2 7')"
    outputs = "y = 'minimize'\ng = { column = 'g', max = 9 }"
    main(["run", problem(outputs, script, "x0 = [{ a = 2 }, { a = 0.5 }]"), "--max-evals", "2"])
    lines = dict(line.strip().split(": ", 1) for line in capsys.readouterr().out.splitlines())
    assert lines["outputs"] == "y=2, g=4 to 7" and "set skip = " in lines["unread"]
