"""A released version of this library, run from git in a process of its own."""

import atexit
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from benchmarks.common.provenance import outside

FIRST, SECOND, THIRD, FOURTH = "57f8484", "8502ccf", "e625ce5", "4f2ab25"

_SERVER = """
import sys, torch, saea_torch as st
from multiprocessing.connection import Connection
line = Connection(int(sys.argv[1]))
def fun(x, model="fine"):
    line.send((model, x))
    return line.recv()
while request := line.recv():
    threads, bounds, options = request
    torch.set_num_threads(threads)
    options |= {"coarse": lambda x: fun(x, "coarse")} if "coarse_cost" in options else {}
    result = st.minimize(fun, bounds, device="cpu", progress=False, **options)
    line.send(("done", {k: result.get(k) for k in ("x", "fun", "maxcv", "optimizer_time")}))
"""


def minimize(
    fun: Any, bounds: Any, threads: int = 1, commit: str = FIRST, **options: Any
) -> dict[str, Any]:
    """That version's `minimize`, with `fun` called here. Gives x, fun, maxcv and the time."""
    line, models = _server(commit), {"fine": fun, "coarse": options.pop("coarse", None)}
    line.send((threads, bounds, options))
    while (message := line.recv())[0] != "done":
        line.send(models[message[0]](message[1]))
    return message[1]


def rival(method: str = "auto", commit: str = FIRST, **options: Any) -> Any:
    @outside
    def run(fun: Any, bounds: Any, max_evals: int, seed: int) -> None:
        minimize(
            fun, bounds, commit=commit, method=method, max_evals=max_evals, seed=seed, **options
        )

    return run


@cache
def folder(commit: str = FIRST) -> Path:
    """Where it is unpacked. It stays there, so that its kernels are compiled once."""
    path = Path(tempfile.gettempdir(), f"saea-torch-{commit}")
    if not path.exists():
        command = ["git", "archive", commit, "saea_torch", "kernels"]
        archive = subprocess.check_output(command, cwd=Path(__file__).resolve().parents[2])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(path, filter="data")
    return path


@cache
def _server(commit: str) -> Connection:
    ours, theirs = Pipe()
    subprocess.Popen(
        [sys.executable, "-c", _SERVER, str(theirs.fileno())],
        cwd=folder(commit),
        env=os.environ
        | {"PYTHONWARNINGS": "ignore", "PYTHONPATH": str(folder(commit) / "kernels")},
        pass_fds=[theirs.fileno()],
    )
    theirs.close()
    atexit.register(ours.send, None)
    return ours
