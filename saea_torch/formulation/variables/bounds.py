"""From the many forms of `bounds` to checked variables, and the conditions on which they exist."""

import graphlib
import itertools
import operator
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from saea_torch import _checks
from saea_torch._arrays import brief, real_array
from saea_torch.formulation.variables import kinds
from saea_torch.formulation.variables.kinds import Choice, Real, Variable, VariableKind

MAX_VARIABLES = 1000

Condition = tuple[int, int, list[int]]  # a variable exists only if a choice has one of some labels


def numbered(count: int) -> list[str]:
    return [f"x{j}" for j in range(count)]


def read_variables(bounds: Any, integrality: Any, log_scale: Any) -> dict[str, Variable]:
    """By name, with one for each entry of an array."""
    entries = [entry for name, item in _items(bounds) for entry in _entries(name, item)]
    _check_count(len(entries))
    variables = dict(entries)
    if not isinstance(bounds, Mapping):
        variables = {f"x{j}": replace(entry, _array=None) for j, (_, entry) in enumerate(entries)}
    elif repeated := [name for name, count in Counter(n for n, _ in entries).items() if count > 1]:
        raise ValueError(f"Two variables have the same name as text: {brief(repeated)}.")
    integers = _selected(integrality, variables, "integrality")
    logs = _selected(log_scale, variables, "log_scale")
    variables = {n: kinds.normalise(n, v, n in integers, n in logs) for n, v in variables.items()}
    conditional = [name for name, variable in variables.items() if variable.when is not None]
    return variables | {
        name: replace(variables[name], when=_read_when(name, variables)) for name in conditional
    }


def conditions_of(variables: Mapping[str, Any]) -> list[Condition]:
    """Those of a choice come before those that rest on it."""
    parents = {name: variable.when for name, variable in variables.items() if variable.when}
    try:
        order = list(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        raise ValueError(f"when goes in a circle: {error.args[1]}.") from None
    column = list(variables).index
    return [
        (column(name), column(parent), list(map(variables[parent]._lookup.exact_index, labels)))
        for name in order
        for parent, labels in parents.get(name, {}).items()
    ]


def _check_count(count: int) -> None:
    if count > MAX_VARIABLES:
        raise ValueError(f"bounds has {count} variables, but the limit is {MAX_VARIABLES}.")


def _items(bounds: Any) -> list[tuple[str, Any]]:
    """What `bounds` says of each variable, with its name."""
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    if isinstance(bounds, Iterator):
        bounds = list(itertools.islice(bounds, 10 * MAX_VARIABLES))
    _check_count(operator.length_hint(bounds))
    if isinstance(bounds, Mapping) and bounds:
        return [(str(name), item) for name, item in bounds.items()]
    if not (isinstance(bounds, list | tuple) and any(isinstance(b, VariableKind) for b in bounds)):
        bounds = real_array([] if isinstance(bounds, VariableKind | Mapping) else bounds, "bounds")
        if bounds.shape[1:] != (2,) or len(bounds) == 0:
            rows_are_ends = bounds.ndim == 2 and len(bounds) == 2
            hint = "Transpose it." if rows_are_ends else "Write, for example, [(-5, 5)] * 20."
            raise ValueError(
                f"bounds needs one (low, high) pair for each variable, shape (d, 2); "
                f"got shape {bounds.shape}. {hint}"
            )
    return list(zip(numbered(len(bounds)), bounds, strict=True))


def _entries(name: str, item: Any) -> list[tuple[str, Variable]]:
    """The variable itself, or each entry of an array."""
    if not isinstance(item, VariableKind):
        try:
            return [(name, Real(*real_array(item, "").reshape(2).tolist()))]
        except ValueError:
            raise ValueError(
                f"The bounds of {name} must be (low, high), or a Real, Integer, Values or Choice; "
                f"got {brief(item)}."
            ) from None
    try:
        variable: Any = replace(item.basic(), **kinds.common_fields(item))
    except ValueError as error:
        raise ValueError(f"Variable {name}: {error}") from None
    if (size := item.size) is not None:
        size = _checks.count(f"The size of {name}", size, limit=MAX_VARIABLES)
    ends = {}
    for key in ("low", "high") if hasattr(variable, "low") else ():
        end = real_array(getattr(variable, key), f"The bounds of {name}")
        if end.shape not in ((), (size,)):
            raise ValueError(f"The {key} of {name} has shape {end.shape}, but its size is {size}.")
        ends[key] = np.broadcast_to(end, size or ())
    if size is None:
        return [(name, variable)]
    entry = replace(variable, size=None, _array=name)
    return [
        (f"{name}[{k}]", replace(entry, **{key: end[k] for key, end in ends.items()}))
        for k in range(size)
    ]


def _selected(which: Any, variables: Mapping[str, Variable], what: str) -> set[str]:
    """From None, one truth value, one for each variable, or some of their names."""
    which = [which] if isinstance(which, str) else which
    if isinstance(which, list | tuple | set) and all(isinstance(name, str) for name in which):
        if unknown := set(which) - {*variables} - {v._array for v in variables.values()}:
            raise ValueError(_checks.unknown(f"variable in {what}", min(unknown), variables))
        return {name for name, v in variables.items() if name in which or v._array in which}
    mask = real_array(False if which is None else which, what)
    if mask.shape not in ((), (1,), (len(variables),)) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"{what} must be True or False for each of the {len(variables)} variables, or a list "
            f"of names; got {brief(which)}."
        )
    return set(itertools.compress(variables, np.broadcast_to(mask, len(variables))))


def _read_when(name: str, variables: Mapping[str, Variable]) -> dict[str, list[Any]]:
    """For each choice that the variable rests on, the labels in that choice's order."""
    stated, when = variables[name].when, {}
    if not isinstance(stated, Mapping) or not stated:
        raise ValueError(
            f"when of {name} must be like {{'cooling': ['water']}}, got {brief(stated)}."
        )
    for parent, labels in stated.items():
        if parent not in variables:
            raise ValueError(_checks.unknown(f"variable in when of {name}:", parent, variables))
        if not isinstance(choice := variables[parent], Choice):
            raise ValueError(f"{name} depends on {parent}, which must be a Choice.")
        index = choice._lookup.exact_index
        are_several = isinstance(labels, list | tuple | set) and index(labels) < 0
        indices = sorted(map(index, labels if are_several else [labels]))
        if not indices or indices[0] < 0:
            raise ValueError(
                f"when of {name} has {brief(labels)}, but {parent} is {brief(choice)}."
            )
        when[parent] = [choice.labels[k] for k in indices]
    return when
