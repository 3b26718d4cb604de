"""An Optuna sampler."""

import bisect
import secrets
import threading
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.samplers._base import _process_constraints_after_trial
from optuna.trial import FrozenTrial, TrialState

from saea_torch import _checks, _device
from saea_torch.algorithms import Algorithm, registry
from saea_torch.engine.intake.reports import Change, Report, Verdict
from saea_torch.engine.opening import open_run
from saea_torch.engine.options import MAX_EVALS, RunOptions
from saea_torch.formulation.outputs.outcome import Standing
from saea_torch.formulation.outputs.scoring import score_numbers
from saea_torch.formulation.problem import ProblemOptions
from saea_torch.formulation.variables.kinds import Choice, Integer, Real, Variable
from saea_torch.formulation.variables.points import read_points

SearchSpace = dict[str, Any]  # of distributions

_SETTLED, _SETTLED_WHEN_NEW = 2, 4  # trials; a new parameter may be a conditional one
_PROPOSAL = "saea_torch:proposal"  # a trial's system attribute, which other workers read
_NUMBER = attrgetter("number")


class OptunaSampler(optuna.samplers.BaseSampler):
    """Proposes the parameters that all completed trials share, under their constraints.

    A range that is changed, or a parameter that is added, joins once a few trials agree on it.
    Conditional parameters, and the trials before the first result, are random. Failed and pruned
    trials count as failed evaluations. Trials of other workers and of earlier sittings are taken
    in, even while they run, and an enqueued one serves as `x0`.

    Args:
        max_evals: How many trials the study will have. Beyond that, it plans for as many again.
        method: As in `minimize`, like `seed` and `device`.
        constraints_func: As in Optuna's samplers. `trial.set_constraint` needs none.
    """

    def __init__(
        self,
        max_evals: int = 1000,
        method: str | Algorithm = "auto",
        *,
        seed: int | None = None,
        device: Any = "auto",
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        self._budget = _checks.count("max_evals", max_evals, limit=MAX_EVALS)
        self._seed = secrets.randbits(32) if seed is None else _checks.count("seed", seed, 0)
        if device != "auto":
            _device.parsed(device)
        self._options: dict[str, Any] = {"method": method, "device": device}
        self._constraints_func = constraints_func
        self._lock = threading.Lock()
        self._mirror: _Mirror | None = None
        self._summary: _Summary | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_mirror": None, "_summary": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The study has all that it has learnt. Release 0.1 kept the seed among the options."""
        usual = {"_constraints_func": None, "_seed": state["_options"].get("seed") or 0}
        vars(self).update(usual | state, _lock=threading.Lock(), _mirror=None, _summary=None)

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> SearchSpace:
        registry.resolve(self._options["method"], len(study.directions))
        with self._lock:
            return self._summary_of(study, _all_trials(study)).settled_parameters()

    def sample_independent(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        random = optuna.samplers.RandomSampler(self._seed_for(trial, param_name))
        return random.sample_independent(study, trial, param_name, param_distribution)

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: SearchSpace
    ) -> Any:
        if not search_space:
            return {}
        with self._lock:
            trials = _all_trials(study)
            proposal = self._mirror_of(study, trials, trial, search_space).propose(trials, trial)
            study._storage.set_trial_system_attr(trial._trial_id, _PROPOSAL, proposal)
        if not proposal:  # a small space is used up
            return {n: self.sample_independent(study, trial, n, d) for n, d in search_space.items()}
        return {name: search_space[name].to_external_repr(x) for name, x in proposal.items()}

    def after_trial(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        state: TrialState,
        values: Sequence[float] | None,
    ) -> None:
        if self._constraints_func is not None:
            _process_constraints_after_trial(self._constraints_func, study, trial, state)

    def _summary_of(self, study: optuna.Study, trials: list[FrozenTrial]) -> "_Summary":
        identity = study._storage, study._study_id, study.study_name
        if self._summary is None or not self._summary.describes(identity, trials):
            self._summary = _Summary(identity)
        self._summary.update(trials)
        return self._summary

    def _mirror_of(
        self, study: optuna.Study, trials: list[FrozenTrial], trial: FrozenTrial, space: SearchSpace
    ) -> "_Mirror":
        """A new one is begun if the problem has changed, or the budget is spent."""
        summary, others = self._summary_of(study, trials), len(trials) - 1
        problem = _Problem(summary, space, sorted(summary.constraints), study.directions)
        mirror = self._mirror
        if mirror is None or mirror.problem != problem or mirror.run.settings.budget <= others:
            budget = min(self._budget * (1 + others // self._budget), MAX_EVALS)
            options = self._options | {"max_evals": budget, "seed": self._seed_for(trial)}
            earlier = [other for other in trials if other.number != trial.number]
            self._mirror = mirror = _Mirror(problem, earlier, options)
        return mirror

    def _seed_for(self, trial: FrozenTrial, name: str = "") -> int:
        """By the trial's number, so that workers with one seed do not repeat each other."""
        entropy = [self._seed, trial.number, zlib.crc32(name.encode(errors="replace"))]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])


def _all_trials(study: optuna.Study) -> list[FrozenTrial]:
    """Each at the place of its number. Under Hyperband, `get_trials` gives only one bracket's."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


class _Cursor:
    """A place in a study's trials. A finished trial never changes, so it is read only once."""

    def __init__(self) -> None:
        self.count = 0
        self._unfinished: dict[int, None] = {}  # an ordered set of numbers

    def changed(self, trials: list[FrozenTrial]) -> Iterator[FrozenTrial]:
        """The new trials, and those that were not finished at the last call."""
        self._unfinished |= dict.fromkeys(range(self.count, len(trials)))
        self.count = len(trials)
        for number in list(self._unfinished):
            yield trials[number]
            if trials[number].state.is_finished():  # only now, so an interrupt loses no trial
                del self._unfinished[number]


class _Summary:
    """Which parameters and constraints the completed trials of one study have."""

    def __init__(self, identity: tuple[Any, ...]) -> None:
        self.constraints: set[str] = set()
        self._identity, self._cursor = identity, _Cursor()
        self._completed: list[FrozenTrial] = []  # in the order of their numbers
        self._uses: Counter[str] = Counter()
        self._first_use: dict[str, int] = {}

    def describes(self, identity: tuple[Any, ...], trials: list[FrozenTrial]) -> bool:
        return identity == self._identity and len(trials) >= self._cursor.count

    def update(self, trials: list[FrozenTrial]) -> None:
        for trial in self._cursor.changed(trials):
            if trial.state == TrialState.COMPLETE:
                bisect.insort(self._completed, trial, key=_NUMBER)
                self.constraints.update(_constraints_of(trial))
                self._uses.update(trial.distributions.keys())
                for name in trial.distributions:
                    first = self._first_use.get(name, trial.number)
                    self._first_use[name] = min(first, trial.number)

    def settled_parameters(self) -> SearchSpace:
        """Those of the last trials, if they agree on the range and none has gone missing before."""
        completed, settled = self._completed, {}
        for name, last in sorted(completed[-1].distributions.items()) if completed else ():
            earlier = bisect.bisect_left(completed, self._first_use[name], key=_NUMBER)
            is_conditional = self._uses[name] < len(completed) - earlier
            recent = completed[-(_SETTLED_WHEN_NEW if earlier else _SETTLED) :]
            agree = all(trial.distributions.get(name) == last for trial in recent)
            if agree and not is_conditional and not last.single():
                settled[name] = last
        return settled


class _Problem(NamedTuple):
    summary: _Summary  # it stands for the study
    space: SearchSpace
    constraints: list[str]
    directions: list[optuna.study.StudyDirection]


class _Mirror:
    """A run that holds the study's trials."""

    def __init__(self, problem: _Problem, trials: list[FrozenTrial], options: Any) -> None:
        self.problem = problem
        self._formulation = formulation = ProblemOptions(
            bounds={name: _variable(each) for name, each in problem.space.items()},
            n_objectives=len(problem.directions),
            n_constraints=len(problem.constraints),
            maximize=[direction.name == "MAXIMIZE" for direction in problem.directions],
        ).formulate()
        enqueued = (self._point(t) for t in trials if "fixed_params" in t.system_attrs)
        x0 = [x for x in enqueued if x is not None and formulation.allows(x)]
        self.run = open_run(formulation, RunOptions(x0=x0 or None, **options))
        self._rows: dict[int, int] = {}  # by trial number
        self._cursor = _Cursor()

    def propose(self, trials: list[FrozenTrial], asking: FrozenTrial) -> dict[str, float]:
        """The parameters for this trial, in Optuna's internal form. None are left at the end."""
        for trial in self._cursor.changed(trials):
            if trial.number != asking.number and trial.state != TrialState.WAITING:
                self._take_in(trial)
        for _, row in self.run.take_places(1):
            self._rows[asking.number] = row
            x = self.run.ledger.entries[row].x
            return dict(zip(self.problem.space, x.tolist(), strict=True))
        return {}

    def _take_in(self, trial: FrozenTrial) -> None:
        run, x, goal = self.run, self._point(trial), self._formulation.goal
        if trial.number not in self._rows and x is not None:
            self._rows[trial.number] = run.claim(x)
        if not trial.state.is_finished():
            return
        row = self._rows.pop(trial.number, None)
        if row is None and trial.state != TrialState.COMPLETE:
            return
        outputs = np.full(goal.n_columns, np.nan)
        if trial.state == TrialState.COMPLETE:  # a constraint that a trial does not set holds
            g = _constraints_of(trial)
            outputs[:] = [*trial.values, *(g.get(key, -np.inf) for key in self.problem.constraints)]
        outcome = score_numbers(outputs, goal)
        if row is None:  # it came before a parameter was added
            x = self._point(trial, filled=True)
            outcome = outcome._replace(standing=Standing.DOUBTFUL)
        elif x is None:
            x = run.ledger.entries[row].x
        assert x is not None
        run.record([Change(Verdict.NEW, Report(x, outcome, row, None, False))])

    def _point(self, trial: FrozenTrial, filled: bool = False) -> np.ndarray | None:
        """What it used, or will use. None if that is not known in full, unless it is `filled`."""
        space = self._formulation.space
        values = dict(trial.system_attrs.get(_PROPOSAL, {}))
        if filled:
            middle = space.from_unit(np.full((1, space.dim), 0.5))[0]
            values = dict(zip(self.problem.space, middle.tolist(), strict=True)) | values
        for name, distribution in trial.distributions.items():
            values[name] = distribution.to_internal_repr(trial.params[name])
        if any(name not in values for name in space.names):
            return None
        return read_points(np.array([values[name] for name in space.names]), space, "A trial")[0]


def _variable(distribution: Any) -> Variable:
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    kind: Any = Integer if isinstance(distribution, IntDistribution) else Real
    return kind(distribution.low, distribution.high, step=distribution.step, log=distribution.log)


def _constraints_of(trial: FrozenTrial) -> dict[str, float]:
    if hasattr(trial, "constraints"):  # from Optuna 5
        return trial.constraints
    return {str(k): value for k, value in enumerate(trial.system_attrs.get("constraints") or ())}
