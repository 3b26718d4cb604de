"""`minimize_many`."""

import inspect
import os
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import saea_kernels
from saea_kernels import notice, usage
from saea_torch import _checks, _device, _notices
from saea_torch.algorithms import Algorithm, registry
from saea_torch.algorithms.protocol.runs import Batched
from saea_torch.engine.many.batch import Batch, BatchTask, spanned
from saea_torch.engine.many.lockstep import Lockstep
from saea_torch.engine.many.log import Log, method_in
from saea_torch.engine.many.order import refuse_moved_runs
from saea_torch.engine.method import identity
from saea_torch.engine.minimize import minimize
from saea_torch.engine.monitor import progress_bar
from saea_torch.engine.options import DEFAULTS, MAX_EVALS, Options
from saea_torch.formulation.figures import numbered_outputs
from saea_torch.formulation.outputs import Goal
from saea_torch.formulation.space import Space
from saea_torch.problems import Problem
from saea_torch.problems.foreign import as_problem
from saea_torch.results.history import History
from saea_torch.results.result import Result
from saea_torch.storage.run_file import RunFileError

MAX_RUNS = 100_000
_PER_RUN = "outputs", "formulas", "x0", "y0"
_IN_TURN = {"workers", "executor", "timeout", "retries"}
# Of a run's points that a step may hold, and the bytes for them all. The second is not the free
# memory, since a seed's runs depend on how they are grouped.
_COPIES, _CHUNK_BYTES = 8, 2**30


def minimize_many(
    fun: Callable[..., Any],
    bounds: Any = None,
    method: str | Algorithm = "auto",
    *,
    runs: int,
    max_evals: int = 1000,
    seed: int | None = None,
    device: str | torch.device = "auto",
    maximize: bool | None = None,
    tensors: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    per_run: Sequence[Mapping[str, Any]] | None = None,
    **options: Any,
) -> list[Result]:
    """Make many independent runs as one batch of tensors. Returns the result of each.

    The papers' methods for one objective go as one batch, on plain ranges. The default's runs are
    grouped by the search that they chose, and each group is a batch. Anything else advances in
    lockstep, and shares each call of the function. If that raises or the user interrupts, the
    exception carries the runs so far as its `result`.

    Args:
        fun: `fun(x, run)` gets the points (n, d) of all runs and the number (n,) of each point's
            run, and returns n values. NaN marks a failure. A test problem can stand for it. With
            `named`, x is a dict of arrays, and with `outputs` so is what it returns.
        method: As in `minimize`. With "auto", the checkpoint of a batch goes on with its own.
        runs: How many. They are numbered from 0.
        max_evals: The budget of each.
        seed: The same call gives the same runs. They differ from those that `minimize` makes.
        tensors: `fun` takes tensors on `device`, and may return them there.
        checkpoint: A file that keeps every evaluation. Call again with it to resume or extend: each
            run then goes on from its best points. Runs in lockstep add their number to its name.
        per_run: A dict for each run, with its own `outputs`, `formulas`, `x0` or `y0`. Its outputs
            and formulas are added to those of all runs.
        options: Any others of `minimize`. With `workers`, `executor`, `timeout` or `retries`, the
            runs go in turn.
    """
    _checks.known_options(options, DEFAULTS)
    for name in options.keys() & {"vectorized", "coarse"}:
        raise ValueError(f"minimize_many calls fun(x, run) on arrays, so it does not take {name}.")
    fun, count = as_problem(fun), _checks.count("runs", runs, limit=MAX_RUNS)
    function, stated = _taking_runs(fun), stated_by(fun)
    given = {"bounds": bounds, "maximize": maximize}
    stated |= {key: value for key, value in (given | options).items() if value is not None}
    stated = {key: value for key, value in stated.items() if not _is_the_default(key, value)}
    _refuse_a_start_for_each(stated, count, _checks.count("max_evals", max_evals, limit=MAX_EVALS))
    if "bounds" not in stated:
        raise ValueError("bounds is missing. Write, for example, [(-5, 5)] * 20.")
    seed = None if seed is None else _checks.count("seed", seed, 0)
    shared = {"max_evals": max_evals, "device": device, "tensors": tensors, "progress": progress}
    # These two say something by being given, though they keep no batch from forming.
    shared |= {n: options[n] for n in ("noisy", "constraints") if options.get(n) is not None}
    if method == "auto" and checkpoint is not None:
        method = method_in(checkpoint) or method
    each = _each_run(stated | shared | {"method": method}, per_run, count, seed, checkpoint)
    objectives = Options.of(**each[0]).formulation.statement().goal.objectives
    name, algorithm = registry.resolve(method, objectives)
    cause = obstacle(algorithm, stated | ({} if per_run is None else {"per_run": per_run}))
    _refuse_a_batchs_file(checkpoint, cause)
    if checkpoint is not None and per_run is not None:
        refuse_moved_runs(each)
    if alone := sorted(stated.keys() & _IN_TURN):
        if "named" in stated:
            raise ValueError(f"minimize_many does not take named together with {alone[0]}.")
        _notices.warn(f"The runs go in turn, since a batch does not take {alone[0]}.", stacklevel=2)
        return _with_the_seed(_in_turn(function, each), seed)
    if cause or (checkpoint is not None and Path(each[0]["checkpoint"]).expanduser().exists()):
        return _with_the_seed(Lockstep(function, each).results(), seed)

    space, budget = Space(stated["bounds"]), _checks.count("max_evals", max_evals, limit=MAX_EVALS)
    is_maximised = _checks.flag("maximize", stated.get("maximize", False))
    if _checks.flag("tensors", tensors) and device == "auto":
        device = _device.any_gpu()
    assert isinstance(algorithm, Batched)
    device = _device.resolve(device, algorithm.batch_gains_from_a_gpu(space.dim, count))
    problem = {"bounds": np.column_stack([space.low, space.high]).tolist(), "runs": count}
    problem |= {"names": space.names, "method": identity(name, algorithm)}
    with closing(Log(checkpoint, problem, secrets.randbits(32) if seed is None else seed)) as log:
        seed, sign = log.seed if seed is None else seed, -1.0 if is_maximised else 1.0
        job = BatchTask(function, space, sign, algorithm, budget, seed, device, tensors)
        return _together(job, name, count, log, progress)


