"""What schedulers, shared file systems and real simulators do to a run."""

import errno
import json
import os
import pickle
import shutil
import signal
import sqlite3
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import PureWindowsPath

import numpy as np
import psutil
import pytest
import torch
from dask.distributed import Client, LocalCluster
from scipy.optimize import NonlinearConstraint

import saea_torch as st
from saea_torch.evaluation import objective
from saea_torch.storage import run_file
from support.methods import BOX, bowl, optimizer, run
from support.processes import ROOT, eventually, is_gone, not_under_wine, posix, python, start

HEADER = "import os, shutil, signal, subprocess, sys, time, numpy as np, saea_torch as st\n"


@posix("fork")
def test_a_sample_of_random_kills():
    totals = json.loads(python("-m", "benchmarks.reliability.kills", 18, cwd=ROOT))
    for counts in totals.values():
        assert (counts.pop("kills"), counts.pop("evaluations") > 0) == (6, True)
        del counts["in flight"]
        assert set(counts.values()) == {0}


def test_a_backup_and_a_reader_cost_no_evaluation(tmp_path):
    script = """
def callback(intermediate_result):
    n = intermediate_result.nfev
    if n == 4: shutil.copy("run.db", "backup.db")
    if n == 6: subprocess.run([sys.executable, "-m", "saea_torch", "show", "run.db"])
    if n == 20: os._exit(9)
st.minimize(lambda x: x @ x, [(-1, 1)] * 12, "de", seed=0, checkpoint="run.db", callback=callback)
"""
    start("-c", HEADER + script, cwd=tmp_path).communicate()
    assert [st.load(tmp_path / name).nfev for name in ("run.db", "backup.db")] == [20, 4]


def test_a_kill_within_a_commit_is_read_without_writing_and_then_recovered(tmp_path):
    run("ga", max_evals=20, checkpoint=(path := tmp_path / "run.db"))
    torn = tmp_path / "torn" / "run.db"
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE points SET x = zeroblob(9999)")
        shutil.copytree(tmp_path, torn.parent)
    before = torn.read_bytes()
    assert before != path.read_bytes()
    assert (st.load(torn).nfev, torn.read_bytes()) == (20, before)
    np.testing.assert_array_equal(run("ga", checkpoint=torn).history.x, run("ga").history.x)


@pytest.mark.parametrize("change", ["more fields", "fewer fields", "another meaning"])
def test_a_state_of_another_shape_is_rebuilt(change, tmp_path, monkeypatch):
    with monkeypatch.context() as old_release:
        fields = {
            "more fields": lambda state: {"rows": state.rows, "age": 3},
            "fewer fields": lambda state: {},
            "another meaning": lambda state: {"rows": state.rows.double()},
        }[change]
        old_release.setattr("saea_torch.algorithms.protocol.states.flattened", fields)
        before = run("de", max_evals=20, checkpoint=tmp_path / "run.db").history.x
    with pytest.warns(UserWarning, match="continues from all the stored evaluations"):
        result = run("de", checkpoint=tmp_path / "run.db")
    np.testing.assert_array_equal(result.history.x[:20], before)
    assert result.nfev == 60


@pytest.mark.parametrize("synchronous", [False, True])
def test_each_result_is_committed_once_and_in_its_place(synchronous, tmp_path, monkeypatch):
    results, save = [], run_file.RunFile.save

    def counting(self, entries, *rest, **named):
        results.extend(row for row, entry in entries.items() if entry.outcome)
        save(self, entries, *rest, **named)

    monkeypatch.setattr(run_file.RunFile, "save", counting)
    with ThreadPoolExecutor(3) as pool:
        result = run("ga", executor=pool, synchronous=synchronous, checkpoint=tmp_path / "run.db")
    assert sorted(results) == list(range(60))
    np.testing.assert_array_equal(st.load(tmp_path / "run.db").history.x, result.history.x)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
