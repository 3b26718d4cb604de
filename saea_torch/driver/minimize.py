"""`minimize`."""

import os
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import partial
from typing import Any

import numpy as np
import torch

from saea_kernels import notice
from saea_torch import _checks, _device
from saea_torch.algorithms import Algorithm
from saea_torch.driver.loops import Pool, PoolLoop, run_here
from saea_torch.driver.monitor import Monitor
from saea_torch.driver.run import Run
from saea_torch.problems.foreign import as_problem
from saea_torch.programs.program import Program, Simulator
from saea_torch.results.result import Result, Stop
from saea_torch.runtime.executors import UserExecutor
from saea_torch.runtime.objective import Objective
from saea_torch.runtime.records import COARSE, FINE
from saea_torch.runtime.workers import LocalWorkers, worker_count
from saea_torch.statement.problem import stated_in
from saea_torch.statement.space import Space


@_checks.suggests_options
def minimize(
    fun: Callable[[Any], Any],
    bounds: Any = None,
    method: str | Algorithm = "auto",
    *,
    max_evals: int = 1000,
    seed: int | None = None,
    device: str | torch.device = "auto",
    x0: Any = None,
    y0: Any = None,
    outputs: Mapping[str, Any] | None = None,
    formulas: Mapping[str, Any] | None = None,
    n_objectives: int | None = None,
    n_constraints: int | None = None,
    n_equalities: int | None = None,
    equality_tolerance: float | None = None,
    n_residuals: int | None = None,
    noisy: bool | None = None,
    constraints: Any = None,
    integrality: Any = None,
    log_scale: Any = None,
    maximize: Any = None,
    coarse: Callable[[Any], Any] | None = None,
    coarse_cost: float | None = None,
    named: bool = False,
    vectorized: bool = False,
    tensors: bool = False,
    workers: int | None = None,
    executor: Any = None,
    synchronous: bool = False,
    timeout: float | None = None,
    on_error: str = "raise",
    retries: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    on_change: str = "stop",
    callback: Callable[..., Any] | None = None,
    target: float | None = None,
    max_time: float | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimise an expensive function in a box, with exactly `max_evals` evaluations.

    If the function raises or the user interrupts, the exception carries the run so far as its
    `result`.

    Args:
        fun: Takes a float64 array (d,) and returns a number. NaN, infinity or None is a failed
            evaluation, which the search moves away from. It may be a `Program`.
        bounds: A list, or a dict by name, of (low, high) pairs, `Real`, `Integer`, `Values` or
            `Choice`; or an array (d, 2), or `scipy.optimize.Bounds`. A variable with low == high is
            held fixed. A problem of ours, BoTorch's or pymoo's brings its own.
        method: A name such as "auto" or "gsga", or an object from `saea_torch.algorithms`.
        max_evals: The budget.
        seed: The same seed, device and thread count give the same run.
        device: Where the surrogates run. "auto" is CUDA where it is likely to be quicker for the
            method and the size, or with `tensors`. `result.device` says which it was.
        x0: Points to start from, an earlier result, or the path of a sheet or a run file.
        y0: Their values. With these, the points cost no budget, and may lie where the problem no
            longer allows. One evaluation checks such a point before it is the answer.
        outputs: `fun` returns a dict, and this says what is wanted of each entry: "minimize",
            "maximize", "track", a `Limit` or a `Fit`. These may change between calls on one run
            file. With only limits, the run ends at the first design that meets them. The arguments
            from `n_objectives` to `n_residuals` say the same of outputs without names.
        formulas: Further outputs by name, such as `{"peak": "max(abs(stress))"}`, as text or as
            functions of tensors. The default then models each figure, and needs far fewer calls.
        n_objectives: Above 1, `fun` returns that many numbers, and the result is a Pareto set.
        n_constraints: `fun` returns (value, g), with that many numbers in g. A point is feasible
            when they are all at most 0.
        n_equalities: How many of those, counted from the end, must be 0 instead.
        equality_tolerance: How near 0; by default 1e-4.
        n_residuals: `fun` returns that many residuals in place of a value, and their sum of squares
            is minimised.
        noisy: The same point can give different values. `result.fun` is then an estimate, and
            `result.fun_error` its standard error.
        constraints: Cheap ones, as SciPy's `LinearConstraint`, `NonlinearConstraint` or dicts.
            `fun` is never called where they are violated.
        integrality: Which variables are whole numbers: a mask, or a list of names.
        log_scale: Which variables are searched on a log scale, in the same form.
        maximize: True, or one truth value for each objective.
        coarse: A cheaper model, which takes and returns what `fun` does. The run uses it as far as
            it predicts `fun`. The answer is always an evaluation of `fun`.
        coarse_cost: What one call of it takes from `max_evals`, between 0 and 1.
        named: `fun` takes a dict by name, with labels and Python integers.
        vectorized: `fun` takes a batch (n, d) and returns n results.
        tensors: `fun` takes tensors on `device`.
        workers: How many evaluations run at once, in local processes or on `executor`. -1 is one
            for each core that this process may use.
        executor: A `concurrent.futures.Executor` or a Dask client.
        synchronous: Wait for each whole batch, which makes a parallel run reproducible.
        timeout: Seconds after which an evaluation has failed.
        on_error: When `fun` raises: "raise", or "skip" to record a failure and go on. A long row
            of failures stops the run if the simulator is down, and costs nothing on resuming.
        retries: How often to call `fun` again when it raises or times out, at no cost in budget.
        checkpoint: A file that keeps every evaluation. Call again with it to resume or extend.
        on_change: If a `Program` has changed since the checkpoint's evaluations: "stop" and name
            the change, "keep" their values, or "set_aside" those.
        callback: Called after each evaluation with the best x, or with a result if its parameter
            is named `intermediate_result`. It can return True or raise StopIteration to stop.
        target: Stop at a value as good as this.
        max_time: Start no evaluation after this many seconds.
        progress: Show a progress bar. By default only a terminal and Jupyter get one.
    """
    arguments, fun = dict(locals()), as_problem(fun)
    if not callable(fun):
        raise TypeError(f"fun must be a function, got {type(fun).__name__}.")
    if (coarse is None) != (coarse_cost is None) or not (coarse is None or callable(coarse)):
        raise TypeError("coarse must be a function, and needs its coarse_cost, as that needs it.")
    program = isinstance(fun, Program) or isinstance(coarse, Program)
    if program and (vectorized or tensors):
        raise ValueError("A Program takes one design at a time: leave out vectorized and tensors.")
    if (named := _checks.flag("named", named) or program) and tensors:
        raise ValueError("named=True gives fun a dict, so it does not go with tensors=True.")
    space, goal, _ = statement = stated_in(arguments | {"named": named}, fun)
    if tensors:
        device = _device.resolve(_device.any_gpu() if device == "auto" else device)
    skip_errors = _checks.choice("on_error", on_error, ["raise", "skip"]) == "skip"
    if timeout is not None:
        timeout = min(_checks.positive("timeout", timeout), 1e9)
    if program:  # an executor cannot end what it runs, so there a program times itself
        are_all = isinstance(fun, Program) and (coarse is None or isinstance(coarse, Program))
        own, timeout = (timeout, None) if executor is not None and are_all else (None, timeout)
        if isinstance(fun, Program):
            fun = fun._for_run(statement, checkpoint, own)
        if isinstance(coarse, Program):
            coarse = coarse._for_run(statement, checkpoint, own, "coarse")
    objective = Objective(
        fun,
        goal,
        vectorized,
        str(device) if tensors else None,
        skip_errors,
        space if named or space.conditions else None,
        _checks.count("retries", retries, 0),
        named,
        coarse,
    )
    models: dict[str, Any] = {FINE: fun, COARSE: coarse}
    simulators = [f._simulator for f in models.values() if isinstance(f, Program)]
    monitor = Monitor(goal, callback, target, max_time, progress, objective)
    pool = _pool(objective, workers, executor, timeout)
    run = Run(
        statement,
        method=method,
        max_evals=max_evals,
        seed=seed,
        device=device,
        x0=x0,
        y0=y0,
        checkpoint=checkpoint,
        checks=True,
        coarse_cost=coarse_cost,
        fingerprint={
            model: f._fingerprint() for model, f in models.items() if hasattr(f, "_fingerprint")
        },
        on_change=on_change,
        dial=partial(_as_written, simulators, space) if simulators else None,
    )
    try:
        with closing(run), closing(monitor), notice.silent(progress is False):
            monitor.begin(run)
            if pool is None:
                run_here(run, objective, monitor)
            else:
                PoolLoop(run, pool, monitor, synchronous).run()
            monitor.end()
    except BaseException as error:
        _attach_result(error, run)
        raise
    return run.result()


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


def _attach_result(error: BaseException, run: Run) -> None:
    run.stop = Stop(False, f"Stopped by {type(error).__name__}.")
    with suppress(AttributeError):  # an exception can be frozen
        error.result = run.result()  # type: ignore[attr-defined]
        error.add_note(
            f"The run so far ({run.ledger.spent} evaluations) is in this exception's `result`. "
            "Go on from it with x0=error.result, or with the same checkpoint."
        )
