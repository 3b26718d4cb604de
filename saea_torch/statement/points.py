"""Reading the points that users give: arrays, tensors, tables, and dicts with labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from saea_torch._arrays import brief, real_array
from saea_torch.statement.space import Space
from saea_torch.statement.variables import Choice, Integer, index_of


def read_points(x: Any, space: Space, what: str) -> np.ndarray:
    """Points (n, D). A value that only storage has moved off its bound or its step is put back."""
    size = len(space.names)
    array = real_array(_in_column_order(x, space, what), what)
    if array.ndim < 2 and (array.size in (0, size) or size == 1):
        array = array.reshape(-1, size)
    if array.ndim != 2 or array.shape[1] != size:
        raise ValueError(f"{what} must have shape (n, {size}) or ({size},), got {array.shape}.")
    for point, j in np.argwhere(~np.isfinite(array)):
        raise ValueError(f"Point {point} of {what} has {space.names[j]} = {array[point, j]}.")
    nearest = space.nearest(array)
    slack = np.minimum(storage_slack(array), np.where(space.step > 0, space.step / 100, np.inf))
    return np.where(np.abs(nearest - array) <= slack, nearest, array)


def require_allowed(x: np.ndarray, space: Space, what: str) -> None:
    for point, j in np.argwhere(space.nearest(x) != x):
        name, value = space.names[j], x[point, j]
        inside = space.low[j] <= value <= space.high[j]
        fault = "not one of the values of" if inside else "outside its bounds"
        if space.categorical[j] and value < 0:
            raise ValueError(
                f"Point {point} of {what} has a label that {name} lacks: {space.describe(j)}."
            )
        if inside and isinstance(space.variables[j], Integer):
            name = f"the integer {name}"
        raise ValueError(
            f"Point {point} of {what} has {name} = {value}, which is {fault} {space.describe(j)}."
        )


def storage_slack(x: np.ndarray) -> np.ndarray:
    """How far a value can move when it is stored as float32, or with six digits or decimals."""
    size = np.abs(x)
    return 5.1e-6 * size + 5.1e-7 * (np.round(size.clip(max=1), 6) == size.clip(max=1))


def _in_column_order(x: Any, space: Space, what: str) -> Any:
    """Numbers in place of labels, and columns by name where x has names."""
    if isinstance(x, np.ndarray) and x.dtype.kind in "OU" and space.categorical.any():
        x = x.astype(object).tolist()
    if isinstance(x, list | tuple) and x:
        if isinstance(x[0], Mapping | list | tuple):
            return [_in_column_order(point, space, what) for point in x]
        if len(x) == len(space.names) and any(isinstance(value, str) for value in x):
            x = dict(zip(space.names, x, strict=True))
    if not hasattr(x, "keys"):  # DataFrames, Series and mappings have them
        return x
    keys = {str(key): key for key in x.keys()}  # noqa: SIM118
    keys = {text.removeprefix("'"): key for text, key in keys.items()} | keys  # from our own CSV
    if missing := [name for name in space.names if name not in keys]:
        if space.named or isinstance(x, Mapping):
            raise ValueError(f"{what} lacks the variable {missing[0]!r}; it has {brief([*keys])}.")
        if len(x.keys()) != len(space.names):
            return x
        keys = dict(zip(space.names, x.keys(), strict=True))
    columns = [
        _indices(variable, x[keys[name]]) if isinstance(variable, Choice) else x[keys[name]]
        for name, variable in zip(space.names, space.variables, strict=True)
    ]
    return real_array(columns, what).T


def _indices(choice: Choice, column: Any) -> Any:
    """The index of one label, or of each in a column of them."""
    is_column = np.ndim(column) > 0 if hasattr(column, "shape") else isinstance(column, list)
    if is_column and not (isinstance(column, list) and index_of(choice, column) >= 0):
        return [index_of(choice, label) for label in column]
    return index_of(choice, column)
