"""A run on a [cluster] that loses two jobs and its driver. As a script, it does so on Slurm."""

import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import numpy as np
import psutil

import saea_torch as st

SOLVER = """import sys, time
time.sleep({seconds})
open(sys.argv[1], "a").write("{{{{x}}}}\\n")
print("y =", sum((float(v) - 0.3) ** 2 for v in "{{{{x}}}}".split()))
"""


def write_problem(cluster, evals, seconds):
    Path("solver.py").write_text(SOLVER.format(seconds=seconds))
    Path("p.toml").write_text(
        f"max_evals = {evals}\ntimeout = {seconds + 5}\n[variables]\n"
        "x = { low = 0, high = 1, size = 8 }\n[outputs]\ny = 'minimize'\n[program]\n"
        f"command = ['{sys.executable}', '-S', 'solver.py', '{Path('calls').absolute()}']\n"
        f"templates = ['solver.py']\n[cluster]\nhost = '127.0.0.1'\n{cluster}\n"
    )


def started():
    command = [sys.executable, "-m", "saea_torch", "run", "p.toml"]
    default = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
    return subprocess.Popen(command, preexec_fn=default, stdout=subprocess.DEVNULL)


def finished():
    with suppress(sqlite3.Error), closing(sqlite3.connect("file:p.db?mode=ro", uri=True)) as file:
        return file.execute("SELECT COUNT(y) FROM points").fetchone()[0]
    return 0


def until(condition, seconds=60):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.1)


def workers():
    """Those of this folder."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            is_one = "distributed.cli.dask_worker" in process.cmdline()
            found += [process] * (is_one and process.cwd() == os.getcwd())
    return found


def serves_plain_http(port):
    with suppress(OSError, HTTPException), closing(HTTPConnection("127.0.0.1", port, 5)) as line:
        line.request("GET", "/health")
        return line.getresponse().status == 200
    return False


def survives(mishaps, evals):
    """`mishaps` ends jobs while the first driver runs."""
    with started() as driver:
        try:
            until(lambda: finished() >= 4)
            addresses = {
                link.laddr
                for process in (psutil.Process(driver.pid), *workers())
                for link in process.net_connections()
                if link.status == "LISTEN"
            }
            assert {address.ip for address in addresses} == {"127.0.0.1"}
            assert not any(serves_plain_http(address.port) for address in addresses)
            mishaps()
            count = finished()
            until(lambda: finished() >= count + 4)
        finally:
            driver.kill()
    before = st.load("p.db").history
    assert len(before) < evals and started().wait() == 0
    after, calls = st.load("p.db").history, np.loadtxt("calls")
    np.testing.assert_array_equal(after.x[: len(before)], before.x)
    assert len(after) == len(np.unique(after.x, axis=0)) == evals and not any(after.error)
    later = calls[len(calls) - evals + len(before) :]
    assert not {*map(tuple, later)} & {*map(tuple, before.x)}
    return {"stored at the kill": len(before), "evaluations": evals, "calls": len(calls)}


def _on_slurm():
    def jobs(*options):
        command = ["squeue", "-h", "-o", "%i", *options]
        return subprocess.check_output(command, text=True).split()

    def mishaps():
        until(lambda: len(jobs("-t", "R", "-n", "saea-torch")) == 4)
        cancelled, short, *_ = jobs("-t", "R", "-n", "saea-torch")
        subprocess.run(["scancel", cancelled], check=True)
        subprocess.run(["scontrol", "update", f"JobId={short}", "TimeLimit=1"], check=True)
        until(lambda: short in jobs("-t", "TIMEOUT"), 200)

    stranger = subprocess.check_output(
        ["sbatch", "--parsable", "--mem=1", "--wrap=sleep 900"], text=True
    )
    write_problem("scheduler = 'slurm'\njobs = 4\nmemory = '500MB'\nwalltime = '00:20:00'", 90, 8)
    print(survives(mishaps, 90))
    until(lambda: jobs() == stranger.split(), 70)
    subprocess.run(["scancel", stranger.strip()], check=True)
    print("Only the stranger's job was left.")


if __name__ == "__main__":
    _on_slurm()