@posix("flock")
def test_a_file_system_without_locks_is_named(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.raises(st.RunFileError, match="cannot lock files"):
        run("ga", pytest.fail, checkpoint=tmp_path / "run.db")


@posix("fork")
def test_a_forked_child_does_not_keep_the_lock(tmp_path):
    script = """
first = st.Optimizer([(0, 1)], checkpoint="run.db")
started, signal_start = os.pipe()
if (child := os.fork()) == 0:
    os.write(signal_start, b"!"), time.sleep(60), os._exit(0)
os.read(started, 1), first.close()
try:
    print(len(st.Optimizer([(0, 1)], checkpoint="run.db").ask(2)))
finally:
    os.kill(child, signal.SIGKILL)
"""
    assert python("-c", HEADER + script, cwd=tmp_path) == "2\n"


def test_odd_paths(tmp_path):
    unc, drive = PureWindowsPath(r"\\host\share\a b.db"), PureWindowsPath(r"C:\runs\a.db")
    assert run_file.uri(unc, "ro") == "file:////host/share/a%20b.db?mode=ro"
    assert run_file.uri(drive, "ro") == "file:///C:/runs/a.db?mode=ro"
    run(
        "ga",
        max_evals=3,
        checkpoint=(path := tmp_path / f"50% #1 é{'?' * (os.name == 'posix')}.db"),
    )
    assert st.load(path).nfev == 3


@posix("sched_setaffinity")
def test_workers_keep_a_large_objective_and_their_output_and_share_the_cores(tmp_path):
    script = """
import ctypes
meshes = []
def simulate(x):
    meshes.append(np.ones(45_000_000 if len(meshes) == 1 else 1))
    print("python", len(meshes), os.environ["OPENBLAS_NUM_THREADS"])
    ctypes.CDLL(None).puts(b"compiled")
    time.sleep(0.4)
    return x @ x
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
del os.environ["OMP_NUM_THREADS"]
assert st.minimize(lambda x: os.getpid(), [(0, 1)], max_evals=1, workers=-1).fun == os.getpid()
assert not st.minimize(simulate, [(-1, 1)] * 2, max_evals=10, workers=2).history.error.any()
"""
    lines = python("-c", HEADER + script, cwd=tmp_path, env={"PYTHONUNBUFFERED": ""}).splitlines()
    assert (len(lines), lines.count("compiled"), lines.count("python 1 1")) == (20, 10, 2)


@pytest.mark.parametrize(
    ("count", "on_failure", "first"),
    [(1, "return None", "sleep"), (2, "raise OSError", "sleep"), (2, "pass", "python")],
)
@posix("SIGTERM to catch")
def test_a_sigterm_that_reaches_the_others_first(count, on_failure, first, tmp_path):
    script = f"""
def simulate(x):
    if x[0] > 0.5 and subprocess.run(["sleep", "600"]).returncode:
        {on_failure}
    return x[0]
st.minimize(simulate, [(0, 1)], x0=[0.1, 0.2, 0.8, 0.9], workers={count}, on_error="skip",
            checkpoint="run.db")
"""
    process = start("-c", HEADER + script, cwd=tmp_path)
    parent = psutil.Process(process.pid)

    def simulators():
        with suppress(psutil.Error):
            return [child for child in parent.children(recursive=True) if child.name() == "sleep"]
        return []

    assert eventually(lambda: len(simulators()) == count)
    family = parent.children(recursive=True)
    for simulator in simulators():
        (simulator if first == "sleep" else simulator.parent()).terminate()
    time.sleep(0.7)
    process.terminate()
    process.communicate(timeout=60)
    assert eventually(lambda: all(is_gone(member.pid) for member in family))
    assert sorted(st.load(tmp_path / "run.db").history.y) == [0.1, 0.2]
    assert st.Optimizer([(0, 1)], checkpoint=tmp_path / "run.db").ask(2).tolist() == [[0.8], [0.9]]


@pytest.mark.parametrize("blow", [signal.SIGTERM, 9])
def test_a_point_that_always_ends_its_worker_has_failed(blow):
    def fun(x):
        return os.kill(os.getpid(), blow) if x[0] == 1 else 1.0

    history = run("ga", fun, x0=[1, 0, 0], max_evals=4, workers=2).history
    assert history.x[history.status == "failed"].tolist() == [[1, 0, 0]]


@posix("SIGTERM to catch")
def test_a_simulator_that_is_terminated_once_runs_again():
    commands = iter(["kill -TERM $$", "true"])

    def fun(x):
        return subprocess.run(next(commands), shell=True, check=True).returncode

    assert run("ga", fun, max_evals=1, on_error="skip").history.y.tolist() == [0]


@posix("SIGTERM to wait for")
def test_the_wait_for_a_signal_does_not_count_against_the_timeout(monkeypatch):
    monkeypatch.setattr(objective, "GRACE", 3)
    result = run(
        "ga", lambda x: subprocess.run("false", check=True), max_evals=1, timeout=2, on_error="skip"
    )
    assert "CalledProcessError" in result.history.error[0]


def test_a_workers_exception_arrives_with_its_traceback():
    def fun(x):
        raise KeyError("mesh")

    with pytest.raises(KeyError, match="mesh") as caught:
        run("ga", fun, workers=2)
    assert "in fun" in str(caught.value.__cause__)


@not_under_wine
def test_an_adaptive_dask_cluster_grows():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "protocol": "tcp",
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        cluster.adapt(minimum=1, maximum=3, interval="50ms", target_duration="50ms")
        with Client(cluster) as client:
            result = run(
                "ga",
                lambda x: time.sleep(0.2) or 1.0,
                executor=client,
                callback=lambda x: len(client.nthreads()) == 3,
            )
    assert "callback" in result.message


def test_the_callers_code_keeps_its_threads():
    threads, seen = torch.get_num_threads(), set()

    def look(x):
        seen.add(torch.get_num_threads())
        return bowl(x)

    torch.set_num_threads(2)
    try:
        run("gsga", look, callback=look, constraints=NonlinearConstraint(look, 0, 99), max_evals=25)
    finally:
        torch.set_num_threads(threads)
    assert seen == {2}


def test_a_copy_takes_the_run_file_only_when_it_is_free(tmp_path):
    original = optimizer("ga", BOX, checkpoint=(path := tmp_path / "run.db"))
    x = original.ask(2)
    early, late = (pickle.loads(pickle.dumps(original)) for _ in range(2))
    with pytest.warns(UserWarning, match="without its run file"):
        early.tell(x, [1, 2])
    original.close()
    late.tell(x[:1], [3])
    assert (early.result().nfev, st.load(path).history.y.tolist()) == (2, [3])


@posix("process groups to kill")
def test_the_external_simulator_is_killed_and_resumes(tmp_path):
    example, path = ROOT / "examples" / "external_simulator.py", tmp_path / "beam.db"

    def saved():
        with suppress(OSError):
            return st.load(path).history.x
        return []

    process = start(example, cwd=tmp_path)
    assert eventually(lambda: len(saved()) >= 40)
    process.kill()
    process.communicate()
    before = saved()
    assert "budget of 150 evaluations is spent" in python(example, cwd=tmp_path)
    assert 40 <= len(before) < len(saved()) == 150
    np.testing.assert_array_equal(saved()[: len(before)], before)
    result = st.load(path)
    assert any("did not converge" in error for error in result.history.error)
    assert result.fun < 1.05 * 114.94  # the optimum, from each section's closed form
