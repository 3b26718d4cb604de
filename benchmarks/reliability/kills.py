"""Kill runs at random moments, while other processes read and copy their file.

`python -m benchmarks.reliability.kills 30` runs a sample. It forks every run from one warm process.
"""

import itertools
import json
import os
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

import saea_torch as st

BOX = [(-5, 5)] * 4
IN_FLIGHT = {"serial": 1, "workers": 2, "ask and tell": 3}  # the most that a kill may repeat
BLOWS = (signal.SIGKILL, signal.SIGTERM)
_KILLS_PER_FILE = 20


def note(log: Path, event: str, what: Any) -> None:
    with log.open("a") as file:  # one short append, which no kill can split
        file.write(json.dumps([event, what]) + "\n")


def notes(log: Path, event: str) -> list[Any]:
    return [what for kind, what in map(json.loads, log.read_text().splitlines()) if kind == event]


def run(mode: str, path: Path, log: Path) -> None:
    def simulate(x: np.ndarray) -> float:
        with log.open("a") as file:
            file.write(json.dumps(["begun", [*x, os.getpid()]]) + "\n")
        time.sleep(0.004)
        return float(np.sum((x - 1.3) ** 2 + np.sin(3 * x)))

    def back_up(intermediate_result: Any) -> None:
        note(log, "committed", intermediate_result.nfev)
        shutil.copy(path, path.with_name("backup.db"))  # which drops this process's POSIX locks

    options: dict[str, Any] = {"max_evals": 5000, "seed": 0, "checkpoint": path, "device": "cpu"}
    if mode != "ask and tell":
        st.minimize(simulate, BOX, workers=IN_FLIGHT[mode], callback=back_up, **options)
    optimizer = st.Optimizer(BOX, **options)
    while True:
        optimizer.tell(x := optimizer.ask(IN_FLIGHT[mode]), list(map(simulate, x)))
        back_up(optimizer.result())


def read_and_copy(path: Path, log: Path) -> None:
    while True:
        time.sleep(0.01)
        try:
            note(log, "committed", st.load(path).nfev)
        except Exception as error:
            note(log, "unreadable", repr(error))
        shutil.copy(path, path.with_name("copy.db"))


def forked(job: Callable[[], None]) -> psutil.Process:
    if (pid := os.fork()) == 0:
        try:
            os.dup2(2, 1)  # an orphaned worker's complaint must not spoil the printed tally
            job()
        finally:
            os._exit(1)
    return psutil.Process(pid)


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_until(condition: Callable[[], Any], seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.002)


def one_kill(mode: str, blow: int, path: Path, rng: np.random.Generator) -> Counter[str]:
    log, before = path.with_name("log"), st.load(path).history.x
    log.write_text("")
    runner, wanted = forked(partial(run, mode, path, log)), rng.integers(8)
    reader = forked(partial(read_and_copy, path, log))
    wait_until(lambda: len(notes(log, "begun")) >= wanted)
    time.sleep(rng.uniform(0, 0.02))
    family = [runner, *runner.children(recursive=True)]
    # A scheduler signals every process, in any order. SIGKILL here reaches the run alone.
    for k in rng.permutation(len(family)) if blow == signal.SIGTERM else [0]:
        with suppress(psutil.Error):
            family[k].send_signal(blow)
        time.sleep(rng.uniform(0, 0.005))
    exit_code = runner.wait(60)
    reader.kill()
    reader.wait()
    wait_until(lambda: not any(map(is_alive, family)), 20)

    history, begun = st.load(path).history, notes(log, "begun")
    points, pids = {tuple(row[:-1]) for row in begun}, {row[-1] for row in begun}
    cut_off = len(points - set(map(tuple, history.x)))
    with suppress(psutil.Error):  # a worker can start after the family was listed
        family += [psutil.Process(pid) for pid in pids if psutil.pid_exists(pid)]
    wait_until(lambda: not any(map(is_alive, family)), 20)
    return Counter(
        {
            "kills": exit_code == -blow,
            "evaluations": len(history) - len(before),
            "in flight": cut_off,
            "lost": max([len(history), *notes(log, "committed")])
            - len(history)
            + (not np.array_equal(history.x[: len(before)], before)),
            "repeated": len(points & set(map(tuple, before)))
            + len(begun)
            - len(points)
            + max(0, cut_off - IN_FLIGHT[mode]),
            "failed": int((history.error != "").sum()),
            "processes left": sum(map(is_alive, family)),
            "failed reads": len(notes(log, "unreadable")),
        }
    )


def tally(kills: int) -> dict[str, Counter[str]]:
    torch.set_num_threads(1)  # a process with threads cannot be forked
    st.minimize(np.sum, BOX, max_evals=150, device="cpu")  # compiles and imports
    rng, totals = np.random.default_rng(0), {mode: Counter[str]() for mode in IN_FLIGHT}
    cases = itertools.cycle(itertools.product(BLOWS, IN_FLIGHT))
    with tempfile.TemporaryDirectory() as folder:
        for kill, (blow, mode) in zip(range(kills), cases, strict=False):
            path = Path(folder, f"{mode} {kill // len(IN_FLIGHT) // _KILLS_PER_FILE}.db")
            if not path.exists():
                st.Optimizer(BOX, max_evals=5000, seed=0, checkpoint=path, device="cpu").close()
            totals[mode].update(one_kill(mode, blow, path, rng))
    return totals


if __name__ == "__main__":
    print(json.dumps(tally(int(sys.argv[1]))))
