"""Faults found by trying a circuit, a beam and a lab as a new user would."""

import contextlib
import warnings

import matplotlib
import numpy as np
import pytest

import saea_torch as st

matplotlib.use("Agg")

LAB = {"temp": (20, 90), "pH": st.Real(4, 9, step=0.1), "solvent": st.Choice(["water", "oil"])}


def lab(path):
    return contextlib.closing(
        st.Optimizer(LAB, named=True, maximize=True, max_evals=40, seed=0, checkpoint=path)
    )


def mirror(x):
    """A current mirror's power; its bandwidth must reach 1. Works on (..., 6)."""
    bias, w_in, l_in, w_out, l_out, load = np.moveaxis(x, -1, 0)
    current = bias * (w_out / l_out) / (w_in / l_in)
    return bias + current, 1 - np.sqrt(current * w_out / l_out) / (20 + load + w_out * l_out)


@pytest.fixture(scope="module")
def mirror_run():
    ranges = [(1, 100), (1, 200), (0.35, 4), (1, 200), (0.35, 4), (1, 10)]
    bounds = [st.Real(low, high, log=True) for low, high in ranges]
    return st.minimize(mirror, bounds, n_constraints=1, max_evals=150, seed=0)


def test_the_band_of_a_slice_mostly_holds_the_truth():
    def power(x):
        return np.exp(-6 * x[..., 0]) * (1 + 4 * x[..., 1]) + 0.1 * x[..., 2:].sum(-1)

    result = st.minimize(
        lambda x: (power(x), [x[0] - 0.3, 0.3 - x[1]]),
        [(0, 1)] * 15,
        n_constraints=2,
        max_evals=200,
        seed=0,
    )
    (ax,) = st.plots.slices(result, result.history.names[:1])
    along = ax.lines[0].get_xdata()
    edge = ax.collections[0].get_paths()[0].vertices
    low, high = (np.array([f(edge[edge[:, 0] == v, 1]) for v in along]) for f in (np.min, np.max))
    x = np.tile(result.x, (len(along), 1))
    x[:, 0] = along
    assert np.mean((low <= power(x)) & (power(x) <= high)) >= 0.8


def test_ticks_of_a_log_slice_do_not_overlap(mirror_run):
    axes = st.plots.slices(mirror_run, mirror_run.history.names)
    axes[0].figure.canvas.draw()
    for ax in axes:
        low, high = ax.get_xlim()
        labels = [t for t in ax.get_xticklabels(which="both") if t.get_text()]
        boxes = [t.get_window_extent() for t in labels if low <= t.get_position()[0] <= high]
        assert not any(a.overlaps(b) for i, a in enumerate(boxes) for b in boxes[:i]), (
            ax.get_xlabel()
        )


def test_an_outage_does_not_burn_the_budget_in_silence():
    calls = []

    def solver(x):
        calls.append(x)
        if len(calls) > 30:
            raise RuntimeError("licence server down")
        return np.sum((x - 0.3) ** 2)

    with warnings.catch_warnings(record=True) as caught, contextlib.suppress(RuntimeError):
        warnings.simplefilter("always")
        st.minimize(solver, [(0, 1)] * 15, max_evals=300, on_error="skip", seed=0)
    assert len(calls) < 150 or any("licence" in str(w.message) for w in caught)


def test_a_corrected_call_recovers_from_a_run_in_which_all_raised(tmp_path):
    options = dict(max_evals=30, on_error="skip", checkpoint=tmp_path / "run.db", seed=0)
    bounds = {"a": (0, 1), "b": (0, 1)}
    with warnings.catch_warnings(), contextlib.suppress(IndexError, RuntimeError):
        warnings.simplefilter("ignore")
        st.minimize(lambda p: p["a"], bounds, **options)  # forgot named=True
    assert st.minimize(lambda p: p["a"], bounds, named=True, **options).success


def test_a_tightened_limit_does_not_return_the_old_design_as_feasible():
    def run(limit, **options):
        return st.minimize(
            lambda x: (x.sum(), [limit - x.sum()]),
            [(0, 1)] * 2,
            n_constraints=1,
            max_evals=30,
            seed=0,
            **options,
        )

    before = run(0.5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        after = run(1.0, x0=before)
    assert caught or not after.success or after.x.sum() >= 1 - 1e-9


def test_a_small_equality_is_met_or_its_miss_is_reported():
    result = st.minimize(
        lambda x: (np.sum(1 / x), [1e-4 * x.mean() - 1e-4]),
        [(0.1, 5)] * 3,
        n_constraints=1,
        n_equalities=1,
        max_evals=80,
        seed=0,
    )
    assert abs(result.x.mean() - 1) < 0.01 or result.maxcv > 0


def test_pending_survives_a_new_process(tmp_path):
    with lab(tmp_path / "lab.db") as monday:
        designs = monday.ask(8)
    with lab(tmp_path / "lab.db") as tuesday:
        assert tuesday.pending == designs


def test_a_sheet_told_twice_is_not_charged_twice_in_silence(tmp_path):
    with lab(tmp_path / "lab.db") as optimizer:
        designs = optimizer.ask(8)
        optimizer.tell(designs, list(range(8)))
    with lab(tmp_path / "lab.db") as optimizer, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.tell(designs, list(range(8)))
        assert caught or optimizer.result().nfev == 8


def test_a_corrected_typo_is_not_the_answer(tmp_path):
    with lab(tmp_path / "lab.db") as optimizer, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        designs = optimizer.ask(3)
        optimizer.tell(designs, [750.0, 60.0, 80.0])
        optimizer.tell(designs[:1], [75.0])
        assert caught or optimizer.result().fun == 80


def test_a_failure_says_which_output_is_missing():
    g = [1 / 3] * 6 + [np.nan]
    result = st.minimize(lambda x: (1 / 3, g), [(0, 1)] * 2, n_constraints=7, max_evals=3, seed=0)
    assert "g6" in result.history.error[0] or "nan" in result.history.error[0].lower()
