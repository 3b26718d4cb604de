import numpy as np
import optuna
import pytest

import saea_torch as st
from support.methods import bowl


def new_study(budget=40, options=None, **where):
    sampler = st.integrations.OptunaSampler(budget, seed=0, **options or {})
    return optuna.create_study(sampler=sampler, **where)


def point(trial, names="abc"):
    return np.array([trial.suggest_float(name, -2, 3) for name in names])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("by_function", [False, True])
def test_constraints_are_obeyed(by_function):
    if not (by_function or hasattr(optuna.Trial, "set_constraint")):
        pytest.skip("needs Optuna 5")

    def objective(trial):
        x = point(trial, "ab")
        if not by_function:
            trial.set_constraint("sum", 4 - x.sum())
        return x @ x

    options = {"constraints_func": lambda trial: [4 - sum(trial.params.values())]}
    study = new_study(options=options if by_function else {})
    study.optimize(objective, 40)
    assert study.best_value == pytest.approx(8, abs=0.01)


def test_two_workers_with_one_seed_do_not_repeat_each_other():
    where = {
        "storage": optuna.storages.InMemoryStorage(),
        "study_name": "s",
        "load_if_exists": True,
    }
    workers = [new_study(**where) for _ in range(2)]
    for _ in range(20):
        trials = [worker.ask() for worker in workers]
        for worker, trial, x in zip(workers, trials, list(map(point, trials)), strict=True):
            worker.tell(trial, bowl(x))
    assert len({tuple(trial.params.values()) for trial in workers[0].trials}) == 40
    assert workers[0].best_value < 1e-3


def test_labels_steps_and_logs_beside_pruned_enqueued_and_conditional_trials():
    def objective(trial):
        label = trial.suggest_categorical("label", [None, "b", 3, True])
        if trial.number % 9 == 4:
            raise optuna.TrialPruned
        if label == 3:
            trial.suggest_float("only for 3", 0, 1)
        pitch, count = (
            trial.suggest_float("pitch", 0, 2, step=0.1),
            trial.suggest_int("n", 1, 99, log=True),
        )
        return (label != "b") + (pitch - 0.3) ** 2 + np.log(count / 7) ** 2

    study = new_study(90)
    study.enqueue_trial({"label": None, "pitch": 1.0, "n": 50})
    study.optimize(objective, 20)
    study.enqueue_trial({"n": 2})
    study.optimize(objective, 70)
    assert study.best_params == {"label": "b", "pitch": 0.3, "n": 7}


def test_several_objectives_in_either_direction():
    study = new_study(60, directions=["minimize", "maximize"])
    study.optimize(lambda trial: (bowl(x := point(trial)), -bowl(x + 1)), 60)
    spreads = [np.ptp(list(trial.params.values())) for trial in study.best_trials]
    assert len(spreads) > 15
    assert np.median(spreads) < 0.1  # the Pareto set is the diagonal


def test_a_parameter_that_is_added_later_is_searched():
    def objective(names):
        return lambda trial: (
            sum((trial.suggest_float(name, -5, 5) - 1.3) ** 2 for name in names) - len(names)
        )

    study = optuna.create_study(sampler=st.integrations.OptunaSampler(max_evals=80, seed=0))
    study.optimize(objective("ab"), n_trials=15)
    study.optimize(objective("abc"), n_trials=65)
    assert study.best_value < -2.999


def test_a_sampler_that_the_first_release_pickled_goes_on_with_its_seed():
    state = {"_budget": 40, "_options": {"method": "auto", "seed": 7, "device": "auto"}}
    state |= {"_turn": None, "_optimizer": None, "_subject": ("", {}), "_asked": {}, "_told": set()}
    old = object.__new__(st.integrations.OptunaSampler)
    old.__setstate__(state)
    studies = [
        optuna.create_study(sampler=s) for s in (old, st.integrations.OptunaSampler(40, seed=7))
    ]
    for study in studies:
        study.optimize(lambda trial: bowl(point(trial)), n_trials=4)
    assert studies[0].trials[-1].params == studies[1].trials[-1].params