def _with_the_seed(results: list[Result], seed: int | None) -> list[Result]:
    """It is the call's seed that makes these runs again, and not those that were drawn from it."""
    for result in results if seed is not None else ():
        result.seed = seed
    return results


def _is_the_default(name: str, value: Any) -> bool:
    usual = {"n_objectives": 1, "workers": 1}.get(name, DEFAULTS[name])
    is_nothing = isinstance(value, bool | int | list | tuple) and not value and not usual
    return name != "target" and (is_nothing or (isinstance(value, int | str) and value == usual))


def _refuse_a_start_for_each(stated: dict[str, Any], runs: int, budget: int) -> None:
    x0: Any = stated.get("x0")
    if "y0" in stated or (not hasattr(x0, "__array__") and not isinstance(x0, list)):
        return
    if len(x0) == runs > 1 and (np.ndim(x0) > 1 or isinstance(x0[0], dict)):
        text = f"x0 has a row for each of the {runs} runs, but every run would evaluate them all."
        text += " Give each its own in per_run."
        if 2 * runs > budget:
            raise ValueError(text)
        _notices.warn(text, stacklevel=3)


def _each_run(
    shared: dict[str, Any], per_run: Any, count: int, seed: int | None, path: Any
) -> list[dict[str, Any]]:
    """The arguments of `minimize` for each."""
    per_run = [{}] * count if per_run is None else list(per_run)
    if len(per_run) != count or not all(isinstance(own, Mapping) for own in per_run):
        raise ValueError(f"per_run must have a dict for each of the {count} runs.")
    each, seeds = [], np.random.SeedSequence(seed).generate_state(count).tolist()
    for run, own in enumerate(per_run):
        for name in own.keys() - set(_PER_RUN):
            raise ValueError(_checks.unknown("key in per_run:", name, _PER_RUN))
        if own.keys() & {"x0", "y0"} and shared.keys() & {"x0", "y0"} & own.keys():
            raise ValueError("x0 or y0 is given both for all runs and in per_run.")
        merged = {
            name: {**shared[name], **own[name]}
            for name in ("outputs", "formulas")
            if isinstance(shared.get(name), Mapping) and isinstance(own.get(name), Mapping)
        }
        merged["seed"] = None if seed is None else seeds[run]  # type: ignore[assignment]
        each.append({**shared, **own, **merged, "checkpoint": path and f"{os.fspath(path)}.{run}"})
    return each


def _refuse_a_batchs_file(checkpoint: Any, obstacle: str) -> None:
    """A batch has one file, and runs in lockstep have one each."""
    if checkpoint is not None and obstacle and Path(checkpoint).expanduser().exists():
        raise RunFileError(
            f"{checkpoint} holds evaluations that this call would pay for again, since its runs "
            f"cannot go as one batch, because of {obstacle}. Make the earlier call again, or "
            "choose another file."
        )


def obstacle(algorithm: Algorithm, stated: dict[str, Any]) -> str:
    """What keeps such runs from going as one batch, or ""."""
    if not isinstance(algorithm, Batched) or getattr(algorithm, "acquisition", None):
        return "this method"
    if others := sorted(stated.keys() - {"bounds", "maximize"}):
        return ", ".join(others)
    space = Options.of(**stated).formulation.statement().space
    is_plain = all(not (getattr(v, "log", False) or v.when) for v in space.variables)
    is_plain &= space.dim > 0 and not (space.discrete | space.periodic).any()
    return "" if is_plain else "variables other than plain ranges"


