import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saea_torch as st
from saea_kernels import cpu
from saea_torch.cli import main
from saea_torch.cli.bench import report
from support.processes import python


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


def test_run_and_show(capsys):
    command = "run ackley --dim 4 --shift 1 --method gsga --max-evals 70 --seed 0"
    assert main([*command.split(), "--checkpoint", "run.db"]) == 0
    assert main(["show", "run.db", "--csv", "run.csv"]) == 0
    expected = st.minimize(
        st.problems.get("ackley", 4, shift=1), None, "gsga", max_evals=70, seed=0
    )
    assert capsys.readouterr().out.count(f"fun: {expected.fun:.10g}") == 2
    assert len(pd.read_csv("run.csv")) == 70


def test_a_users_function(tmp_path, capsys):
    (tmp_path / "my_wing.py").write_text("def drag(x):\n    return sum(x)\n")
    command = "run my_wing:drag --bounds -2 -2 --bounds 0 1 --max-evals 9 --workers 2"
    assert main(command.split()) == 0
    printed = dict(line.strip().split(": ", 1) for line in capsys.readouterr().out.splitlines())
    fixed, free = map(float, printed["x"].split(","))
    assert fixed == -2 and 0 <= free < 1 and printed["nfev"] == "9"
    assert float(printed["fun"]) == pytest.approx(fixed + free)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run akley", "Did you mean 'ackley'"),
        ("run math:fsum", "--bounds"),
        ("run math:fsun --dim 2 --bounds 0 1", "Did you mean 'fsum'"),
        ("run no_such_module:f --dim 2 --bounds 0 1", "no_such_module"),
        ("show nothing.db", "no run file"),
    ],
)
def test_mistakes_get_one_line(command, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    assert message in capsys.readouterr().err


def test_bench_without_a_gpu():
    command = "-m saea_torch bench --device cpu --models 4 --dim 3 --max-evals 80 --quick"
    output = python(*command.split(), "--repeats", 1, "--runs", 2, "--json", Path("b").absolute())
    rows = json.loads(Path("b").read_text())["methods"]
    assert len(rows) == 10
    assert [row["device"] for row in rows if row["method"] == "deso"] == ["cpu", "cpu, plain NumPy"]
    assert "agrees with the reference" in output
    assert "No GPU" in output
    for part in (
        "NumPy loop",
        "SciPy loop",
        "espso",
        "mosaic",
        f"numpy {np.__version__}",
    ):
        assert part in output


def test_bench_fails_when_a_kernel_is_wrong(monkeypatch, capsys):
    search = cpu.search
    monkeypatch.setattr(cpu, "search", lambda *arguments: 0.99 * search(*arguments))
    for timing in ("_print_local_steps", "_print_methods", "_print_batches"):
        monkeypatch.setattr(report, timing, lambda *arguments: None)
    assert main(["bench", "--device", "cpu"]) == 1
    assert "WRONG" in capsys.readouterr().out
