"""Running scripts in other processes, and watching those."""

import ctypes
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

TESTS = Path(__file__).parents[1]
ROOT = TESTS.parent


def posix(needs):
    return pytest.mark.skipif(os.name != "posix", reason=f"Windows has no {needs}")


not_under_wine = pytest.mark.skipif(
    os.name == "nt" and hasattr(ctypes.CDLL("ntdll"), "wine_get_version"),
    reason="a Dask cluster hangs under Wine",
)


def start(*arguments, cwd=None, env=None, **options):
    inherited = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    paths = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=inherited | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"} | (env or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def python(*arguments, **options):
    process = start(*arguments, **options)
    output, errors = process.communicate(timeout=800)
    assert process.returncode == 0, errors
    return output


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
