"""[cluster], with Dask's scheduler and workers on this machine."""

import os
import signal
from pathlib import Path

import pytest

import saea_torch as st
from saea_torch.cli import main
from saea_torch.evaluation import cluster
from support.cluster_trial import finished, started, survives, until, workers, write_problem

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Jobs are shell scripts.")


def test_lost_jobs_and_a_killed_driver_lose_nothing_and_fail_no_design():
    def mishaps():
        until(lambda: len(workers()) == 3)
        cancelled, timed_out, _ = before = workers()
        for worker, end in ((cancelled, signal.SIGKILL), (timed_out, signal.SIGTERM)):
            until(worker.children)
            os.killpg(os.getpgid(worker.pid), end)
        until(lambda: len(set(workers()) - set(before)) == 2)

    write_problem("scheduler = 'local'\njobs = 3", 40, 0.7)
    survives(mishaps, 40)
    until(lambda: not workers(), 70)


def test_ctrl_c_ends_the_jobs_and_the_wait_for_one_is_no_timeout():
    write_problem("scheduler = 'local'\njobs = 1\njob_script_prologue = ['sleep 6']", 99, 0.1)
    with started() as driver:
        until(finished)
        assert "tls://" in " ".join(workers()[0].cmdline())
        driver.send_signal(signal.SIGINT)
    assert driver.returncode == 130 and not workers() and not any(st.load("p.db").history.error)
    assert not list(Path("p.jobs").glob(".keys*"))


@pytest.mark.parametrize("processes", [1, 2])
def test_the_solver_runs_in_a_folder_with_a_space_and_is_told_its_cores(processes, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # as on a login node
    Path("wing study").mkdir()
    Path("wing study/solver.sh").write_text("echo y = $OMP_NUM_THREADS # {{x}}\n")
    Path("wing study/p.toml").write_text(
        "max_evals = 1\n[variables]\nx = [0, 1]\n[outputs]\ny = 'minimize'\n"
        "[program]\ncommand = ['sh', 'solver.sh']\ntemplates = ['solver.sh']\n"
        f"[cluster]\nscheduler = 'local'\njobs = 1\ncores = 6\nprocesses = {processes}\n"
    )
    main(["run", "wing study/p.toml"])
    assert st.load("wing study/p.db").fun == 6 / processes


def test_a_wrong_queue_is_shown_at_once(monkeypatch):
    Path("sbatch").write_text("#!/bin/sh\necho 'invalid partition specified: lng' >&2; exit 1\n")
    Path("sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", os.getcwd(), prepend=os.pathsep)
    write_problem("scheduler = 'slurm'\njobs = 2\nmemory = '1GB'\nqueue = 'lng'", 5, 0)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(OSError, match="refused a job: invalid partition"):
        main(["run", "p.toml"])
    assert st.load("p.db").nfev == 0 and signal.getsignal(signal.SIGINT) is handler


def test_jobs_that_never_start_end_the_run(monkeypatch):
    monkeypatch.setattr(cluster, "_ASK_THE_QUEUE", 0)
    write_problem("scheduler = 'local'\njobs = 1\npython = 'false'", 5, 0)
    with pytest.raises(OSError, match="ended before they reached"):
        main(["run", "p.toml"])
    assert st.load("p.db").nfev == 0
