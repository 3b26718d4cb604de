"""The points that a user asks a surrogate about: arrays, tables, and dicts that may sweep."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from saea_torch import _checks, _notices
from saea_torch._arrays import brief
from saea_torch._device import as_float64
from saea_torch.formulation.variables.kinds import Choice, index_of
from saea_torch.formulation.variables.points import is_a_batch, read_points
from saea_torch.formulation.variables.space import Space
from saea_torch.results.surrogate.inputs import ModelInputs, first_variables, plain_setting

_NAMED = 3  # variables in a warning
_CHECKED = 2**18  # numbers of a question at once, as checking them makes several copies


def as_tensor(inputs: ModelInputs, x: Any, case: str | None) -> Tensor:
    """The argument of a model as a torch module. Numbers are neither checked nor copied."""
    if isinstance(x, Tensor):
        return x
    if _is_numeric(x):
        return as_float64(np.require(x, float, ["C", "W"]))
    return as_float64(_read(inputs, x, case, inputs.medians))


def checked_question(inputs: ModelInputs, x: Any, case: str | None) -> Tensor:
    """The argument of `predict`, as points (..., D). A dict may leave out variables."""
    space = inputs.space
    if _is_numeric(x):
        points = inputs.with_medians(as_float64(as_tensor(inputs, x, case).detach().cpu()))
        shape: tuple[int, ...] = points.shape[:-1]
        rows = points.numpy().reshape(-1, points.shape[-1])
        blocks = np.array_split(rows, max(1, rows.size // _CHECKED))
        rows = np.concatenate([_whole_points(space, block) for block in blocks])
    else:
        rows = _read(inputs, x, case, inputs.defaults)
        is_several = _sweep_lengths(space, x) if isinstance(x, Mapping) else is_a_batch(x)
        shape = (len(rows),) if is_several or len(rows) != 1 else ()
    _refuse_what_has_no_features(space, rows)
    for text in _warnings(space, rows, given=x if isinstance(x, Mapping) else {}):
        _notices.warn(text)
    return as_float64(rows).reshape(*shape, rows.shape[1])


def _is_numeric(x: Any) -> bool:
    return isinstance(x, Tensor) or (isinstance(x, np.ndarray) and x.dtype.kind in "iuf")


def _read(inputs: ModelInputs, x: Any, case: str | None, defaults: Mapping[str, Any]) -> np.ndarray:
    """Points (p, D), from dicts, a table or lists. Only dicts get all the defaults."""
    if isinstance(x, list | tuple) and x and isinstance(x[0], Mapping):
        x = [_from_a_dict(inputs, point, case, defaults) for point in x]
    elif isinstance(x, Mapping):
        x = _from_a_dict(inputs, x, case, defaults)
    elif hasattr(x, "keys"):
        x = _from_a_table(inputs, x)
    elif inputs.medians:
        designs = read_points(x, first_variables(inputs.space, inputs.design_size), "x")
        x = inputs.with_medians(as_float64(designs)).numpy()
    return _whole_points(inputs.space, x)


def _whole_points(space: Space, x: Any) -> np.ndarray:
    points = read_points(x, space, "x")
    if (is_unknown := space.categorical & (points < 0).any(0)).any():
        j = int(is_unknown.argmax())
        raise ValueError(f"x has a label that {space.names[j]} lacks: {space.describe(j)}.")
    return points


def _from_a_dict(
    inputs: ModelInputs, point: Any, case: str | None, defaults: Mapping[str, Any]
) -> dict[str, Any]:
    """An unknown name would change nothing, so it is refused, unless this is a row of the run."""
    given, others, lacking = _sorted_out(inputs.space, point, defaults)
    if (case := inputs.case_named(case)) is not None:
        for name, setting in {"case": case, **inputs.settings[case]}.items():
            if name in others and plain_setting(value := others.pop(name)) != setting:
                raise ValueError(
                    f"x has {name} = {brief(value)}, but in the case {case} it is {setting!r}. "
                    "The model knows only the run's cases; choose one by case=."
                )
    is_whole = lacking.keys() <= inputs.medians.keys()
    for name in others:
        if not (is_whole and name in inputs.other_names):
            raise ValueError(_checks.unknown("variable", name, _variable_names(inputs.space)))
    return _broadcast(inputs.space, given | lacking)


def _from_a_table(inputs: ModelInputs, table: Any) -> Any:
    """It must have every variable. It may have other columns, unless one looks like a slip."""
    given, others, lacking = _sorted_out(inputs.space, table, inputs.medians)
    names = _variable_names(inputs.space)
    for name in others:
        if name not in inputs.other_names and difflib.get_close_matches(name, names, 1, 0.8):
            raise ValueError(_checks.unknown("variable", name, names))
    return _broadcast(inputs.space, given | lacking) if lacking else table


def _variable_names(space: Space) -> list[str]:
    return [*space.arrays, *space.names]


def _sorted_out(
    space: Space, x: Any, defaults: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """What x has for variables, what it has under other names, and the defaults that it needs."""
    others = {str(key).removeprefix("'"): x[key] for key in x.keys()}  # noqa: SIM118
    given = {name: others.pop(name) for name in _variable_names(space) if name in others}
    entries = {space.names[j] for name in given for j in space.arrays.get(name, ())}
    if twice := sorted(entries & given.keys()):
        raise ValueError(f"x has both {twice[0]} and its whole array.")
    stated = entries | given.keys()
    return given, others, {name: value for name, value in defaults.items() if name not in stated}


def _broadcast(space: Space, given: dict[str, Any]) -> dict[str, Any]:
    """If some variables are swept, each of the others gets its value as often."""
    if not (lengths := _sweep_lengths(space, given)):
        return given
    count, *others = counts = sorted(set(lengths.values()))
    if others:
        raise ValueError(f"The variables in x have different numbers of values: {counts}.")
    return {name: value if name in lengths else [value] * count for name, value in given.items()}


def _sweep_lengths(space: Space, given: Mapping[Any, Any]) -> dict[str, int]:
    """Of the variables that are given a list of values."""
    return {n: len(v) for n, v in given.items() if _is_a_sweep(space, str(n), v) and len(v)}


def _is_a_sweep(space: Space, name: str, value: Any) -> bool:
    if name in space.arrays:
        return is_a_batch(value)
    if isinstance(value, int | float | str) or name not in space.names:
        return False
    if getattr(value, "ndim", 0) > 0:
        return True
    if isinstance(variable := space.variables[space.names.index(name)], Choice):
        return isinstance(value, list) and index_of(variable, value) < 0  # a label may be a list
    return isinstance(value, list | tuple | range)


def _refuse_what_has_no_features(space: Space, x: np.ndarray) -> None:
    is_moved = ~space.free & (x != space.low)
    if len(faults := np.argwhere(is_moved | (space.logarithmic & (x <= 0)))):
        point, j = faults[0]
        cause = f", and has no place on its log scale {space.describe(j)}"
        if is_moved[point, j]:
            cause = f". It was fixed at {space.low[j]:g} in the run, so the model cannot tell "
            cause += "what it does"
        raise ValueError(f"{space.names[j]} = {x[point, j]:g} is outside the box{cause}.")


def _warnings(space: Space, x: np.ndarray, given: Mapping[str, Any]) -> list[str]:
    """Of points (p, D) that no design of the run could have been."""
    texts = [
        f"{space.names[j]} changes nothing here: it is {space.describe(j)}."
        for j in np.flatnonzero(space.absent(x).all(0)).tolist()
        if space.names[j] in given
    ]
    is_outside = (x < space.low) | (x > space.high)
    faults = {"is outside the box, so the prediction is an extrapolation": is_outside}
    if space.discrete.any():
        faults["is between the values that can be chosen"] = ~is_outside & (space.nearest(x) != x)
    for fault, is_odd in faults.items():
        found = [
            f"{space.names[j]} = {x[is_odd[:, j].argmax(), j]:g} is not in {space.describe(j)}"
            for j in np.flatnonzero(is_odd.any(0)).tolist()
        ]
        if found:
            more = f", and {len(found) - _NAMED} more" if len(found) > _NAMED else ""
            texts.append(f"The question {fault}: {'; '.join(found[:_NAMED])}{more}.")
    return texts
