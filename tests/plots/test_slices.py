import matplotlib
import numpy as np
import pytest

import saea_torch as st

matplotlib.use("Agg")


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

    def share_held(seed):
        fun = lambda x: (power(x), [x[0] - 0.3, 0.3 - x[1]])
        result = st.minimize(fun, [(0, 1)] * 15, n_constraints=2, max_evals=200, seed=seed)
        (ax,) = st.plots.slices(result, result.history.names[:1])
        along, edge = ax.lines[0].get_xdata(), ax.collections[0].get_paths()[0].vertices
        low, high = ([f(edge[edge[:, 0] == v, 1]) for v in along] for f in (np.min, np.max))
        x = np.tile(result.x, (len(along), 1))
        x[:, 0] = along
        return np.mean((low <= power(x)) & (power(x) <= high))

    assert np.median([share_held(seed) for seed in range(3)]) >= 0.8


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
