"""Reading the points that users give: arrays, tensors, tables, and dicts with labels."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from saea_torch import _notices
from saea_torch._arrays import brief, real_array
from saea_torch.formulation.variables.kinds import Choice, Integer, Variable, index_of
from saea_torch.formulation.variables.labels import is_number
from saea_torch.formulation.variables.space import Space

GAP: Any = object()  # in place of a label that is not known
_FAR = 0.1  # of a range: a told value that is further outside it may have a wrong unit
_ROUNDED = 0.005  # of a range: a value that is nearer to a known one may be that one


def read_points(
    x: Any, space: Space, what: str, allow_gaps: bool = False, known: np.ndarray | None = None
) -> np.ndarray:
    """Points (n, D). A value that only storage has moved off its bound or its step is put back.

    `known` has the run's own points (m, D), which tell an index from a label that is a number.
    """
    size = len(space.names)
    array = real_array(_in_column_order(x, space, what, known), what)
    if array.ndim < 2 and (array.size in (0, size) or size == 1):
        array = array.reshape(-1, size)
    if array.ndim != 2 or array.shape[1] != size:
        raise ValueError(f"{what} must have shape (n, {size}) or ({size},), got {array.shape}.")
    with np.errstate(invalid="ignore"):
        array = space.canonical(array)
    is_invalid = np.isinf(array) if allow_gaps else ~np.isfinite(array)
    if is_invalid.any():
        point, j = np.argwhere(is_invalid)[0]
        raise ValueError(f"Point {point} of {what} has {space.names[j]} = {array[point, j]}.")
    nearest = space.nearest(np.where(np.isnan(array), space.low, array))
    slack = np.minimum(storage_slack(array), np.where(space.step > 0, space.step / 100, np.inf))
    return np.where(np.abs(nearest - array) <= slack, nearest, array)


def is_a_batch(x: Any) -> bool:
    """Whether x is written as several points, though it may hold only one."""
    if isinstance(x, list | tuple):
        return all(np.iterable(row) and not isinstance(row, str) for row in x)
    return getattr(x, "ndim", 1) > 1


def require_allowed(x: np.ndarray, space: Space, what: str) -> None:
    is_wrong = space.nearest(x) != x
    if not is_wrong.any():
        return
    point, j = np.argwhere(is_wrong)[0]
    name, value = space.names[j], x[point, j]
    if space.categorical[j] and value < 0:
        fault = f"a label that {name} lacks:"
    elif space.low[j] <= value <= space.high[j]:
        name = f"the integer {name}" if isinstance(space.variables[j], Integer) else name
        fault = f"{name} = {value}, which is not one of the values of"
    else:
        fault = f"{name} = {value}, which is outside its bounds"
    raise ValueError(f"Point {point} of {what} has {fault} {space.describe(j)}.")


def warn_if_out_of_range(x: np.ndarray, space: Space, what: str) -> None:
    """Of told points (n, D) with an unknown label, or a value that suggests a wrong unit."""
    beyond = np.maximum(space.low - x, x - space.high)
    far = beyond > _FAR * np.where(space.free, space.high - space.low, np.abs(space.low))
    far &= ~space.is_scattered
    for j in np.flatnonzero(np.where(space.categorical, x < 0, far).any(0)).tolist():
        name, value = space.names[j], x[beyond[:, j].argmax(), j]
        fault = f"{name} = {value:g}, far outside its bounds {space.describe(j)}. Wrong unit?"
        if space.categorical[j]:
            fault = f"a label that {name} lacks: {space.describe(j)}."
        _notices.warn(f"{what} has {fault} Such points are kept, but cannot be the answer.")


def storage_slack(x: np.ndarray) -> np.ndarray:
    """How far a value can move when it is stored as float32, or with six digits or decimals."""
    size = np.abs(x)
    return 5.1e-6 * size + 5.1e-7 * (np.round(size.clip(max=1), 6) == size.clip(max=1))


def _in_column_order(x: Any, space: Space, what: str, known: np.ndarray | None = None) -> Any:
    """Numbers in place of labels, and columns by name where x has names."""
    if isinstance(x, np.ndarray) and x.dtype.kind in "OU" and space.categorical.any():
        x = x.astype(object).tolist()
    if isinstance(x, list | tuple) and x:
        if isinstance(x[0], Mapping):
            return [_in_column_order(point, space, what) for point in x]
        if space.categorical.any():
            return _rows_with_labels(x, space, what, known)
    return _columns_by_name(x, space, what) if hasattr(x, "keys") else x


def _columns_by_name(x: Any, space: Space, what: str) -> Any:
    """Of a DataFrame, a Series or a mapping."""
    x = _split_arrays(x, space, what) if space.arrays else x
    keys = {str(key): key for key in x.keys()}  # noqa: SIM118
    keys = {text.removeprefix("'"): key for text, key in keys.items()} | keys  # from our own CSV
    optional = {space.names[j] for j, _, _ in space.conditions}
    if missing := [name for name in space.names if name not in keys and name not in optional]:
        if space.named or isinstance(x, Mapping):
            raise ValueError(f"{what} lacks the variable {missing[0]!r}; it has {brief([*keys])}.")
        if len(x.keys()) != len(space.names):
            return x
        keys = dict(zip(space.names, x.keys(), strict=True))
    columns = {
        name: real_array(_as_numbers(x[keys[name]], v), what)
        for name, v in zip(space.names, space.variables, strict=True)
        if name in keys
    }
    blank = np.nan * next(iter(columns.values()))
    return real_array([columns.get(name, blank) for name in space.names], what).T


def _split_arrays(x: Any, space: Space, what: str) -> dict[Any, Any]:
    """With each entry under its own name. The array of several points has a row for each."""
    found = {key: x[key] for key in x.keys()}  # noqa: SIM118
    for name in space.arrays.keys() & found.keys():
        columns, value = space.arrays[name], found.pop(name)
        value = value.tolist() if hasattr(value, "tolist") else value
        values = np.array(value, object)
        if values.shape[-1:] != (len(columns),) or values.ndim > 2:
            raise ValueError(f"{name} in {what} must have {len(columns)} entries: {brief(value)}.")
        found |= {space.names[j]: values.T.tolist()[k] for k, j in enumerate(columns)}
    return found


def _rows_with_labels(x: Any, space: Space, what: str, known: np.ndarray | None) -> Any:
    """One row or several, written as lists. A number is an index only if it can be one."""
    size = len(space.names)
    is_one_row = len(x) == size and not is_a_batch(x)
    rows = [x] if is_one_row else [[row] if size == 1 and np.ndim(row) == 0 else row for row in x]
    if not all(isinstance(row, list | tuple) and len(row) == size for row in rows):
        return x
    columns: list[Any] = list(map(list, zip(*rows, strict=True)))
    has_text = any(isinstance(cell, str) for column in columns for cell in column)
    either_way: dict[int, list[int]] = {}  # by column, the indices if its cells are labels
    for j, choice in enumerate(space.variables):
        if not isinstance(choice, Choice):
            continue
        cells = columns[j]
        by_label = [index_of(choice, cell) for cell in cells]
        if has_text:
            columns[j] = by_label
        elif not all(_is_index(cell, choice) for cell in cells):
            pairs = zip(by_label, cells, strict=True)
            columns[j] = [cell if k < 0 and _is_index(cell, choice) else k for k, cell in pairs]
        elif min(map(choice._lookup.exact_index, cells)) >= 0 and by_label != cells:
            either_way[j] = by_label
    as_indices = real_array(columns, what).T
    as_labels = real_array([either_way.get(j, cells) for j, cells in enumerate(columns)], what).T
    if not either_way or isinstance(columns[min(either_way)][0], np.floating):  # from an array
        return as_indices
    is_known = [_are_known(points, known, space) for points in (as_indices, as_labels)]
    if is_known[0] != is_known[1]:
        return as_indices if is_known[0] else as_labels
    for j in either_way:
        name, cells = space.names[j], columns[j]
        text = f"In {what}, {brief(cells)} could be labels of {name} or their indices"
        remedy = "Write a dict by name for labels, or an array for indices."
        if not all(isinstance(cell, numbers.Integral) for cell in cells):
            raise ValueError(f"{text}. {remedy}")
        _notices.warn(f"{text}, and is taken for labels. {remedy}")
    return as_labels


def _are_known(x: np.ndarray, known: np.ndarray | None, space: Space) -> bool:
    if known is None:
        return False
    slack = np.where(space.discrete, 0, _ROUNDED * (space.high - space.low))
    return all((np.abs(known - point) <= slack).all(1).any() for point in space.canonical(x))


def _is_index(cell: Any, choice: Choice) -> bool:
    return is_number(cell) and cell % 1 == 0 and 0 <= cell < len(choice.labels)


def _as_numbers(column: Any, variable: Variable) -> Any:
    """With indices in place of labels. It may be one value, or a column of them."""
    if not isinstance(variable, Choice):
        return column
    is_a_list = isinstance(column, list) and index_of(variable, column) < 0  # and no label
    if is_a_list or (hasattr(column, "shape") and np.ndim(column) > 0):
        return [np.nan if label is GAP else index_of(variable, label) for label in column]
    return index_of(variable, column)
