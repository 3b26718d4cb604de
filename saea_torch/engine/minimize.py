"""`minimize`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from saea_torch import _checks
from saea_torch.engine.call import Call
from saea_torch.engine.options import Evaluation, Options, RunOptions
from saea_torch.engine.stopping import Stopping
from saea_torch.formulation.problem import ProblemOptions
from saea_torch.results.result import Result

if TYPE_CHECKING:
    import torch

    from saea_torch.algorithms import Algorithm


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
    cases: Mapping[str, Any] | None = None,
    scatter: Mapping[str, Any] | None = None,
    min_yield: float | None = None,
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
    batch_size: int | None = None,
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

    The function is never called outside the bounds, except for samples of `scatter`. It is not
    called twice on one point, unless it is noisy, may have changed, or seems to be down. No global
    setting of torch or NumPy is changed.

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
        x0: Points to start from, an earlier result, a DataFrame whose columns are matched by name,
            or the path of a sheet or a run file. Failed rows are not tried again, and rows that
            were set aside cannot be the answer. A sheet's header may have a unit, as in `drag (N)`,
            which must agree with the problem's.
        y0: Their values. With these, the points cost no budget, and may lie where the problem no
            longer allows. Models leave out a point that has another fixed value or a removed label,
            or that lies over three ranges away. Results with other variables or outputs give a
            warning, and cannot be the answer. The best point is evaluated again before it is the
            answer: at the start if many were given, and otherwise if it is still the best after 3
            to 10 evaluations or near the end.
        outputs: `fun` returns a dict, and this says what is wanted of each entry: "minimize",
            "maximize", "track", a `Limit` or a `Fit`. These may change between calls on one run
            file. With only limits, the run ends at the first design that meets them. The arguments
            from `n_objectives` to `n_residuals` say the same of outputs without names.
        formulas: Further outputs by name, such as `{"peak": "max(abs(stress))"}`, as text or as
            functions of tensors. The default then models each output, and needs far fewer calls.
        cases: Settings that `fun` gets beside the variables, such as `{"hot": {"temp": 125},
            "cold": {"temp": -40}}`; or a list of values for each, for every combination. Limits
            hold in every case, and the objective is its worst. Each call is one evaluation.
        scatter: By variable, its standard deviation as it is built: a number, or a percentage such
            as "2%". Any other name is an uncertain input, with a frozen SciPy distribution.
        min_yield: The least share of what is built that must meet every limit in every case.
        n_objectives: Above 1, `fun` returns that many numbers, and the result is a Pareto set.
        n_constraints: `fun` returns (value, g), with that many numbers in g. A point is feasible
            when they are all at most 0, so -inf holds and inf is violated. If the value is NaN, g
            is still used. A vectorized function returns the tuple (values, g).
        n_equalities: How many of those, counted from the end, must be 0 instead.
        equality_tolerance: How near 0. By default it is 1e-4, but kept between 1e-7 and 1e-3 of the
            entry's typical size in the first 50 points, not counting huge penalties.
        n_residuals: `fun` returns that many residuals in place of a value, and their sum of squares
            is minimised. With `n_constraints` it returns (residuals, g).
        noisy: The same point can give different values. `result.fun` is then an estimate, and
            `result.fun_error` its standard error. They come from the final repeats of the best
            point, and before those from a regression. The estimate must beat `target` by two
            standard errors. If the first repeats are all equal, the run goes on as if there were no
            noise, and checks that twice at the end. By default the run finds out: if its values
            look noisy, it repeats one point. False, or a coarse model, rules out that repeat.
        constraints: Cheap ones, as SciPy's `LinearConstraint`, `NonlinearConstraint` or dicts.
            `fun` is never called where they are violated. Each gets an array, in which a stepped
            variable may lie between its steps; with `named`, it can be indexed by name too.
            Inequalities hold to 1e-13, and equalities to 1e-10 of their change over the box. A
            point of yours may miss an equality by what its last decimals explain. An `x0` without a
            value must meet them, and is asked for if no search finds an allowed point.
        integrality: Which variables are whole numbers: a mask, or a list of names.
        log_scale: Which variables are searched on a log scale, in the same form.
        maximize: True, or one truth value for each objective.
        coarse: A cheaper model, which takes and returns what `fun` does. The run uses it as far as
            it predicts `fun`, and goes on without it if it keeps failing. The answer is always an
            evaluation of `fun`. A resume without `coarse` still counts what it has cost.
        coarse_cost: What one call of it takes from `max_evals`, between 0 and 1. If a resume
            changes this, earlier calls count at the new cost, with a warning.
        named: `fun` takes a dict by name, with labels and Python integers.
        vectorized: `fun` takes a batch (n, d), or with `named` a list of dicts, and returns n
            results.
        batch_size: With `vectorized`, every call but the last gets this many points. Larger batches
            fill a GPU, but need more evaluations for the same result.
        tensors: `fun` takes tensors on `device`.
        workers: How many evaluations run at once, in local processes or on `executor`. -1 is one
            for each core that the CPU affinity, the cgroup's quota and `SLURM_CPUS_PER_TASK` allow.
            Each local worker keeps its own copy of `fun`, passes on what it prints, and gets an
            equal share of the cores for BLAS and OpenMP.
        executor: A `concurrent.futures.Executor` or a Dask client, which is left open. Unless
            `workers` is given, it gets one point for each thread that it has at the moment. An
            adaptive Dask cluster gets enough for its maximum, or else for 64 workers. If the client
            knows only the scheduler's address, give `workers`.
        synchronous: Wait for each whole batch, which makes a parallel run reproducible.
        timeout: Seconds after which an evaluation has failed. Without `executor`, calls then run in
            a local worker, which is killed with every process that it started, and replaced. On an
            `executor` the call is abandoned, but not killed.
        on_error: When `fun` raises: "raise", or "skip" to record a failure and go on. A long row
            of failures stops the run if the simulator is down, and costs nothing on resuming.
        retries: How often to call `fun` again when it raises, times out or dies, at no cost in
            budget. A returned NaN is not tried again.
        checkpoint: A file that keeps every evaluation. Call again with it to resume or extend.
        on_change: If a `Program` has changed since the checkpoint's evaluations: "stop" and name
            the change, "keep" their values, or "set_aside" those. After an edit of a Python
            function, its best point is evaluated again, unless this is "keep".
        callback: Called after each evaluation with the best x, or with a result if its parameter
            is named `intermediate_result`. It can return True or raise StopIteration to stop.
        target: Stop at a value as good as this.
        max_time: Start no evaluation after this many seconds.
        progress: Show a progress bar. By default only a terminal and Jupyter get one.
    """
    options = Options(
        ProblemOptions(
            bounds=bounds,
            integrality=integrality,
            log_scale=log_scale,
            constraints=constraints,
            named=named,
            outputs=outputs,
            formulas=formulas,
            cases=cases,
            scatter=scatter,
            min_yield=min_yield,
            n_objectives=n_objectives,
            n_constraints=n_constraints,
            n_equalities=n_equalities,
            equality_tolerance=equality_tolerance,
            n_residuals=n_residuals,
            maximize=maximize,
            noisy=noisy,
        ),
        RunOptions(
            method=method,
            max_evals=max_evals,
            seed=seed,
            device=device,
            x0=x0,
            y0=y0,
            coarse_cost=coarse_cost,
            checkpoint=checkpoint,
            on_change=on_change,
        ),
        Stopping(target=target, max_time=max_time, callback=callback),
        Evaluation(
            coarse=coarse,
            vectorized=vectorized,
            batch_size=batch_size,
            tensors=tensors,
            workers=workers,
            executor=executor,
            synchronous=synchronous,
            timeout=timeout,
            on_error=on_error,
            retries=retries,
            progress=progress,
        ),
    )
    return Call(fun, options).spend_budget().result()
