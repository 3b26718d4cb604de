import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from dask.distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as some

import saea_torch as st
from saea_torch import cli
from saea_torch.evaluation.programs.templates import fill
from support.processes import ROOT, eventually, is_gone, not_under_wine, start

SOLVER = """
import json, subprocess, sys
width = float(open("in.txt").read().split()[1])
if width == 4:
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    open("child", "w").write(str(child.pid))
    child.wait()
if width > 3:
    sys.exit("the mesh is tangled")
print("MASS = 99\\nmass: %s kg" % ("%.16E" % (width - 1) ** 2).replace("E", "D"))
json.dump({"peak": {"stress": [0, width]}}, open("out.json", "w"))
open("log.txt", "w").write(f"{sys.argv[1]}\\nsag is 1\\nsag is {2 * width}")
"""
BOUNDS = {"width": (0, 4), "skin": st.Choice(["$(touch x); {{width}}", "b"])}
OUTPUTS = {"mass": "minimize", "stress": st.Limit(min=0.5), "sag": "track"}
READ = {
    "stress": {"file": "out.json", "key": "peak.stress.1"},
    "sag": {"file": "log.txt", "pattern": r"sag is (\S+)", "take": "last"},
}


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "solver.py").write_text(SOLVER)
    (tmp_path / "in.txt").write_bytes(b"width {{ width }} \xb5m".replace(b"\xb5", b"u"))
    command = [sys.executable, "-S", "solver.py", "{{skin}}"]
    return st.Program(command, templates=["in.txt"], files=["solver.py"], read=READ)


@pytest.mark.filterwarnings("ignore:An evaluation failed")
@pytest.mark.parametrize(
    "where", ["here", "workers", "threads", pytest.param("dask", marks=not_under_wine)]
)
def test_folders_outputs_failures_and_timeouts(program, where, tmp_path):
    widths = [2.1, 1 / 3, 3.5, 0.7, *[4] * (where != "here")]
    options = {"x0": [[width, 0] for width in widths], "max_evals": len(widths), "on_error": "skip"}
    options |= {"timeout": 5} if where != "here" else {}
    if where == "dask":
        with (
            LocalCluster(1, threads_per_worker=2, dashboard_address=None) as own,
            Client(own) as dask,
        ):
            result = st.minimize(program, BOUNDS, outputs=OUTPUTS, executor=dask, **options)
    else:
        pool = {"workers": {"workers": 2}, "threads": {"executor": ThreadPoolExecutor(2)}}
        result = st.minimize(program, BOUNDS, outputs=OUTPUTS, **pool.get(where, {}), **options)
    assert result.outputs == {
        "mass": (0.7 - 1) ** 2,
        "stress": 0.7,
        "sag": 1.4,
        "MASS": 99,
    }
    assert 1 / 3 in result.history.outputs["stress"]
    kept = {float((f / "in.txt").read_text().split()[1]): f for f in (tmp_path / "runs").glob("0*")}
    assert set(kept) == set(widths[2:])
    assert (kept[0.7] / "log.txt").read_text().startswith("$(touch x); {{width}}")
    assert any(str(kept[3.5]) in error and "tangled" in error for error in result.history.error)
    if where != "here":
        assert eventually(lambda: is_gone(int((kept[4] / "child").read_text())))


def test_mistakes_come_before_any_evaluation(program, tmp_path):
    with pytest.raises(FileNotFoundError, match="no-such-solver"):
        st.Program(["no-such-solver"])
    for bounds, outputs, cause in [
        ({"widht": (0, 1), "skin": BOUNDS["skin"]}, OUTPUTS, "in.txt.*Did you mean 'widht'"),
        (BOUNDS | {"depth": (0, 1)}, OUTPUTS, "{{depth}}"),
        (BOUNDS, {"mass": "minimize"}, "output to read"),
        (BOUNDS, None, "needs outputs"),
    ]:
        with pytest.raises(ValueError, match=cause):
            st.minimize(program, bounds, outputs=outputs)
    assert not (tmp_path / "runs").exists()


@given(some.text(), some.text(some.characters(exclude_characters="{}")))
def test_a_label_is_filled_in_as_it_is(label, around):
    assert fill(around + "{{{a}}}{{b}}", {"a": label, "b": 2}) == f"{around}{{{label}}}2"


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_amplifier_is_killed_goes_on_and_takes_a_tighter_limit(tmp_path, capsys):
    ignored = shutil.ignore_patterns("*.db*", "*.runs")
    folder = shutil.copytree(ROOT / "examples" / "amplifier", tmp_path / "amp", ignore=ignored)
    problem, file = folder / "amp.toml", folder / "amp.db"
    process = start("-m", "saea_torch", "run", problem, "--seed", 0)
    assert eventually(lambda: file.exists() and any(folder.glob("amp.runs/0000[3-9]*")))
    process.kill()
    process.communicate()
    before = st.load(file).history
    assert cli.main(["run", str(problem), "--max-evals", "200"]) == 0
    assert (st.load(file).history.x[: len(before)] == before.x).all()
    problem.write_text(problem.read_text("utf-8").replace("min = 60", "min = 70"), "utf-8")
    assert cli.main(["run", str(problem)]) == 0
    result = st.load(file)
    assert (result.nfev, result.outputs["phase_margin"] >= 70, result.fun < 1.5) == (
        300,
        True,
        True,
    )
