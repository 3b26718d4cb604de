"""`minimize_many`."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from saea_torch import _checks, _notices
from saea_torch.algorithms import Algorithm, registry
from saea_torch.algorithms.protocol.runs import Batched
from saea_torch.engine.batches import SharedFunction
from saea_torch.engine.batches.lockstep import in_lockstep
from saea_torch.engine.batches.per_run import (
    arguments_of_each,
    refuse_a_start_for_each,
    refuse_moved_runs,
)
from saea_torch.engine.batches.tensor_batch import as_tensors
from saea_torch.engine.minimize import minimize
from saea_torch.engine.options import DEFAULTS, MAX_EVALS, Options, names_in
from saea_torch.engine.stopping import Stopping
from saea_torch.problems import Problem
from saea_torch.problems.foreign import as_problem
from saea_torch.results.result import Result
from saea_torch.storage.batch_file import method_in
from saea_torch.storage.run_file import RunFileError

MAX_RUNS = 100_000
_IN_TURN = {"workers", "executor", "timeout", "retries"}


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

    Very many runs go in chunks, which bounds the memory and the open files.

    Args:
        fun: `fun(x, run)` gets the points (n, d) of all runs and the number (n,) of each point's
            run, and returns n values. NaN marks a failure. A test problem can stand for it. With
            `named`, x is a dict of arrays, and with `outputs` so is what it returns.
        method: As in `minimize`. With "auto", the checkpoint of a batch goes on with its own.
        runs: How many. They are numbered from 0.
        max_evals: The budget of each.
        seed: The same call gives the same runs. They differ from those that `minimize` makes.
        tensors: `fun` takes tensors on `device`, and may return them there.
        checkpoint: A file that keeps every evaluation. Call again with it, and with `per_run` in
            the same order, to resume or extend. Runs that are one tensor share that file, and go on
            from their best points, so they differ from unbroken ones. Other runs have a run file
            each, with their number added to the name: `fits.0`, `fits.1` and so on.
        per_run: A dict for each run, with its own `outputs`, `formulas`, `x0` or `y0`. Its outputs
            and formulas are added to those of all runs.
        options: Any others of `minimize`. With `workers`, `executor`, `timeout` or `retries`, the
            runs go in turn.
    """
    _checks.known_options(options, DEFAULTS)
    if refused := sorted(options.keys() & {"vectorized", "coarse"}):
        raise ValueError(
            f"minimize_many calls fun(x, run) on arrays, so it does not take {refused[0]}."
        )
    count = _checks.count("runs", runs, limit=MAX_RUNS)
    budget = _checks.count("max_evals", max_evals, limit=MAX_EVALS)
    seed = None if seed is None else _checks.count("seed", seed, 0)
    fun = as_problem(fun)
    function = _taking_runs(fun)
    given = {"bounds": bounds, "maximize": maximize} | options
    stated = stated_by(fun) | {name: value for name, value in given.items() if value is not None}
    stated = {name: value for name, value in stated.items() if not _is_the_default(name, value)}
    refuse_a_start_for_each(stated, count, budget)
    if "bounds" not in stated:
        raise ValueError("bounds is missing. Write, for example, [(-5, 5)] * 20.")
    if method == "auto" and checkpoint is not None:
        begun_by = method_in(checkpoint)
        method = begun_by if begun_by in registry.METHODS else method

    shared = stated | {"method": method, "max_evals": budget, "device": device}
    shared |= {"tensors": tensors, "progress": progress}
    # These two say something by being given, though they keep no batch from forming.
    shared |= {n: options[n] for n in ("noisy", "constraints") if options.get(n) is not None}
    each = arguments_of_each(shared, per_run, count, seed, checkpoint)
    first = Options.of(**each[0])
    name, algorithm = registry.resolve(method, first.problem.formulate().goal.n_objectives)
    cause = obstacle(algorithm, stated | ({} if per_run is None else {"per_run": per_run}))
    _refuse_a_batchs_file(checkpoint, cause)
    if checkpoint is not None and per_run is not None:
        refuse_moved_runs(each)

    if alone := sorted(stated.keys() & _IN_TURN):
        if "named" in stated:
            raise ValueError(f"minimize_many does not take named together with {alone[0]}.")
        _notices.warn(f"The runs go in turn, since a batch does not take {alone[0]}.")
        results = _in_turn(function, each)
    elif cause or (checkpoint is not None and Path(each[0]["checkpoint"]).expanduser().exists()):
        results = in_lockstep(function, each, first)
    else:
        assert isinstance(algorithm, Batched)
        return as_tensors(function, name, algorithm, first, count, seed, checkpoint)
    if seed is not None:  # it makes these runs again, as those that were drawn from it do not
        for result in results:
            result.seed = seed
    return results


def _is_the_default(name: str, value: Any) -> bool:
    usual = {"n_objectives": 1, "workers": 1}.get(name, DEFAULTS[name])
    is_nothing = isinstance(value, bool | int | list | tuple) and not value and not usual
    is_usual = is_nothing or (isinstance(value, int | str) and value == usual)
    return is_usual and name not in names_in(Stopping)  # for a stopping rule, 0 is a value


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
    space = Options.of(**stated).problem.formulate().space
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


def _taking_runs(fun: Any) -> SharedFunction:
    if isinstance(fun, Problem):
        return lambda x, run: fun(x)
    try:
        with suppress(ValueError):  # some built-in functions have no signature
            inspect.signature(fun).bind(None, None)
    except TypeError:
        raise TypeError("fun must take two arguments: the points, and the run of each.") from None
    return fun


def _in_turn(fun: SharedFunction, each: list[dict[str, Any]]) -> list[Result]:
    results: list[Result] = []
    for run, own in enumerate(each):
        try:
            results.append(minimize(partial(_of_run, fun, run), vectorized=True, **own))
        except BaseException as error:
            if hasattr(error, "result"):
                error.result = [*results, error.result]
            raise
    return results


def _of_run(fun: SharedFunction, run: int, x: Any) -> Any:
    if isinstance(x, torch.Tensor):
        return fun(x, x.new_full((len(x),), run, dtype=torch.int64))
    return fun(x, np.full(len(x), run))
