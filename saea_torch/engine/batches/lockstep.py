"""Runs that advance in lockstep. They share each call of `fun(x, run)`, and what it gives."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import numpy as np
import torch

from saea_kernels import notice
from saea_torch import _device
from saea_torch._arrays import brief
from saea_torch.engine.batch import Arrival, Batch, Order
from saea_torch.engine.batches import SharedFunction, chunks
from saea_torch.engine.batches.shared_jobs import SharedJobs
from saea_torch.engine.call import Call
from saea_torch.engine.evaluators import InProcess
from saea_torch.engine.loop import Collected, Demand, spend
from saea_torch.engine.options import Options
from saea_torch.engine.progress_bar import progress_bar
from saea_torch.engine.run import Run
from saea_torch.evaluation.objective import Objective
from saea_torch.formulation.outputs.by_name import has_rows
from saea_torch.formulation.variables.space import Space
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Result, Stop

_AT_ONCE, _FILES_AT_ONCE = 1024, 256  # runs; one with a run file holds two files open


def in_lockstep(fun: SharedFunction, each: list[dict[str, Any]], options: Options) -> list[Result]:
    """`each` has every run's arguments of `minimize`, and `options` are the first one's."""
    shared, count = SharedCall(fun, options), len(each)
    progress, batch_size = options.evaluation.progress, options.evaluation.batch_size
    demand = Demand(batch_size, is_exact=batch_size is not None)
    size = _AT_ONCE if options.run.checkpoint is None else _FILES_AT_ONCE
    for number in range(size, count):  # a mistake in a late one must cost nothing
        with shared.call_for(number, each[number] | {"checkpoint": None}) as call:
            call.open_run()
    results: list[Result] = []
    runs: list[Run] = []  # of the chunk that is under way
    try:
        bar = progress_bar(progress, f"{count} runs", count * options.run.max_evals, 0)
        with bar, notice.silent(progress is False):
            for chunk in chunks(count, size):
                with ExitStack() as stack:
                    monitors = {}
                    for number in chunk:
                        with shared.call_for(number, each[number]) as call:
                            run = stack.enter_context(closing(call.open_run()))
                        runs.append(run)
                        monitors[number] = stack.enter_context(closing(call.monitor(run)))
                        bar.update(run.ledger.spent)
                    evaluator = InProcess(shared.evaluate, demand, together=True)
                    spend(Batch(monitors, SharedJobs()), evaluator, bar)
                results += [run.result() for run in runs]
                runs = []
    except BaseException as error:
        for run in runs:
            if run.unclaimed or run.ledger.pending:
                run.stop = Stop.by(error)
            results.append(run.result())
        if any(result.nfev for result in results):
            with suppress(AttributeError):  # an exception can be frozen
                error.result = results  # type: ignore[attr-defined]
        raise
    return results


class SharedCall:
    """Each run has an objective of its own, which reads its share as if it had made the call."""

    def __init__(self, fun: Callable[[Any, Any], Any], options: Options) -> None:
        """The options are those that all runs have in common."""
        self._fun, self._named = fun, options.problem.named
        self._tensors = options.evaluation.tensors
        self._skips_errors = options.evaluation.on_error == "skip"
        device = options.run.device
        self._device = _device.any_gpu() if self._tensors and device == "auto" else device
        self._objectives: dict[int, Objective] = {}  # by run
        self._share: Any = None  # of the last call, for the run that is reading

    @contextmanager
    def call_for(self, number: int, arguments: dict[str, Any]) -> Iterator[Call]:
        """From that run's arguments of `minimize`. A mistake in the block names the run."""
        fixed = {"vectorized": True, "tensors": False, "progress": False, "batch_size": None}
        try:
            call = Call(self._own_share, Options.of(**arguments | fixed))
            self._objectives[number] = call.objective
            yield call
        except (ValueError, TypeError) as error:
            error.add_note(f"This is about run {number}.")
            raise

    def evaluate(self, orders: list[Order]) -> Collected:
        """A fault in one run's share costs no other run its own."""
        requests, first = [order.request for order in orders], orders[0].ledger
        sizes = [len(order.rows) for order in orders]
        owners = np.repeat([order.number for order in orders], sizes)
        x = np.vstack([request.x for request in requests])
        errors: list[BaseException] = []
        start = time.perf_counter()
        try:
            answer = self._fun(*self._given(x, owners, first.space))
        except Exception as error:
            if not self._skips_errors:
                raise
            shares: list[Any] = [error] * len(orders)
        else:
            shares = _shares(answer, sizes)
            errors += _shape_errors(answer, first, len(x))
        seconds = (time.perf_counter() - start) / len(x)

        arrivals = []
        for order, request, self._share in zip(orders, requests, shares, strict=True):
            try:
                outcomes = self._objectives[order.number](request)
                arrivals.append(Arrival(order, [o._replace(duration=seconds) for o in outcomes]))
            except (Exception, KeyboardInterrupt) as error:
                error.add_note(f"This is about run {order.number}.")
                errors.append(error)
        return Collected(arrivals, errors[0] if errors else None)

    def _own_share(self, _: Any) -> Any:
        if isinstance(self._share, Exception):
            raise self._share
        return self._share

    def _given(self, x: np.ndarray, owners: np.ndarray, space: Space) -> tuple[Any, Any]:
        def placed(values: np.ndarray) -> Any:
            is_tensor = self._tensors and values.dtype.kind in "biuf"
            return torch.as_tensor(values, device=self._device) if is_tensor else values

        if not self._named:
            return placed(space.mask_absent(x)), placed(owners)
        return {name: placed(v) for name, v in _columns(x, space).items()}, placed(owners)


