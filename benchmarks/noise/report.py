"""The tables of noise in docs/evidence/calibration-and-noise.md."""

import numpy as np

from benchmarks.common import study
from benchmarks.common.tables import markdown
from benchmarks.noise import plan
from saea_torch.study.trials import Record


def _runs(*labels: str) -> list[Record]:
    return study.records(plan.trials(*labels), plan.RESULTS, plan.answered)


def true_errors() -> str:
    table = study.grouped(_runs(*plan.METHODS), lambda run: run["value"])
    hopper, rows = table["hopper, episodes, 0"], []
    groups = {
        f"{kind}, {level}": f", {kind}, {level}"
        for kind in plan.NOISES
        for level in plan.NOISES[kind]
    }
    for label, ending in (groups | {"All": ""}).items():
        own = [row for name, row in table.items() if name.endswith(ending) and row is not hopper]
        errors = np.array([[max(study.median(row[m]), 1e-8) for m in plan.METHODS] for row in own])
        rows.append([label, *(f"{study.geometric_mean(e / errors[:, 0]):.2f}" for e in errors.T)])
    rows.append(
        ["Hopper, minus the reward", *(f"{study.median(hopper[m]):.0f}" for m in plan.METHODS)]
    )
    rows.append(["Mean rank", *study.mean_ranks(table).values()])
    return markdown(["Noise", *plan.METHODS], rows)


def honesty() -> str:
    runs = _runs("auto")
    misses = np.array([(run["fun"] - run["value"]) / run["fun_error"] for run in runs])
    share = np.median([run["fun_error"] / run["one_draw"] for run in runs])
    row = [
        len(runs),
        f"{(np.abs(misses) <= 2).mean():.0%}",
        f"{misses.mean():+.2f}",
        f"{share:.2f}",
    ]
    return markdown(
        ["Runs", "Truth within two errors", "Mean miss, in errors", "Error over one draw's noise"],
        [row],
    )


PAGES = ("evidence/calibration-and-noise.md",)
PARTS = (true_errors, honesty)
