"""Timing jobs, each size in a process of its own. It prints a line of JSON for each job.

Importing takes longer than most jobs, so those processes are forked from one that has imported the
library. It needs Linux.
"""

import json
import os
import re
import resource
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from multiprocessing import Pipe
from pathlib import Path
from typing import Any, NamedTuple

import saea_torch as st
from benchmarks.speed.jobs import JOBS
from benchmarks.speed.jobs.common import QUIET, Job, box, landscape

FACTOR = 10


class Cost(NamedTuple):
    cpu: float  # seconds, with those of the processes that it started
    wall: float
    peak: float  # GB, of the whole process
    added: float  # GB, by which the work raised it


def _forked(work: Callable[[], Any], seconds: int = 0) -> Any:
    """Its result, or as text the reason why it has none. It runs in an empty folder."""
    ours, theirs = Pipe()
    with tempfile.TemporaryDirectory() as folder:
        if (pid := os.fork()) == 0:
            try:
                os.chdir(folder)
                for stream in (1, 2):
                    os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
                signal.setitimer(signal.ITIMER_PROF, seconds)  # of CPU time; 0 is no limit
                theirs.send(work())
            except Exception as error:
                theirs.send(f"failed: {error!r}")
            finally:
                os._exit(0)
        status = os.waitpid(pid, 0)[1]
    if ours.poll():
        return ours.recv()
    return f"over {seconds} s" if os.WTERMSIG(status) == signal.SIGPROF else "killed"


def _memory(field: str) -> float:
    return int(re.search(f"{field}:(.*)kB", Path("/proc/self/status").read_text())[1]) * 1024e-9


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def _cost(job: Job, size: int) -> Cost:
    work = job.prepare(size)
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's own peak
    before, cpu, wall = _memory("VmRSS"), _cpu_seconds(), time.perf_counter()
    work()
    cpu, wall, peak = _cpu_seconds() - cpu, time.perf_counter() - wall, _memory("VmHWM")
    return Cost(cpu, wall, peak, peak - before)


def _both_sizes(job: Job, seconds: int) -> list[Cost | str]:
    job.prepare(job.usual)()  # imports what it needs, and loads or compiles its kernels
    return [_forked(partial(_cost, job, n), seconds) for n in (job.usual, FACTOR * job.usual)]


def _main(seconds: str, *names: str) -> None:
    warnings.simplefilter("ignore")
    st.minimize(landscape, box(3), max_evals=30, **QUIET)
    for name in names:
        found = _forked(partial(_both_sizes, JOBS[name], int(seconds)))
        print(json.dumps([found] * 2 if isinstance(found, str) else found), flush=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
