"""Reading what a function returns as numbers in order, without names."""

from typing import Any

import numpy as np

from saea_torch._arrays import brief, real_array
from saea_torch.formulation.outputs.goal import Goal


class OutputShapeError(ValueError):
    """Numbers that do not fit the goal. `rows` has each point's, if they can be told apart."""

    rows: list[np.ndarray] | None = None
    outcomes: list[Any] | None = None  # in place of those, if the outputs have names


def read_values(value: Any, count: int, goal: Goal, what: str) -> np.ndarray:
    """The numbers (count, goal.n_returned) of `count` points. None, or a lone NaN, is a failure."""
    if isinstance(value, float) and count == goal.n_returned == 1:
        return np.array([[value]])
    width = goal.n_returned
    columns = {str(label).rstrip("_"): label for label in getattr(value, "columns", ())}
    if columns and {*columns} == {*goal.names}:  # a table with the outputs' names is read by those
        value = value[[columns[name] for name in goal.names]]
    if goal.n_constraints:
        value = _join_parts(value, count, goal, what)
    if isinstance(value, list | tuple) and len(value) == count and width > 1:
        value = [[np.nan] * width if _is_failure(item) else item for item in value]
    if _is_failure(value) and count == 1:
        return np.full((1, width), np.nan)
    y = real_array(value, what)
    is_a_line = 1 in (count, width) and y.squeeze().ndim <= 1
    is_a_field = goal.n_residuals and (count == 1 or y.shape[:1] == (count,))
    if y.shape == (count, width) or (y.size == count * width and (is_a_line or is_a_field)):
        return y.reshape(count, width)
    each = "one number" if width == 1 else f"{width} numbers"
    points = "" if count == 1 else f" for each of {count} points"
    first = f"n_residuals={goal.n_residuals}" if goal.n_residuals else "n_objectives"
    hint = f" Do {first} and n_constraints fit?" if y.size > count or width > 1 else ""
    if width == count == 1 and y.size > 1:
        hint += f" If they are the residuals of a fit, pass n_residuals={y.size}."
    wrong = OutputShapeError(
        f"{what} must be {each}{points}, but has shape {y.shape}: {brief(value)}.{hint}"
    )
    if y.size and (count == 1 or y.shape[:1] == (count,)):
        wrong.rows = list(y.reshape(count, -1))
    raise wrong


def _join_parts(value: Any, count: int, goal: Goal, what: str) -> Any:
    """Rows of numbers, from (value, g) for one point, a list of those, or (values, g) for all."""
    if not isinstance(value, list | tuple):
        return value
    if count == 1:
        if len(value) == 1 and isinstance(value[0], list | tuple):
            return _join_parts(value[0], 1, goal, what)
        if len(value) == 2:  # either part may be missing as a whole
            sizes = goal.n_returned - goal.n_constraints, goal.n_constraints
            value = [[v] * n if _is_failure(v) else v for v, n in zip(value, sizes, strict=True)]
        numbers = _flatten(value, what)
        _check_parts([len(_flatten(part, what)) for part in value], value, goal, what)
        failed = len(numbers) not in (0, goal.n_returned) and np.isnan(numbers[0])
        return None if failed else numbers
    if isinstance(value, tuple) and len(value) == 2:
        columns = [real_array(part, what) for part in value]
        if all(column.shape[:1] == (count,) for column in columns):
            columns = [column.reshape(count, -1) for column in columns]
            _check_parts([column.shape[1] for column in columns], value, goal, what)
            return np.column_stack(columns)
    return [_join_parts(item, 1, goal, what) for item in value]


def _check_parts(sizes: list[int], value: Any, goal: Goal, what: str) -> None:
    """If the count is right, the constraints must begin where a part does."""
    wanted = goal.n_returned - goal.n_constraints, goal.n_constraints
    if len(sizes) > 1 and sum(sizes) == goal.n_returned and wanted[0] not in np.cumsum(sizes):
        raise OutputShapeError(
            f"{what} must be (value, constraints) in that order, of sizes {wanted}, but its parts "
            f"have sizes {tuple(sizes)}: {brief(value)}."
        )


def _flatten(value: Any, what: str) -> np.ndarray:
    if isinstance(value, list | tuple) and len(value):
        return np.concatenate([_flatten(part, what) for part in value])
    return real_array(value, what).ravel()


def _is_failure(value: Any) -> bool:
    if value is None or value is np.ma.masked:
        return True
    return isinstance(value, float | np.floating) and not np.isfinite(value)
