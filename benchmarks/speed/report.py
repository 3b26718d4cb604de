"""The tables of docs/evidence/speed.md. Take them on a quiet machine."""

import os
import subprocess
import sys
import tempfile

from benchmarks.common.tables import markdown
from benchmarks.speed.alternatives import alternatives
from benchmarks.speed.width import width

_FIRST_RUN = """
import time, saea_torch as st
minimize, problem = st.minimize, st.problems.get("rosenbrock", 10, shift=77)
start = time.perf_counter()
minimize(problem, max_evals=150, seed=77)
print(time.perf_counter() - start)
"""


def first_run() -> str:
    """Two new processes, of which the first finds no compiled kernel."""
    with tempfile.TemporaryDirectory() as cache:
        command, env = [sys.executable, "-c", _FIRST_RUN], os.environ | {"NUMBA_CACHE_DIR": cache}
        seconds = [float(subprocess.check_output(command, env=env)) for _ in range(2)]
    return markdown(["First run", "Second run"], [[f"{own:.1f} s" for own in seconds]])


PAGES = ("evidence/speed.md",)
PARTS = (alternatives, first_run, width)
