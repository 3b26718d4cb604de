"""The tables and the data profiles of docs/evidence/calibration-and-noise.md."""

import time
from functools import partial

import numpy as np

import saea_torch as st
from benchmarks.calibration import plan, problems
from benchmarks.common import study
from benchmarks.common.tables import DOCS, markdown
from benchmarks.speed.report import peak_gb
from saea_torch.study.trials import Record

ACCURACIES = (1e-1, 1e-3, 1e-5, 1e-7)  # shares of the possible gain that are left


def _needed(ours: Record, theirs: Record, accuracy: float) -> list[float]:
    """The evaluations that each needs, toward the lower of their two ends (Moré and Wild 2009)."""
    start, best = theirs["values"][0], min(ours["value"], theirs["value"])
    goal = best + accuracy * (start - best)
    reached = (
        np.array(run["evaluations"])[np.less_equal(run["values"], goal)] for run in (ours, theirs)
    )
    return [counts[0] if len(counts) else np.inf for counts in reached]


def _pairs() -> list[tuple[Record, Record]]:
    runs = [
        study.records(plan.trials(label), plan.RESULTS, plan.trace) for label in ("auto", "dfo-ls")
    ]
    return list(zip(*runs, strict=True))


def evaluations() -> str:
    """A run that never gets there counts as twice the budget."""
    pairs = _pairs()
    counts = np.array([[_needed(*pair, accuracy) for accuracy in ACCURACIES] for pair in pairs])
    _draw_profiles(counts / np.array([ours["dim"] + 1 for ours, _ in pairs])[:, None, None])
    logs = np.log(counts.clip(max=2 * plan.BUDGET)).reshape(
        len(problems.PROBLEMS), -1, len(ACCURACIES), 2
    )
    rows = [
        [
            f"{name}, {problems.get(name, plan.INSTANCE).dim}-D",
            *(f"{a:.0f} / {b:.0f}" for a, b in np.exp(own.mean(0))),
        ]
        for name, own in zip(problems.PROBLEMS, logs, strict=True)
    ]
    ratios = np.exp((logs[..., 0] - logs[..., 1]).mean((0, 1)))
    rows.append(["Ratio", *(f"{ratio:.2f}" for ratio in ratios)])
    return markdown(["auto / DFO-LS", *(f"{accuracy:g}" for accuracy in ACCURACIES)], rows)


def _draw_profiles(gradients: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure, budgets = Figure((9, 2.6), layout="constrained"), np.linspace(0, 20, 200)
    for k, ax in enumerate(figure.subplots(1, len(ACCURACIES), sharey=True)):
        for label, own in zip(("auto", "DFO-LS"), gradients[:, k].T, strict=True):
            ax.step(budgets, (own[:, None] <= budgets).mean(0), where="post", label=label)
        ax.set(title=f"accuracy {ACCURACIES[k]:g}", xlabel="evaluations / (d + 1)", ylim=(0, 1.02))
    figure.axes[0].set_ylabel("share of runs")
    figure.axes[0].legend()
    figure.savefig(DOCS / "evidence" / "data-profiles.png", dpi=100)


def basins() -> str:
    runs = study.records(plan.trials("auto", "dfo-ls with restarts"), plan.RESULTS, plan.trace)
    rows = []
    for name, row in study.grouped(runs, lambda run: run["value"]).items():
        if len(row) == 2:
            ours, theirs = row.values()
            signs = np.sign(ours - theirs) * ~np.isclose(ours, theirs, rtol=1e-3, atol=1e-10)
            tally = " / ".join(str((signs == sign).sum()) for sign in (-1, 0, 1))
            rows.append([name, f"{study.median(ours):.3g}", f"{study.median(theirs):.3g}", tally])
    return markdown(
        ["Problem", "auto", "DFO-LS with restarts", "Seeds lower / tied / higher"], rows
    )


def _large_fit(count: int) -> float:
    rng = np.random.default_rng(0)
    inputs, data = rng.normal(size=(count, 50)) / 7, rng.normal(size=count)
    options = {"n_residuals": count, "seed": 0, "progress": False}
    return st.minimize(
        lambda x: np.sin(inputs @ x) - data, [(-2, 3)] * 50, **options
    ).optimizer_time


def size() -> str:
    rows = []
    for count in (1000, 10_000):
        start, peak = time.perf_counter(), peak_gb(partial(_large_fit, count))
        rows.append([f"{count:,}", f"{time.perf_counter() - start:.0f}", f"{peak:.2f}"])
    return markdown(["Residuals", "Seconds for the whole process", "Peak GB"], rows)


PAGES = ("evidence/calibration-and-noise.md",)
PARTS = (evaluations, basins, size)
