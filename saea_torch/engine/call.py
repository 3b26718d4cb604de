"""From the arguments of `minimize` to a run, its objective, its monitor and its workers."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import partial
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from saea_kernels import notice
from saea_torch import _checks, _device
from saea_torch.engine.changes import fingerprint_of
from saea_torch.engine.loops import Pool
from saea_torch.engine.monitor import Monitor
from saea_torch.engine.run import Run
from saea_torch.evaluation.executors import UserExecutor, fork_now
from saea_torch.evaluation.objective import Objective
from saea_torch.evaluation.programs.program import Program, Simulator
from saea_torch.evaluation.workers import LocalWorkers, worker_count
from saea_torch.formulation.problem import Statement, stated_in
from saea_torch.formulation.space import Space
from saea_torch.problems.foreign import as_problem
from saea_torch.results.result import Stop
from saea_torch.storage.records import COARSE, FINE

_OF_THE_RUN = "method", "max_evals", "seed", "x0", "y0", "checkpoint", "coarse_cost", "on_change"


class Call:
    """Everything is checked before the run file is opened."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        given = SimpleNamespace(**arguments)
        fun, coarse, device = as_problem(given.fun), given.coarse, given.device
        named = _checked_functions(fun, given)
        statement = stated_in({**arguments, "named": named}, fun)
        for program in (model for model in (coarse, fun) if isinstance(model, Program)):
            statement = program._with_units(statement)
        space, goal, _ = statement
        fork_now(given.executor)  # a pool that forks after CUDA has started cannot use it
        if given.tensors:
            device = _device.resolve(_device.any_gpu() if device == "auto" else device)
        skip_errors = _checks.choice("on_error", given.on_error, ["raise", "skip"]) == "skip"
        timeout = given.timeout
        timeout = None if timeout is None else min(_checks.positive("timeout", timeout), 1e9)
        # An executor cannot end what it runs, so there a program times itself.
        are_programs = isinstance(fun, Program) and (coarse is None or isinstance(coarse, Program))
        times_itself = given.executor is not None and are_programs
        own, timeout = (timeout, None) if times_itself else (None, timeout)
        models = models_of(fun, coarse, statement, given.checkpoint, own)
        fun, coarse = models[FINE], models[COARSE]
        self.objective = Objective(
            fun,
            goal,
            given.vectorized,
            str(device) if given.tensors else None,
            skip_errors,
            space if named or space.conditions else None,
            _checks.count("retries", given.retries, 0),
            named,
            coarse,
        )
        simulators = [f._simulator for f in models.values() if isinstance(f, Program)]
        stops = given.callback, given.target, given.max_time
        self.monitor = Monitor(goal, *stops, given.progress, self.objective)
        self.pool = _pool(self.objective, given.workers, given.executor, timeout)
        self.batch_size = _checked_batch_size(given, self.pool)
        self._is_silent = given.progress is False
        self.run = Run(
            statement,
            device=device,
            checks=True,
            fingerprint=fingerprint_of(models),
            dial=partial(_as_written, simulators, space) if simulators else None,
            **{name: arguments[name] for name in _OF_THE_RUN},
        )

    @contextmanager
    def begun(self) -> Iterator[Self]:
        """An exception that leaves it carries the run so far."""
        run, monitor = self.run, self.monitor
        try:
            with closing(run), closing(monitor), notice.silent(self._is_silent):
                monitor.begin(run)
                yield self
                monitor.end()
        except BaseException as error:
            run.stop = Stop(False, f"Stopped by {type(error).__name__}.")
            with suppress(AttributeError):  # an exception can be frozen
                error.result = run.result()  # type: ignore[attr-defined]
                error.add_note(
                    f"The run so far ({run.ledger.spent} evaluations) is in this exception's "
                    "`result`. Go on from it with x0=error.result, or with the same checkpoint."
                )
            raise


def models_of(
    fun: Any, coarse: Any, statement: Statement, checkpoint: Any, timeout: float | None = None
) -> dict[str, Any]:
    """The fine and the coarse function. A `Program` is checked against the problem."""
    if isinstance(fun, Program):
        fun = fun._for_run(statement, checkpoint, timeout)
    if isinstance(coarse, Program):
        coarse = coarse._for_run(statement, checkpoint, timeout, "coarse")
    return {FINE: fun, COARSE: coarse}


def _checked_functions(fun: Any, given: SimpleNamespace) -> bool:
    """Says whether they take dicts."""
    coarse = given.coarse
    if not callable(fun):
        raise TypeError(f"fun must be a function, got {type(fun).__name__}.")
    if (coarse is None) != (given.coarse_cost is None) or not (coarse is None or callable(coarse)):
        raise TypeError("coarse must be a function, and needs its coarse_cost, as that needs it.")
    program = isinstance(fun, Program) or isinstance(coarse, Program)
    if program and (given.vectorized or given.tensors):
        raise ValueError("A Program takes one design at a time: leave out vectorized and tensors.")
    if (named := _checks.flag("named", given.named) or program) and given.tensors:
        raise ValueError("named=True gives fun a dict, so it does not go with tensors=True.")
    return named


def _checked_batch_size(given: SimpleNamespace, pool: Pool | None) -> int | None:
    if given.batch_size is None:
        return None
    if not given.vectorized or pool is not None:
        raise ValueError("batch_size needs vectorized=True, and no workers, executor or timeout.")
    return _checks.count("batch_size", given.batch_size)


def _pool(
    objective: Objective, workers: int | None, executor: Any, timeout: float | None
) -> Pool | None:
    workers = worker_count(workers)
    if executor is not None:
        return UserExecutor(objective, executor, workers, timeout)
    if workers in (None, 1) and timeout is None:
        return None
    return LocalWorkers(objective, workers or 1, timeout)  # only a process can be timed out


def _as_written(simulators: list[Simulator], space: Space, x: np.ndarray) -> np.ndarray:
    for simulator in simulators:
        x = simulator.as_written(space, x)
    return x
