import numpy as np
import pytest

import saea_torch as st


def test_convergence_does_not_pool_two_ablations():
    pytest.importorskip("matplotlib").use("Agg")
    problem = st.problems.get("ellipsoid", 3, shift=1)
    results = [
        st.minimize(problem, None, st.algorithms.GSGA(population=8, **off), max_evals=20, seed=0)
        for off in ({"prescreening": False}, {"local_search": False})
    ]
    assert len(st.plots.convergence(results).lines) == 2


def told(y, g, **options):
    x = np.linspace(0, 1, len(g))[:, None]
    return st.Optimizer([(0, 1)], n_constraints=1, x0=x, y0=np.c_[y, g], **options).result()


@pytest.mark.parametrize("objectives", [1, 2])
@pytest.mark.parametrize("plot", ["convergence", "improvements"])
def test_a_run_with_nothing_feasible_shows_its_least_violation(plot, objectives):
    pytest.importorskip("matplotlib").use("Agg")
    ax = getattr(st.plots, plot)(told(np.ones((3, objectives)), [3, 4, 2], n_objectives=objectives))
    ax.figure.canvas.draw()
    assert ax.lines[0].get_ydata().tolist() == [3, 3, 2] and "violation" in ax.get_ylabel()


@pytest.mark.parametrize(("maximize", "median"), [(False, 7), (True, 5)])
def test_an_infeasible_run_ranks_last_and_does_not_hide_its_method(maximize, median):
    pytest.importorskip("matplotlib").use("Agg")
    runs = [told([y, y], [g, g], maximize=maximize) for y, g in [(5, -1), (7, -1), (6, 1)]]
    assert st.plots.convergence({"mine": runs}).lines[0].get_ydata().tolist() == [median] * 2
