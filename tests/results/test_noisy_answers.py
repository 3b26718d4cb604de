import numpy as np

import saea_torch as st
from support.objections import bowl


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
