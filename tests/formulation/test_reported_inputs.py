import matplotlib
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import saea_torch as st
from support.objections import bowl

matplotlib.use("Agg")


def test_a_small_equality_is_met():
    result = st.minimize(
        lambda x: (np.sum(1 / x), [1e-4 * x.mean() - 1e-4]),
        [(0.1, 5)] * 3,
        n_constraints=1,
        n_equalities=1,
        max_evals=80,
        seed=0,
    )
    assert abs(result.x.mean() - 1) < 0.01 and result.maxcv == 0


class TestCheapConstraints:
    def test_a_mixture_that_is_weighed_to_three_decimals_can_be_the_answer(self):
        whole = LinearConstraint(np.ones(3), 1, 1)
        optimizer = st.Optimizer([(0, 1)] * 3, constraints=whole, x0=[1 / 3] * 3, seed=0)
        optimizer.tell(optimizer.ask(1).round(3), [4.2])
        result = optimizer.result()
        assert result.fun == 4.2 and result.x == pytest.approx([1 / 3] * 3, abs=1e-3)

    def test_decimal_steps_that_add_up_to_the_limit_are_allowed(self):
        cost = lambda x: (x[0] - 0.1) ** 2 + (x[1] - 0.2) ** 2
        bounds, limit = [st.Real(0, 1, step=0.1)] * 2, LinearConstraint([1, 1], -np.inf, 0.3)
        result = st.minimize(cost, bounds, constraints=limit, max_evals=20, seed=0)
        assert result.x.tolist() == [0.1, 0.2]

    def test_twenty_plies_in_five_groups_with_a_fixed_total_thickness(self):
        """Four plies of 0.25 in each group meet both rules."""
        plies = LinearConstraint([1] * 5 + [0] * 5, 20, 20)
        thickness = NonlinearConstraint(lambda x: x[:5] @ x[5:], 5, 5)
        bounds = [st.Integer(1, 12)] * 5 + [(0.1, 0.6)] * 5
        for seed in range(3):
            result = st.minimize(
                bowl, bounds, constraints=[plies, thickness], max_evals=15, seed=seed
            )
            assert result.success


class TestVariables:
    def test_true_in_a_starting_row_means_the_label_true(self):
        bounds = {"length": (0, 1), "cooled": st.Choice([True, False])}
        run = lambda: st.minimize(lambda p: 1.0, bounds, named=True, x0=[0.5, True], max_evals=1)
        assert run().params["cooled"] is True

    def test_a_catalogue_over_several_decades_that_includes_zero(self):
        doses, best = st.Values([0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1]), [-5, -3, -4, -2, -5, -3]
        cost = lambda x: np.sum((np.log10(x + 1e-7) - best) ** 2)
        found = [st.minimize(cost, [doses] * 6, max_evals=60, seed=seed).fun for seed in range(3)]
        assert np.median(found) < 1.5


class TestOutputs:
    def test_a_masked_value_is_not_a_zero(self):
        simulate = lambda x: np.ma.masked if x[0] < 0 else 1 + bowl(x)
        result = st.minimize(simulate, [(-2, 2)] * 2, max_evals=40, seed=0)
        assert 1 <= result.fun < 1.1

    def test_a_penalty_in_every_residual_does_not_spoil_the_fit(self):
        def misfits(x):
            if x[0] > 1.05:
                return np.full(10, 1e10)
            return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]

        fit = lambda seed: st.minimize(
            misfits, [(-2, 2)] * 6, n_residuals=10, max_evals=60, seed=seed
        )
        assert sum(fit(seed).fun < 1e-4 for seed in range(12)) >= 9  # it has a second minimum

    def test_a_missing_measurement_does_not_burn_the_budget(self):
        times, calls = np.linspace(0, 4, 20), []
        measured = np.where(np.arange(20) == 13, np.nan, 2 * np.exp(-0.7 * times))
        misfits = lambda x: calls.append(x) or x[0] * np.exp(-x[1] * times) - measured
        with pytest.warns(UserWarning, match="residual 13"):
            result = st.minimize(misfits, [(0, 5)] * 2, n_residuals=20, max_evals=90, seed=0)
        assert len(calls) == 10 and not result.success

    def test_constraints_that_are_returned_before_the_value(self):
        swapped = lambda x: ([x[0] - 1, x[1] - 1], 5 + x @ x)
        run = lambda: st.minimize(swapped, [(-2, 2)] * 2, n_constraints=2, max_evals=10, seed=0)
        with pytest.raises(ValueError, match="in that order"):
            run()

    def test_a_constraint_that_only_says_pass_or_fail(self):
        """A tenth of the box passes, so 80 random points would all but surely find it."""
        simulate = lambda x: (x.sum(), [float(x.min() < 2.1)])
        for seed in range(6):
            result = st.minimize(simulate, [(0, 4)] * 3, n_constraints=1, max_evals=80, seed=seed)
            assert result.success and result.x.min() >= 2.1

    def test_a_front_under_a_simulated_equality(self):
        """Four weighted runs of 50 evaluations each reach a ratio of 0.89."""
        simulate = lambda x: (np.sum((x - np.eye(2, 5)) ** 2, 1), [x @ x - 1])
        angles = np.linspace(0, np.pi / 2, 200)
        front = 2 - 2 * np.column_stack([np.cos(angles), np.sin(angles)])
        goal = {"n_objectives": 2, "n_constraints": 1, "n_equalities": 1}
        runs = [
            st.minimize(simulate, [(-2, 2)] * 5, **goal, max_evals=200, seed=s) for s in range(11)
        ]
        assert all(run.success for run in runs)
        assert np.median([st.metrics.hypervolume_ratio(run.fun, front) for run in runs]) > 0.8


def test_a_small_equality_under_wide_bounds_is_met_to_a_share_of_its_target():
    """Most of the box gives volumes near 0.5, and the answer is 0.9% too large."""
    outputs = {"sag": "minimize", "volume": st.Limit(equals=0.01)}
    beam = lambda h: {"sag": np.mean(1 / h**3), "volume": 0.1 * h.mean()}
    result = st.minimize(beam, [(0.01, 10)] * 6, outputs=outputs, max_evals=150, seed=0)
    assert result.success and result.outputs["volume"] == pytest.approx(0.01, rel=1e-3)
