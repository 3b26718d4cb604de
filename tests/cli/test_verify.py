import shutil
import sys
from pathlib import Path

import pytest

import saea_torch as st
from saea_torch.cli import main
from support.processes import ROOT

SOLVER = """import sys
a, load, wind = map(float, sys.argv[1:])
print("cost =", a)
print("lift =", a - load - wind)
"""
PROBLEM = f"""max_evals = 30
min_yield = 0.9
seed = 0
[variables]
a = [0, 8]
[outputs]
cost = "minimize"
lift = {{ min = 0 }}
[cases]
load = [2, 4]
[scatter]
a = 0.3
wind = {{ distribution = "norm", loc = 1, scale = 0.4 }}
[program]
command = ['{sys.executable}', "-S", "solver.py", "{{{{a:.3f}}}}", "{{{{load}}}}", "{{{{wind}}}}"]
files = ["solver.py"]
"""


def test_a_problem_file_runs_and_is_verified(capsys):
    Path("solver.py").write_text(SOLVER)
    Path("p.toml").write_text(PROBLEM)
    assert main(["run", "p.toml"]) == 0
    result = st.load("p.db")
    assert 5 + 0.5 * 1.28 < result.fun < 5 + 0.5 * 1.4
    assert len(list(Path("p.runs").glob("0*"))) == 2 and Path(result.folder).is_dir()
    assert main(["export", "p.toml", "best"]) == 0
    assert f"{result.fun:.3f}" in capsys.readouterr().out
    for load in 2, 4:
        assert main(["export", "p.toml", f"best{load}", "--case", f"load={load}"]) == 0
        printed = capsys.readouterr().out
        assert f"in the case load={load} " in printed and f"{result.fun:.3f} {load}" in printed
    with pytest.raises(SystemExit):
        main(["export", "p.toml", "other", "--case", "load=3"])
    assert "The choices are: load=2, load=4" in capsys.readouterr().err
    assert main(["check", "p.toml"]) == 0
    assert "The design in the case load=2:" in capsys.readouterr().out

    assert main(["verify", "p.toml", "--samples", "12"]) == 0
    assert "of 12 samples pass" in capsys.readouterr().out
    (file,) = Path().glob("p-verify-*.db")
    assert st.load(file).nfev == 24 and st.load("p.db").nfev == 30


def test_a_sheet_has_the_settings_and_gives_them_back():
    Path("p.toml").write_text(PROBLEM.partition("[program]")[0])
    for _ in range(3):
        main(["ask", "p.toml", "-n", "10", "--sheet", "next.csv"])
        header, *lines = Path("next.csv").read_text(encoding="utf-8-sig").splitlines()
        assert header == "id,a,wind,load,cost,lift"
        rows = [list(map(float, line.split(",")[:4])) for line in lines]
        told = [f"{k:.0f},{a},{wind},{load},{a},{a - load - wind}" for k, a, wind, load in rows]
        Path("next.csv").write_text("\n".join([header, *told]))
        main(["tell", "p.toml", "next.csv"])
    result = st.load("p.db")
    assert result.nfev == 30 and result.cases.keys() == {"load=2", "load=4"}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"norm"', '"nrom"', "Did you mean 'norm'"),
        ("scale = 0.4", "sigma = 0.4", "sigma"),
        (", scale = 0.4", "", "needs its scale"),
        ("a = 0.3", "a = 0.3\nmax_evals = 9", "at the top"),
    ],
)
def test_a_fault_in_the_tables_is_named(old, new, words, capsys):
    Path("p.toml").write_text(PROBLEM.replace(old, new))
    with pytest.raises(SystemExit):
        main(["check", "p.toml"])
    assert words in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_amplifier_gives_every_output_in_a_corner():
    shutil.copytree(ROOT / "examples" / "amplifier", "amplifier")
    assert main(["check", "amplifier/corners.toml"]) == 0
