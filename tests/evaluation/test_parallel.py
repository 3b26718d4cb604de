import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

import saea_torch as st
from support.methods import distinct, gain, run
from support.processes import eventually, is_gone, not_under_wine, start

SLEEPER = [sys.executable, "-c", "import time; time.sleep(600)"]


def closure(centre=1.3):
    return lambda x: float(((x - centre) ** 2).sum())


def test_local_workers_take_a_closure_and_do_not_load_torch(tmp_path):
    fun = closure()
    result = run(
        "gsga",
        lambda x: None if "torch" in sys.modules else fun(x),
        workers=4,
        checkpoint=tmp_path / "run.db",
    )
    assert result.history.y.tolist() == [fun(x) for x in result.history.x]
    np.testing.assert_array_equal(st.load(tmp_path / "run.db").history.x, result.history.x)
    assert result.nfev == 60
    assert distinct(result.history.x)
    assert gain(result) > 10


def test_a_standard_process_pool_takes_a_lambda_and_stays_open():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert run("ga", closure(), executor=executor).nfev == 60
        assert executor.submit(abs, -1).result() == 1


def test_the_others_go_on_and_are_saved_while_one_is_slow(tmp_path):
    first, path = threading.Lock(), tmp_path / "run.db"

    def fun(x):
        if first.acquire(blocking=False):
            assert eventually(lambda: st.load(path).nfev == 39)
        return closure()(x)

    with ThreadPoolExecutor(3) as executor:
        assert run("gsga", fun, max_evals=40, executor=executor, checkpoint=path).nfev == 40


def test_synchronous_batches_are_reproducible():
    def fun(x):
        time.sleep(np.random.default_rng().uniform(0, 0.01))
        return closure()(x)

    with ThreadPoolExecutor(5) as executor:
        runs = [run("gsga", fun, executor=executor, synchronous=True) for _ in range(2)]
    np.testing.assert_array_equal(runs[0].history.x, runs[1].history.x)


@pytest.mark.parametrize("synchronous", [False, True])
def test_an_error_waits_for_the_evaluations_under_way(synchronous):
    together = threading.Barrier(4, timeout=60)

    def fun(x):
        if together.wait() == 0:
            raise RuntimeError("the mesh broke")
        time.sleep(0.5)
        return 1.0

    with ThreadPoolExecutor(4) as executor, pytest.raises(RuntimeError, match="mesh") as caught:
        run("ga", fun, max_evals=4, executor=executor, synchronous=synchronous)
    assert caught.value.result.nfev == 3


def test_dead_and_hung_workers_are_replaced_and_their_simulators_ended(tmp_path):
    def fun(x):
        if x[0] in (1, 2):
            simulator = subprocess.Popen(SLEEPER)
            (tmp_path / str(simulator.pid)).touch()
            os._exit(1) if x[0] == 1 else simulator.wait()
        return 1.0

    result = run("ga", fun, x0=[[1, 0, 0], [2, 0, 0]], max_evals=8, timeout=4)
    assert (
        list(result.history.error)
        == ["The worker process died.", "Timed out after 4 s."] + [""] * 6
    )
    assert [eventually(lambda f=f: is_gone(int(f.name))) for f in tmp_path.iterdir()] == [True] * 2


def test_a_timeout_on_an_executor():
    release = threading.Event()
    with ThreadPoolExecutor(2) as executor:
        options = {"x0": [1, 0, 0], "max_evals": 6, "timeout": 1, "executor": executor}
        history = run("ga", lambda x: release.wait() if x[0] == 1 else 1.0, **options).history
    release.set()
    assert history.x[history.status == "failed"].tolist() == [[1, 0, 0]]


def test_an_objective_that_cannot_be_sent_is_refused():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent"):
        run("ga", lambda x: lock.locked(), workers=2)


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.parametrize("blow", ["SIGINT", "SIGKILL"])
def test_ctrl_c_or_a_kill_leaves_no_worker_and_loses_nothing(blow, tmp_path):
    script = f"""if True:
        import os, pathlib, signal, subprocess, saea_torch as st
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def fun(x):
            if x[0] >= 0.5:
                simulator = subprocess.Popen({SLEEPER})
                for pid in (os.getpid(), simulator.pid):
                    pathlib.Path(f"{{pid}}.pid").touch()
                simulator.wait()
            return x[0]
        st.minimize(fun, [(0, 1)], x0=[0.1, 0.2, 0.3, 0.8, 0.9], workers=2, checkpoint="run.db")
    """
    process = start("-c", script, cwd=tmp_path, start_new_session=True)
    assert eventually(lambda: len(list(tmp_path.glob("*.pid"))) == 4)
    os.killpg(process.pid, getattr(signal, blow))
    errors = process.communicate(timeout=120)[1]
    assert eventually(lambda: all(is_gone(int(file.stem)) for file in tmp_path.glob("*.pid")))
    assert sorted(st.load(tmp_path / "run.db").history.y) == [0.1, 0.2, 0.3]
    assert ("The run so far (3 evaluations)" in errors) == (blow == "SIGINT")
    resumed = st.Optimizer([(0, 1)], checkpoint=tmp_path / "run.db")
    assert resumed.ask(2).tolist() == [[0.8], [0.9]]


@not_under_wine
def test_killing_a_dask_worker_loses_nothing(tmp_path):
    fun, killed = closure(), []

    def slow(x):
        time.sleep(0.05)
        return fun(x)

    def kill_one(intermediate_result):
        if intermediate_result.nfev == 10:
            killed.append(next(iter(client.run(os.getpid).values())))
            os.kill(killed[0], signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL)

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        run("ga", slow, executor=client, callback=kill_one, checkpoint=tmp_path / "run.db")
    history = st.load(tmp_path / "run.db").history
    assert is_gone(killed[0])
    assert len(history) == 60
    assert history.y.tolist() == [fun(x) for x in history.x]
    assert distinct(history.x)