def _columns(x: np.ndarray, space: Space) -> dict[str, np.ndarray]:
    """By name, (n,) or (n, size). A variable that does not exist is NaN, or None among labels."""
    designs, found = list(map(space.entries, x)), {}
    for name, has_labels in zip(space.names, space.categorical, strict=True):
        values = [design.get(name, None if has_labels else np.nan) for design in designs]
        found[name] = np.fromiter(values, object) if has_labels else np.array(values)
    for name, own in space.arrays.items():
        found[name] = np.column_stack([found.pop(space.names[j]) for j in own])
    return found


def _shape_errors(answer: Any, ledger: Ledger, count: int) -> list[ValueError]:
    """Outputs of another length. If no output is of any use, the points stay unpaid for."""
    if not isinstance(answer, Mapping):
        return []
    stated = ledger.goal.simulated
    errors = [
        ValueError(f"{f.name} must have a row for each of the {count} points; got {brief(own)}.")
        for f in stated
        if (own := answer.get(f.name)) is not None and not has_rows(own, count)
    ]
    needed = [output.name for output in stated if output.is_needed]
    is_of_no_use = needed and not any(has_rows(answer.get(name), count) for name in needed)
    has_other_names = answer and not answer.keys() & needed and not ledger.spent
    if is_of_no_use and (errors or has_other_names):
        error = errors[0] if errors else ValueError(f"fun gave {[*answer]}, and none of {needed}.")
        error.returned = answer  # type: ignore[attr-defined]
        error.add_note("These points cost no budget. What fun gave is in this error's `returned`.")
        raise error
    return errors


def _shares(answer: Any, sizes: list[int]) -> list[Any]:
    """Each run's part of an array, a list, a tuple (value, g) or a dict of arrays."""
    count, ends = sum(sizes), np.cumsum(sizes).tolist()
    if isinstance(answer, torch.Tensor):
        answer = answer.detach().cpu().resolve_conj()
        answer = (answer.double() if answer.is_floating_point() else answer).numpy()
    if answer is None:
        return [[None] * size for size in sizes]
    if isinstance(answer, Mapping):
        columns = {
            name: _shares(own, sizes) for name, own in answer.items() if has_rows(own, count)
        }
        return [
            [{name: own[k][i] for name, own in columns.items()} for i in range(size)]
            for k, size in enumerate(sizes)
        ]
    if isinstance(answer, tuple) and all(hasattr(part, "__len__") for part in answer):
        return list(zip(*(_shares(part, sizes) for part in answer), strict=True))
    if not has_rows(answer, count):
        raise ValueError(f"fun got {count} points, and must return as many; got {brief(answer)}.")
    if not (isinstance(answer, list) or hasattr(answer, "columns")):
        answer = np.asanyarray(answer)
    return [answer[end - size : end] for size, end in zip(sizes, ends, strict=True)]
