"""Kinds of input that users of other optimisers have reported."""

import re
import warnings

import numpy as np
import optuna
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import saea_torch as st


def unless_it_objects(call, cause):
    """What the call returns, or None if an error or a warning names the cause."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except (ValueError, TypeError) as error:
            assert re.search(cause, str(error), re.I), f"The error does not say why: {error}"
            return None
    return None if any(re.search(cause, str(w.message), re.I) for w in caught) else result


def bowl(x):
    return np.sum((x - 1.3) ** 2, -1)


class TestNoise:
    def test_the_answer_keeps_an_exact_constraint_when_only_the_objective_is_noisy(self):
        for seed in range(3):
            rng = np.random.default_rng(seed)
            simulate = lambda x: (x.sum() + 0.3 * rng.normal(), [x @ x - 1])
            result = st.minimize(
                simulate, [(-2, 2)] * 5, n_constraints=1, noisy=True, max_evals=120, seed=seed
            )
            assert result.x @ result.x <= 1 and result.success and result.x.sum() < -1.8

    def test_a_plate_of_24_noisy_samples_at_a_time(self):
        errors = []
        for seed in range(5):
            rng = np.random.default_rng(seed)
            optimizer = st.Optimizer([(-5, 5)] * 3, noisy=True, max_evals=150, seed=seed)
            while not optimizer.done:
                x = optimizer.ask(24)
                optimizer.tell(x, bowl(x) + rng.normal(size=len(x)))
            errors.append(bowl(optimizer.result().x))
        assert np.median(errors) < 0.25

    def test_an_estimate_from_pass_or_fail_trials_has_an_error(self):
        risk = lambda x: 1 - 0.95 * np.exp(-np.sum((x - 0.3) ** 2))
        for seed in range(10):
            rng = np.random.default_rng(seed)
            trial = lambda x: float(rng.random() < risk(x))
            result = st.minimize(trial, [(-1, 1)] * 2, noisy=True, max_evals=80, seed=seed)
            assert result.fun_error > 0.01, f"{result.fun} is given for {risk(result.x):.2f}"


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
        result = unless_it_objects(run, "cooled|label")
        assert result is None or result.params["cooled"] is True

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
        assert sum(fit(seed).fun < 1e-4 for seed in range(4)) >= 3

    def test_a_missing_measurement_does_not_burn_the_budget(self):
        times, calls = np.linspace(0, 4, 20), []
        measured = np.where(np.arange(20) == 13, np.nan, 2 * np.exp(-0.7 * times))
        misfits = lambda x: calls.append(x) or x[0] * np.exp(-x[1] * times) - measured
        try:
            result = st.minimize(misfits, [(0, 5)] * 2, n_residuals=20, max_evals=90, seed=0)
            fitted, message = np.allclose(result.x, [2, 0.7], atol=1e-2), result.message
        except (ValueError, RuntimeError) as error:
            fitted, message = False, str(error)
        assert fitted or (len(calls) <= 30 and re.search(r"\b1[34](th)?\b", message))

    def test_constraints_that_are_returned_before_the_value(self):
        swapped = lambda x: ([x[0] - 1, x[1] - 1], 5 + x @ x)
        run = lambda: st.minimize(swapped, [(-2, 2)] * 2, n_constraints=2, max_evals=10, seed=0)
        result = unless_it_objects(run, "constraint|order")
        assert result is None or result.fun >= 5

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
            st.minimize(simulate, [(-2, 2)] * 5, **goal, max_evals=200, seed=s) for s in range(7)
        ]
        assert all(run.success for run in runs)
        assert np.median([st.metrics.hypervolume_ratio(run.fun, front) for run in runs]) > 0.8


class TestEarlierResults:
    def test_the_table_of_a_problem_with_a_variable_called_y(self):
        bounds, cost = {"x": (0, 1), "y": (0, 1)}, lambda x: 5 + x @ x
        old = st.minimize(cost, bounds, max_evals=12, seed=0)

        def go_on():  # as the usage page does
            table = old.history.to_dataframe()
            return st.minimize(cost, bounds, x0=table, y0=table["y"], max_evals=5, seed=0)

        result = unless_it_objects(go_on, r"\by_?\b")
        assert result is None or result.fun >= 5

    def test_a_value_that_owed_to_a_dropped_variable_is_not_the_answer(self):
        bounds = {"span": (0, 2), "chord": (0, 2)}
        with_flap = lambda x: bowl(x[:2]) + 3 - 3 * x[2]
        old = st.minimize(with_flap, bounds | {"flap": (0, 1)}, max_evals=25, seed=0)
        run = lambda: st.minimize(lambda x: bowl(x) + 3, bounds, x0=old, max_evals=15, seed=0)
        result = unless_it_objects(run, "flap")
        assert result is None or result.fun >= 3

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
        withdraw = lambda: optimizer.tell(x[0], np.nan) or optimizer.result()
        cause = "already|again|twice|earlier|before|different values"
        result = unless_it_objects(withdraw, cause)
        assert result is None or result.fun == 9.4 or re.search(cause, result.message)


class TestOptuna:
    def test_the_search_goes_on_after_the_ranges_are_narrowed(self):
        def objective(high):
            return lambda t: bowl(np.array([t.suggest_float(name, -5, high) for name in "abcd"]))

        for seed in range(2):
            sampler = st.integrations.OptunaSampler(max_evals=80, seed=seed)
            study = optuna.create_study(sampler=sampler)
            study.optimize(objective(5), n_trials=6)
            study.optimize(objective(4), n_trials=74)
            assert study.best_value < 0.01
