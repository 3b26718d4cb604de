"""An Optuna sampler."""

import threading
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from saea_torch import _checks
from saea_torch.algorithms import Algorithm
from saea_torch.driver.optimizer import Optimizer

SearchSpace = dict[str, Any]  # of float and integer distributions


class OptunaSampler(optuna.samplers.BaseSampler):
    """Proposes the float and integer parameters that all completed trials share.

    Other parameters, and the first trial, are random. Failed and pruned trials count as failed
    evaluations. Trials from other processes and from earlier sittings are taken in.

    Args:
        max_evals: How many trials the study will have. Beyond that, it plans for as many again.
        method: As in `minimize`, like `seed` and `device`.
    """

    def __init__(
        self,
        max_evals: int = 1000,
        method: str | Algorithm = "auto",
        *,
        seed: int | None = None,
        device: Any = "auto",
    ) -> None:
        self._budget = _checks.count("max_evals", max_evals)
        self._options: dict[str, Any] = {"method": method, "seed": seed, "device": device}
        self._random, self._turn = optuna.samplers.RandomSampler(seed), threading.Lock()
        self._optimizer: Optimizer | None = None
        self._subject: tuple[str, SearchSpace] = ("", {})
        self._asked: dict[int, np.ndarray] = {}
        self._told: set[int] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_turn": None, "_optimizer": None}  # it is rebuilt from the study

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _turn=threading.Lock())

    def reseed_rng(self) -> None:
        self._random.reseed_rng()

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> SearchSpace:
        shared = optuna.search_space.intersection_search_space(study.get_trials(deepcopy=False))
        return {
            name: distribution
            for name, distribution in shared.items()
            if not (isinstance(distribution, CategoricalDistribution) or distribution.single())
        }

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        return self._random.sample_independent(study, trial, name, distribution)

    def sample_relative(self, study: optuna.Study, trial: FrozenTrial, space: SearchSpace) -> Any:
        if not space:
            return {}
        with self._turn:
            if self._optimizer is None or self._subject != (study.study_name, space):
                self._optimizer = self._start(study, trial, space)
            self._catch_up(self._optimizer, study, space)
            if len(x := self._optimizer.ask(1)) == 0:
                self._optimizer = None
                return {}
            self._asked[trial.number] = x[0]
        return {
            name: _parameter(d, value) for (name, d), value in zip(space.items(), x[0], strict=True)
        }

    def _start(self, study: optuna.Study, trial: FrozenTrial, space: SearchSpace) -> Optimizer:
        self._subject, self._asked, self._told = (study.study_name, space), {}, set()
        return Optimizer(
            {name: (_coordinate(d, d.low), _coordinate(d, d.high)) for name, d in space.items()},
            max_evals=self._budget * (1 + trial.number // self._budget),
            n_objectives=len(study.directions),
            maximize=[direction.name == "MAXIMIZE" for direction in study.directions],
            integrality=[d.step is not None for d in space.values()],
            log_scale=[d.log for d in space.values()],
            **self._options,
        )

    def _catch_up(self, optimizer: Optimizer, study: optuna.Study, space: SearchSpace) -> None:
        for trial in study.get_trials(deepcopy=False):
            if trial.number in self._told or not trial.state.is_finished():
                continue
            self._told.add(trial.number)
            x: Any = self._asked.pop(trial.number, None)
            if all(trial.distributions.get(name) == d for name, d in space.items()):
                used = {name: trial.params[name] for name in space}
                inside = all(d.low <= used[name] <= d.high for name, d in space.items())
                x = [_coordinate(d, used[name]) for name, d in space.items()] if inside else None
            if x is not None:
                optimizer.tell([x], trial.values if trial.state == TrialState.COMPLETE else None)


def _coordinate(distribution: Any, parameter: float) -> float:
    """A parameter with a step is searched as the whole number of its steps."""
    if distribution.step is None or distribution.log:
        return parameter
    return round((parameter - distribution.low) / distribution.step)


def _parameter(distribution: Any, coordinate: float) -> float:
    if distribution.step is not None and not distribution.log:
        coordinate = min(distribution.low + coordinate * distribution.step, distribution.high)
    return distribution.to_external_repr(float(coordinate))
