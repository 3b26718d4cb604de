"""From the arguments of `minimize` to a run, its objective, its monitor and its workers."""

import time
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from saea_torch.engine.batch import Arrival, Batch, Order
from saea_torch.engine.evaluators import InProcess, OnWorkers, Pool
from saea_torch.engine.fingerprints import fingerprint_of
from saea_torch.engine.loop import Collected, Demand, Evaluator, spend
from saea_torch.engine.monitor import Monitor
from saea_torch.engine.opening import open_run
from saea_torch.engine.options import Options
from saea_torch.engine.run import Run
from saea_torch.evaluation.executors import UserExecutor, fork_now
from saea_torch.evaluation.objective import Objective
from saea_torch.evaluation.programs.program import Program, Simulator
from saea_torch.evaluation.workers import LocalWorkers, worker_count
from saea_torch.formulation.problem import Formulation
from saea_torch.formulation.variables.space import Space
from saea_torch.problems.foreign import as_problem
from saea_torch.results.result import Stop
from saea_torch.storage.records import COARSE, FINE


class Setup(NamedTuple):
    formulation: Formulation
    models: dict[str, Any]  # the fine and the coarse function
    objective: Objective
    pool: Pool | None


def set_up(fun: Any, options: Options) -> Setup:
    """Check the call against its function. No file is opened."""
    fun, evaluation = as_problem(fun), options.evaluation
    coarse, device, timeout = evaluation.coarse, options.run.device, evaluation.timeout
    named = _checked_functions(fun, options)
    formulation = replace(options.problem, named=named).formulate(fun)
    for program in (model for model in (coarse, fun) if isinstance(model, Program)):
        formulation = program._with_units(formulation)
    options.stopping.check(formulation.goal)
    if options.stopping.target is not None and formulation.space.is_scattered.any():
        raise ValueError("target does not go with scatter: the end of the run finds the yield.")
    fork_now(evaluation.executor)  # a pool that forks after CUDA has started cannot use it
    if evaluation.tensors:
        from saea_torch import _device

        device = _device.resolve(_device.any_gpu() if device == "auto" else device)
    # An executor cannot end what it runs, so there a program times itself.
    are_programs = isinstance(fun, Program) and (coarse is None or isinstance(coarse, Program))
    times_itself = evaluation.executor is not None and are_programs
    own_timeout, timeout = (timeout, None) if times_itself else (None, timeout)
    models = models_of(fun, coarse, formulation, options.run.checkpoint, own_timeout)
    objective = Objective(
        models[FINE],
        formulation.goal,
        vectorized=evaluation.vectorized,
        device=str(device) if evaluation.tensors else None,
        skip_errors=evaluation.on_error == "skip",
        space=formulation.space if named or formulation.space.conditions else None,
        retries=evaluation.retries,
        named=named,
        coarse=models[COARSE],
    )
    pool = _pool(objective, evaluation.workers, evaluation.executor, timeout)
    if evaluation.batch_size and (pool is not None or not evaluation.vectorized):
        raise ValueError("batch_size needs vectorized=True, and no workers, executor or timeout.")
    return Setup(formulation, models, objective, pool)


class Minimization:
    """One call of `minimize`. Everything is checked before the run file is opened."""

    def __init__(self, fun: Any, options: Options) -> None:
        formulation, models, self.objective, self.pool = set_up(fun, options)
        self._options, self._began = options, time.monotonic()
        simulators = [f._simulator for f in models.values() if isinstance(f, Program)]
        rounding = partial(_as_written, simulators, formulation.space) if simulators else None
        self.run = open_run(
            formulation,
            replace(options.run, device=self.objective.device or options.run.device),
            checks=True,
            fingerprint=fingerprint_of(models),
            round_to_template=rounding,
            command=models[FINE]._command if isinstance(models[FINE], Program) else "",
        )

    def monitor(self) -> Monitor:
        stopping, shows_bar = self._options.stopping, self._options.evaluation.progress
        return Monitor(self.run, stopping, self.objective, shows_bar, self._began)

    def evaluator(self, batch: Batch) -> Evaluator:
        evaluation = self._options.evaluation
        if self.pool is not None:
            return OnWorkers(self.pool, batch.secure, evaluation.synchronous)
        if evaluation.batch_size:
            return InProcess(self._evaluate, Demand(evaluation.batch_size, is_exact=True))
        return InProcess(self._evaluate, Demand(None if evaluation.vectorized else 1))

    def _evaluate(self, orders: list[Order]) -> Collected:
        return Collected([Arrival(order, self.objective(order.request)) for order in orders])


def run_call(fun: Any, options: Options) -> Run:
    """Spend the budget. An exception carries the run so far."""
    call = Minimization(fun, options)
    from saea_kernels import notice  # only now, since this loads torch

    run, is_silent = call.run, options.evaluation.progress is False
    try:
        with closing(run), notice.silent(is_silent), closing(call.monitor()) as monitor:
            batch = Batch({0: monitor})
            spend(batch, call.evaluator(batch))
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
    return run


def models_of(
    fun: Any, coarse: Any, formulation: Formulation, checkpoint: Any, timeout: float | None = None
) -> dict[str, Any]:
    """The fine and the coarse function. A `Program` is checked against the problem."""
    if isinstance(fun, Program):
        fun = fun._for_run(formulation, checkpoint, timeout)
    if isinstance(coarse, Program):
        coarse = coarse._for_run(formulation, checkpoint, timeout, "coarse")
    return {FINE: fun, COARSE: coarse}


def _checked_functions(fun: Any, options: Options) -> bool:
    """Says whether they take dicts."""
    evaluation = options.evaluation
    coarse = evaluation.coarse
    if not callable(fun):
        raise TypeError(f"fun must be a function, got {type(fun).__name__}.")
    if (coarse is None) != (options.run.coarse_cost is None) or not (
        coarse is None or callable(coarse)
    ):
        raise TypeError("coarse must be a function, and needs its coarse_cost, as that needs it.")
    program = isinstance(fun, Program) or isinstance(coarse, Program)
    if program and (evaluation.vectorized or evaluation.tensors):
        raise ValueError("A Program takes one design at a time: leave out vectorized and tensors.")
    if (named := bool(options.problem.named) or program) and evaluation.tensors:
        raise ValueError("named=True gives fun a dict, so it does not go with tensors=True.")
    return named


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
