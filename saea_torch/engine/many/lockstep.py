"""Runs that each have their own driver, and share every call of the function."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch

from saea_kernels import notice
from saea_torch import _checks, _device
from saea_torch._arrays import brief
from saea_torch.engine.call import Minimization
from saea_torch.engine.many.sharing import SharedJobs
from saea_torch.engine.monitor import progress_bar
from saea_torch.engine.options import DEFAULTS, Options
from saea_torch.engine.run import Run
from saea_torch.evaluation.objective import Request
from saea_torch.formulation.measured import has_rows
from saea_torch.formulation.space import Space
from saea_torch.results.result import Result, Stop

_AT_ONCE, _FILES_AT_ONCE = 1024, 256  # runs; one with a run file holds two open


class Part(NamedTuple):
    """One run's share of a call."""

    number: int
    rows: list[int]


class Lockstep:
    def __init__(self, fun: Callable[[Any, Any], Any], each: Sequence[dict[str, Any]]) -> None:
        """`each` has every run's arguments of `minimize`."""
        self._fun, self._each, first = fun, each, DEFAULTS | each[0]
        self._tensors, self._named, self._progress = (
            first[name] for name in ("tensors", "named", "progress")
        )
        self._size = first["batch_size"] and _checks.count("batch_size", first["batch_size"])
        self._jobs = SharedJobs()
        self._skips_errors = first["on_error"] == "skip"
        self._at_once = _AT_ONCE if first["checkpoint"] is None else _FILES_AT_ONCE
        device = first["device"]
        self._device = _device.any_gpu() if self._tensors and device == "auto" else device
        self._calls: dict[int, Minimization] = {}
        self._share: Any = None  # of the last call, for the run that is being told

    def results(self) -> list[Result]:
        found, count = list[Result](), len(self._each)
        budget = count * self._each[0]["max_evals"]
        for number in range(self._at_once, count):  # a mistake in a late one must cost nothing
            self._call(number, checkpoint=None)
        try:
            with (
                progress_bar(self._progress, f"{count} runs", budget, 0) as self._bar,
                notice.silent(self._progress is False),
            ):
                for first in range(0, count, self._at_once):
                    self._finish(range(first, min(first + self._at_once, count)))
                    found += [call.run.result() for call in self._calls.values()]
                    self._calls = {}
        except BaseException as error:
            for call in self._calls.values():
                if call.run.unclaimed or call.run.fine.pending:
                    call.run.stop = Stop(False, f"Stopped by {type(error).__name__}.")
                found.append(call.run.result())
            if any(result.nfev for result in found):
                with suppress(AttributeError):  # an exception can be frozen
                    error.result = found  # type: ignore[attr-defined]
            raise
        return found

    def _call(self, number: int, **overrides: Any) -> Minimization:
        fixed = {"vectorized": True, "tensors": False, "progress": False}
        own = self._each[number] | fixed | {"batch_size": None} | overrides
        try:
            return Minimization(self._shared, Options.of(**own))
        except (ValueError, TypeError) as error:
            error.add_note(f"This is about run {number}.")
            raise

    def _finish(self, numbers: range) -> None:
        try:
            for number in numbers:
                call = self._calls[number] = self._call(number)
                call.monitor.begin(call.run)
                self._bar.update(call.run.ledger.spent)
            while parts := self._taken():
                self._evaluate(parts)
        finally:
            for call in self._calls.values():
                call.monitor.close()
                call.run.close()

    def _taken(self) -> list[Part]:
        """Each run's next points, or `batch_size` of them from the runs that have spent least."""
        runs = {number: call.run for number, call in self._calls.items() if call.run.unclaimed}
        if self._size is None:
            ready = self._jobs.ready(runs)
            parts = [Part(number, rows) for number in ready if (rows := runs[number].take()[1])]
            return parts or (self._taken() if len(ready) < len(runs) else [])
        parts, left = [], self._size
        chosen = sorted(runs, key=lambda number: -runs[number].unclaimed)[:left][::-1]
        for k, number in enumerate(chosen):
            share = left // (len(chosen) - k)
            if rows := [row for _, row in runs[number].take_exactly(share)]:
                parts, left = [*parts, Part(number, rows)], left - len(rows)
        return parts or ([] if not any(run.unclaimed for run in runs.values()) else self._taken())

    def _evaluate(self, parts: list[Part]) -> None:
        """Every run stores its share before any of them may raise."""
        calls = [self._calls[part.number] for part in parts]
        points = [call.run.ledger.x(part.rows) for call, part in zip(calls, parts, strict=True)]
        sizes = list(map(len, points))
        owners = np.repeat([part.number for part in parts], sizes)
        start, errors = time.perf_counter(), list[BaseException]()
        try:
            answer = self._fun(
                *self._given(np.vstack(points), owners, calls[0].run.statement.space)
            )
        except Exception as error:
            if not self._skips_errors:
                raise
            shares: list[Any] = [error] * len(parts)
        else:
            shares = _shares(answer, sizes)
            errors += _shape_errors(answer, calls[0].run, len(owners))
        seconds = (time.perf_counter() - start) / len(owners)
        for call, (number, rows), x, self._share in zip(calls, parts, points, shares, strict=True):
            try:
                outcomes = call.objective(Request(x, rows))
                call.run.finish(
                    call.run.fine, rows, [o._replace(duration=seconds) for o in outcomes]
                )
                call.monitor.update(call.run.fine, rows)
            except (Exception, KeyboardInterrupt) as error:
                error.add_note(f"This is about run {number}.")
                errors.append(error)
        self._bar.update(len(owners))
        if errors:
            raise errors[0]

    def _shared(self, _: Any) -> Any:
        if isinstance(self._share, Exception):
            raise self._share
        return self._share

    def _given(self, x: np.ndarray, owners: np.ndarray, space: Space) -> tuple[Any, Any]:
        def placed(values: np.ndarray) -> Any:
            is_tensor = self._tensors and values.dtype.kind in "biuf"
            return torch.as_tensor(values, device=self._device) if is_tensor else values

        if not self._named:
            return placed(space.shown(x)), placed(owners)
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


def _shape_errors(answer: Any, run: Run, count: int) -> list[ValueError]:
    """Outputs of another length. If no output is of any use, the points stay unpaid for."""
    if not isinstance(answer, Mapping):
        return []
    stated = run.statement.goal.simulated
    errors = [
        ValueError(f"{f.name} must have a row for each of the {count} points; got {brief(own)}.")
        for f in stated
        if (own := answer.get(f.name)) is not None and not has_rows(own, count)
    ]
    needed = [output.name for output in stated if output.is_needed]
    is_of_no_use = needed and not any(has_rows(answer.get(name), count) for name in needed)
    if is_of_no_use and (
        errors or (answer and not answer.keys() & needed and not run.ledger.spent)
    ):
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
    answer = (
        answer if isinstance(answer, list) or hasattr(answer, "columns") else np.asanyarray(answer)
    )
    return [answer[end - size : end] for size, end in zip(sizes, ends, strict=True)]
