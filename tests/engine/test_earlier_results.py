import csv

import matplotlib
import numpy as np
import pandas as pd
import pytest

import saea_torch as st
from support.beams import BEAM, beam
from support.objections import bowl

matplotlib.use("Agg")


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
    with pytest.warns(UserWarning, match="The function has changed"):
        after = run(1.0, x0=before)
    assert after.success and after.x.sum() >= 1 - 1e-9


class TestEarlierResults:
    def test_the_table_of_a_problem_with_a_variable_called_y(self):
        bounds, cost = {"x": (0, 1), "y": (0, 1)}, lambda x: 5 + x @ x
        old = st.minimize(cost, bounds, max_evals=12, seed=0)

        def go_on():  # as the usage page does
            table = old.history.to_dataframe()
            return st.minimize(cost, bounds, x0=table, y0=table["y"], max_evals=5, seed=0)

        with pytest.raises(ValueError, match="column 'y_'"):
            go_on()

    def test_a_value_that_owed_to_a_dropped_variable_is_not_the_answer(self):
        bounds = {"span": (0, 2), "chord": (0, 2)}
        with_flap = lambda x: bowl(x[:2]) + 3 - 3 * x[2]
        old = st.minimize(with_flap, bounds | {"flap": (0, 1)}, max_evals=25, seed=0)
        run = lambda: st.minimize(lambda x: bowl(x) + 3, bounds, x0=old, max_evals=15, seed=0)
        with pytest.warns(UserWarning, match="flap"):
            assert run().fun >= 3

    def test_labels_with_leading_zeros_come_back_from_the_csv_file(self, tmp_path):
        bounds = {"load": (0, 1), "part": st.Choice(["007", "010", "120"])}
        old = st.minimize(lambda x: x[0] + abs(x[1] - 1), bounds, max_evals=12, seed=0)
        old.history.to_csv(tmp_path / "run.csv")
        table = pd.read_csv(tmp_path / "run.csv")
        again = st.Optimizer(bounds, x0=table, y0=table["y"], seed=0).result()
        assert again.history.x[:, 1].tolist() == old.history.x[:, 1].tolist()

    def test_a_value_that_is_later_told_as_failed_does_not_win_in_silence(self):
        optimizer = st.Optimizer([(-5, 5)] * 2, max_evals=30, seed=0)
        x = optimizer.ask(4)
        optimizer.tell(x, [0.0, 22.0, 9.4, 22.4])  # the first had not converged
        with pytest.warns(UserWarning, match="already have a result.*use amend"):
            optimizer.tell(x[0], np.nan)
        optimizer.amend(None, None, ids=[0])
        assert optimizer.result().fun == 9.4


pytestmark = pytest.mark.filterwarnings("ignore:The function has changed")


def rows(result, folder):
    result.history.to_csv(folder / "all.csv")
    with open(folder / "all.csv") as file:
        return list(csv.DictReader(file))


def test_a_changed_load_is_noticed_after_a_tenth_of_the_budget(tmp_path):
    """The guide says a tenth, which is 2 of 20."""
    old = st.minimize(beam(1.0), max_evals=60, **BEAM)
    new = st.minimize(beam(1.1), x0=old, max_evals=20, **BEAM)
    sources = [row["source"] for row in rows(new, tmp_path) if row["source"] != "given"]
    assert sources.index("check") < 4


def test_an_old_run_under_another_load_is_as_good_a_start_as_its_best_design():
    old = st.minimize(beam(1.0), x0=np.ones(12), max_evals=34, **BEAM)  # it holds the optimum, 12.0
    from_run = st.minimize(beam(1.1), x0=old, max_evals=20, **BEAM)
    from_design = st.minimize(beam(1.1), x0=old.x, max_evals=20, **BEAM)
    assert from_design.success
    assert from_run.success and from_run.fun <= 1.1 * from_design.fun


def test_a_table_of_a_fit_brings_back_its_residuals():
    def misfits(x):
        return np.array([[x[0] - 1, x[1] - 2], [x[0] * x[1] - 2, x[0] + x[1] - 3]])

    box, options = [(0, 4)] * 2, {"method": "de", "n_residuals": 4, "seed": 0}
    with pytest.raises(ValueError, match="pass n_residuals=4"):
        st.minimize(misfits, box, max_evals=2)
    first = st.minimize(misfits, box, max_evals=8, **options)
    first.history.to_csv("fit.csv")
    history = st.minimize(misfits, box, x0="fit.csv", max_evals=1, **options).history
    given = history.residuals[history.source == "given"]
    np.testing.assert_array_equal(given, first.history.residuals)
