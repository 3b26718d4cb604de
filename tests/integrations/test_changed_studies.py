import numpy as np
import optuna

import saea_torch as st
from support.objections import bowl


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
