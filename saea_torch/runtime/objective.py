"""Calling the user's function, and reading what it returns."""

import dataclasses
import time
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from saea_torch._arrays import brief, real_array
from saea_torch.runtime.records import Outcome
from saea_torch.statement.outputs import Goal


@dataclasses.dataclass
class Objective:
    """Takes points (n, D). Unless the function is vectorized, n is 1."""

    function: Callable[[Any], Any]
    goal: Goal
    vectorized: bool = False
    device: str | None = None  # if set, the function takes tensors there
    skip_errors: bool = False

    def __call__(self, x: np.ndarray) -> list[Outcome]:
        argument, start = self._argument(x if self.vectorized else x[0]), time.perf_counter()
        try:
            value = self.function(argument)
        except Exception as error:
            if not self.skip_errors:
                raise
            text = "".join(traceback.format_exception_only(error)).strip()
            return self.failures(len(x), text, time.perf_counter() - start)
        duration = (time.perf_counter() - start) / len(x)
        y = read_values(value, len(x), self.goal, "The objective's result")
        return [Outcome.of(row, duration) for row in y]

    def failures(self, count: int, error: str, duration: float = float("nan")) -> list[Outcome]:
        return [Outcome.failure(self.goal.outputs, error, duration / count)] * count

    def _argument(self, x: np.ndarray) -> Any:
        if self.device is None:
            return x.copy()  # the function may overwrite it
        import torch

        return torch.tensor(x, device=self.device, dtype=torch.float64)

    def __reduce__(self) -> tuple[Any, ...]:
        # So that any executor can send a lambda or a closure.
        return _unpickled, (cloudpickle.dumps(vars(self)),)


def _unpickled(fields: bytes) -> Objective:
    return Objective(**cloudpickle.loads(fields))


def read_values(value: Any, count: int, goal: Goal, what: str) -> np.ndarray:
    """The outputs (count, k) of `count` points. None, or a lone NaN, is a failure."""
    width = goal.outputs
    if goal.constraints:
        value = _joined(value, count, what)
    if isinstance(value, list | tuple) and len(value) == count and width > 1:
        value = [[np.nan] * width if _is_failure(item) else item for item in value]
    if _is_failure(value) and count == 1:
        return np.full((1, width), np.nan)
    y = real_array(value, what)
    one_line = y.size == count * width and (count == 1 or width == 1) and y.squeeze().ndim <= 1
    if y.shape != (count, width) and not one_line:
        each = "one number" if width == 1 else f"{width} numbers"
        points = "" if count == 1 else f" for each of {count} points"
        hint = " Do n_objectives and n_constraints fit?" if y.size > count or width > 1 else ""
        raise ValueError(
            f"{what} must be {each}{points}, but has shape {y.shape}: {brief(value)}.{hint}"
        )
    return y.reshape(count, width)


def _joined(value: Any, count: int, what: str) -> Any:
    """Rows of numbers, from (value, g) for one point, a list of those, or (values, g) for all."""
    if not isinstance(value, list | tuple):
        return value
    if count == 1:
        numbers = _flattened(value, what)
        return None if len(numbers) and np.isnan(numbers[0]) else numbers
    if isinstance(value, tuple) and len(value) == 2:
        columns = [real_array(part, what) for part in value]
        if all(column.shape[:1] == (count,) for column in columns):
            return np.column_stack(columns)
    return [_joined(item, 1, what) for item in value]


def _flattened(value: Any, what: str) -> np.ndarray:
    if isinstance(value, list | tuple) and len(value):
        return np.concatenate([_flattened(part, what) for part in value])
    return real_array(value, what).ravel()


def _is_failure(value: Any) -> bool:
    return value is None or (isinstance(value, float | np.floating) and not np.isfinite(value))
