"""From the arguments of `minimize` to a run, its objective, its monitor and its workers."""

import time
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from saea_torch.engine.batch import Arrival, Batch, Order
from saea_torch.engine.evaluators import InProcess, OnWorkers, Pool
from saea_torch.engine.fingerprints import fingerprint_of
from saea_torch.engine.loop import Collected, Demand, Evaluator, spend
from saea_torch.engine.monitor import Monitor
from saea_torch.engine.opening import open_run
from saea_torch.engine.options import Evaluation, Options
from saea_torch.engine.run import Run
from saea_torch.evaluation.executors import UserExecutor, fork_now
from saea_torch.evaluation.objective import Objective
from saea_torch.evaluation.programs.program import Program
from saea_torch.evaluation.programs.simulator import Simulator
from saea_torch.evaluation.workers import LocalWorkers, worker_count
from saea_torch.formulation.problem import Formulation
from saea_torch.formulation.variables.space import Space
from saea_torch.problems.foreign import as_problem
from saea_torch.results.result import Stop
from saea_torch.storage.records import COARSE, FINE


class Call:
    """One call of `minimize`, checked against its function. Building it opens no file.

    A `formulation` takes the place of the one that the options state.
    """

    def __init__(self, fun: Any, options: Options, formulation: Formulation | None = None) -> None:
        fun, evaluation = as_problem(fun), options.evaluation
        _check_functions(fun, options)
        programs = [model for model in (evaluation.coarse, fun) if isinstance(model, Program)]
        named = bool(options.problem.named or programs)
        formulation = formulation or replace(options.problem, named=named).formulate(fun)
        for program in programs:
            formulation = program._with_units(formulation)
        options.stopping.check(formulation)
        fork_now(evaluation.executor)  # a pool that forks after CUDA has started cannot use it

        # An executor cannot end what it runs, so there a program times itself.
        are_all_programs = len(programs) == (1 if evaluation.coarse is None else 2)
        times_itself = evaluation.executor is not None and are_all_programs
        own_timeout = evaluation.timeout if times_itself else None
        self.models = models_of(fun, options, formulation, own_timeout)
        space = formulation.space
        self.objective = Objective(
            self.models[FINE],
            formulation.goal,
            vectorized=evaluation.vectorized,
            device=_device_of_tensors(options) if evaluation.tensors else None,
            skip_errors=evaluation.on_error == "skip",
            space=space if named or space.conditions else None,
            retries=evaluation.retries,
            named=named,
            coarse=self.models[COARSE],
        )
        self.pool = _pool(self.objective, evaluation, None if times_itself else evaluation.timeout)
        if evaluation.batch_size and (self.pool is not None or not evaluation.vectorized):
            raise ValueError(
                "batch_size needs vectorized=True, and no workers, executor or timeout."
            )
        if simulators := [f._simulator for f in self.models.values() if isinstance(f, Program)]:
            rounding = partial(_round_to_templates, simulators, space)
            formulation = formulation._replace(round_to_template=rounding)
        self.formulation, self._options = formulation, options
        self._began = time.monotonic()

    def open_run(self) -> Run:
        options, fun = self._options.run, self.models[FINE]
        return open_run(
            self.formulation,
            replace(options, device=self.objective.device or options.device),
            checks_given=True,
            fingerprint=fingerprint_of(self.models),
            command=fun._command if isinstance(fun, Program) else "",
        )

    def monitor(self, run: Run) -> Monitor:
        return Monitor(run, self._options, self.objective, self._began)

    def evaluator(self, batch: Batch) -> Evaluator:
        evaluation = self._options.evaluation
        if self.pool is not None:
            return OnWorkers(self.pool, batch.save_early, evaluation.synchronous)
        if evaluation.batch_size:
            return InProcess(self._evaluate, Demand(evaluation.batch_size, is_exact=True))
        return InProcess(self._evaluate, Demand(None if evaluation.vectorized else 1))

    def spend_budget(self) -> Run:
        """An exception carries the run so far."""
        run = self.open_run()
        from saea_kernels import notice  # only now, since this loads torch

        is_silent = self._options.evaluation.progress is False
        try:
            with closing(run), notice.silent(is_silent), closing(self.monitor(run)) as monitor:
                batch = Batch({0: monitor})
                spend(batch, self.evaluator(batch))
                monitor.end()
        except BaseException as error:
            run.stop = Stop.by(error)
            with suppress(AttributeError):  # an exception can be frozen
                error.result = run.result()  # type: ignore[attr-defined]
                error.add_note(
                    f"The run so far ({run.ledger.spent} evaluations) is in this exception's "
                    "`result`. Go on from it with x0=error.result, or with the same checkpoint."
                )
            raise
        return run

    def _evaluate(self, orders: list[Order]) -> Collected:
        return Collected([Arrival(order, self.objective(order.request)) for order in orders])


def models_of(
    fun: Any, options: Options, formulation: Formulation, timeout: float | None = None
) -> dict[str, Any]:
    """The fine and the coarse function. A `Program` is checked against the problem."""
    coarse, checkpoint = options.evaluation.coarse, options.run.checkpoint
    if isinstance(fun, Program):
        fun = fun._for_run(formulation, checkpoint, timeout)
    if isinstance(coarse, Program):
        coarse = coarse._for_run(formulation, checkpoint, timeout, "coarse")
    return {FINE: fun, COARSE: coarse}


def _check_functions(fun: Any, options: Options) -> None:
    evaluation, coarse = options.evaluation, options.evaluation.coarse
    if not callable(fun):
        raise TypeError(f"fun must be a function, got {type(fun).__name__}.")
    has_a_cost = options.run.coarse_cost is not None
    if not (callable(coarse) if has_a_cost else coarse is None):
        raise TypeError("coarse must be a function, and needs its coarse_cost, as that needs it.")
    has_a_program = isinstance(fun, Program) or isinstance(coarse, Program)
    if has_a_program and (evaluation.vectorized or evaluation.tensors):
        raise ValueError("A Program takes one design at a time: leave out vectorized and tensors.")
    if options.problem.named and evaluation.tensors:
        raise ValueError("named=True gives fun a dict, so it does not go with tensors=True.")


def _device_of_tensors(options: Options) -> str:
    from saea_torch import _device  # this loads torch

    device = options.run.device
    return str(_device.resolve(_device.any_gpu() if device == "auto" else device))


def _pool(objective: Objective, evaluation: Evaluation, timeout: float | None) -> Pool | None:
    workers = worker_count(evaluation.workers)
    if evaluation.executor is not None:
        return UserExecutor(objective, evaluation.executor, workers, timeout)
    if workers in (None, 1) and timeout is None:
        return None
    return LocalWorkers(objective, workers or 1, timeout)  # only a process can be timed out


def _round_to_templates(simulators: list[Simulator], space: Space, x: np.ndarray) -> np.ndarray:
    for simulator in simulators:
        x = simulator.as_written(space, x)
    return x