def stated_by(fun: Any) -> dict[str, Any]:
    """The arguments of `minimize` that a problem brings."""
    names = ("n_constraints", "n_equalities", "n_residuals", "noisy", "maximize")
    stated = {name: value for name in names if np.any(value := getattr(fun, name, None))}
    if getattr(fun, "n_objectives", 1) > 1:
        stated["n_objectives"] = fun.n_objectives
    if variables := getattr(fun, "variables", None):
        return stated | {"bounds": variables}
    if np.any(getattr(fun, "integrality", None)):
        stated["integrality"] = fun.integrality
    return stated | ({"bounds": fun.bounds} if hasattr(fun, "bounds") else {})


def _taking_runs(fun: Any) -> Callable[[Any, Any], Any]:
    if isinstance(fun, Problem):
        return lambda x, run: fun(x)
    try:
        with suppress(ValueError):  # some built-in functions have no signature
            inspect.signature(fun).bind(None, None)
    except TypeError:
        raise TypeError("fun must take two arguments: the points, and the run of each.") from None
    return fun


def _together(
    job: BatchTask, method: str, count: int, log: Log, progress: bool | None
) -> list[Result]:
    """In chunks of runs that fit the memory."""
    each = _COPIES * 8 * job.budget * (job.space.dim + 4)
    size = max(1, _CHUNK_BYTES // (each + job.algorithm.bytes_for_a_run(job.space.dim)))
    done, start, in_fun = sum(len(call.numbers) for call in log.calls), time.perf_counter(), 0.0
    label = f"{count} runs of {method} on {job.device}"
    backends: set[str] = set()

    def results(message: str) -> list[Result]:
        facts = {
            "method": method,
            "method_settings": identity(method, job.algorithm),
            "seed": job.seed,
            "device": str(job.device),
            "max_evals": job.budget,
        }
        facts["kernel"] = saea_kernels.backend_used(job.device, backends)
        facts["optimizer_time"] = (time.perf_counter() - start - in_fun) / count
        own = log.of_runs(range(count), job.space.dim)
        found = [_result(job, *numbers, message, facts) for numbers in own]
        for run, result in enumerate(found if len(log.misfits[0]) else ()):
            rows = log.misfits[1][log.misfits[0] == run]
            result.history.misfits.update(enumerate(rows, len(result.history) - len(rows)))
        return found

    try:
        with (
            progress_bar(progress, label, count * job.budget, done) as bar,
            notice.silent(progress is False),
            usage.recorded(backends),
        ):
            for first in range(0, count, size):
                batch = Batch(job, range(first, min(first + size, count)), log, bar.update)
                batch.run()
                in_fun += batch.seconds_in_fun
    except BaseException as error:
        with suppress(AttributeError):  # an exception can be frozen
            error.result = results(f"Stopped by {type(error).__name__}.")  # type: ignore[attr-defined]
        raise
    return results("")


def _result(
    job: BatchTask, sources: np.ndarray, numbers: np.ndarray, stop: str, facts: dict[str, Any]
) -> Result:
    space, values, count = job.space, numbers[:, 0], len(numbers)
    x = spanned(numbers[:, 2:], space.low, space.high, space.free)
    y, errors = np.where(np.isfinite(values), values, np.nan), np.full(count, "", object)
    errors[np.isnan(y)] = [f"The objective returned {value}." for value in values[np.isnan(y)]]
    history = History(
        *(x, y, np.empty((count, 0)), errors, numbers[:, 1], sources, list(space.names)),
        residuals=None,
        allowed=np.ones(count, bool),
        misfits={},
        _variables=list(space.variables),
        _goal=Goal(numbered_outputs([job.sign < 0])),
        id=np.arange(count),
        earlier={},
        _standing=np.full(count, "", object),
    )
    answer = {"x": np.full(len(space.names), np.nan), "fun": np.nan, "success": False}
    message = stop if count < job.budget else f"The budget of {job.budget} evaluations is spent."
    if np.isfinite(y).any():
        best = np.nanargmin(job.sign * y)
        answer = {"x": x[best], "fun": float(y[best]), "success": count >= job.budget}
    elif count:
        message = f"All {count} evaluations failed. The last: {errors[-1]}"
    waiting = {"pending": x[:0], "pending_ids": []}
    return Result(**answer, nfev=count, message=message, history=history, **waiting, **facts)


def _in_turn(fun: Any, each: list[dict[str, Any]]) -> list[Result]:
    results: list[Result] = []
    for run, own in enumerate(each):
        try:
            results.append(minimize(partial(_of_run, fun, run), vectorized=True, **own))
        except BaseException as error:
            if hasattr(error, "result"):
                error.result = [*results, error.result]
            raise
    return results


def _of_run(fun: Any, run: int, x: Any) -> Any:
    if isinstance(x, torch.Tensor):
        return fun(x, x.new_full((len(x),), run, dtype=torch.int64))
    return fun(x, np.full(len(x), run))
