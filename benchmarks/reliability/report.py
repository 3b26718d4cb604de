"""The tables of docs/evidence/reliability.md."""

import json
import time

import numpy as np

import saea_torch as st
from benchmarks.common import revisions
from benchmarks.common.tables import markdown

_KILLS, _WORKERS, _EVALUATIONS = 200, 16, 320


def kills() -> str:
    totals = json.loads(revisions.run_module("benchmarks.reliability.kills", str(_KILLS)))
    header = ["Run", *map(str.capitalize, totals["serial"])]
    return markdown(header, [[mode, *counts.values()] for mode, counts in totals.items()])


def busy_workers() -> str:
    def sleeper(x: np.ndarray) -> float:
        time.sleep(np.random.default_rng().uniform(1, 3))
        return float(np.sum((x - 1.3) ** 2 + 1 - np.cos(3 * x)))

    st.minimize(np.sum, [(0, 1)] * 5, max_evals=80)  # compiles and imports
    start = time.perf_counter()
    result = st.minimize(sleeper, [(-5, 5)] * 30, max_evals=_EVALUATIONS, seed=0, workers=_WORKERS)
    seconds = time.perf_counter() - start
    busy = result.history.duration.sum() / _WORKERS / seconds
    row = [_WORKERS, _EVALUATIONS, f"{seconds:.0f}", f"{busy:.0%}"]
    return markdown(["Workers", "Evaluations", "Seconds", "Busy"], [row])


PAGES = ("evidence/reliability.md",)
PARTS = (kills, busy_workers)
