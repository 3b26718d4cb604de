"""From the many forms of `bounds` to a list of variables."""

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
from saea_torch.formulation.variables.kinds import Real, Variable, VariableKind

MAX_VARIABLES = 1000


def numbered(count: int) -> list[str]:
    return [f"x{j}" for j in range(count)]


def read_bounds(bounds: Any) -> list[Variable]:
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    if isinstance(bounds, Iterator):
        bounds = list(itertools.islice(bounds, 10 * MAX_VARIABLES))
    if (count := operator.length_hint(bounds)) > MAX_VARIABLES:
        raise ValueError(f"bounds has {count} variables, but the limit is {MAX_VARIABLES}.")
    if isinstance(bounds, list | tuple) and any(isinstance(item, VariableKind) for item in bounds):
        bounds = dict(zip(numbered(len(bounds)), bounds, strict=True))
    if isinstance(bounds, Mapping) and bounds:
        return [_variable(name, item) for name, item in bounds.items()]
    return [Real(*pair) for pair in _pairs(bounds).tolist()]


def with_entries(
    names: list[str] | None, stated: list[Variable]
) -> tuple[list[str], list[Variable]]:
    """With a variable for each entry of an array."""
    pairs = zip(names or numbered(len(stated)), stated, strict=True)
    found = [entry for pair in pairs for entry in kinds.entries(*pair, MAX_VARIABLES).items()]
    if len(found) > MAX_VARIABLES:
        raise ValueError(f"bounds has {len(found)} variables, but the limit is {MAX_VARIABLES}.")
    if names is None:
        return numbered(len(found)), [replace(variable, _array=None) for _, variable in found]
    if repeated := [name for name, count in Counter(n for n, _ in found).items() if count > 1]:
        raise ValueError(f"Two variables have the same name as text: {brief(repeated)}.")
    return [name for name, _ in found], [variable for _, variable in found]


def _variable(name: Any, item: Any) -> Variable:
    if isinstance(item, VariableKind):
        try:
            basic = item.basic()
        except ValueError as error:
            raise ValueError(f"Variable {name}: {error}") from None
        return replace(basic, when=item.when, size=item.size, unit=item.unit, _array=item._array)
    try:
        low, high = real_array(item, "").reshape(2).tolist()
    except ValueError:
        raise ValueError(
            f"The bounds of {name} must be (low, high), or a Real, Integer, Values or Choice; "
            f"got {brief(item)}."
        ) from None
    return Real(low, high)


def _pairs(bounds: Any) -> np.ndarray:
    pairs = real_array([] if isinstance(bounds, VariableKind | Mapping) else bounds, "bounds")
    if pairs.ndim != 2 or pairs.shape[1] != 2 or len(pairs) == 0:
        rows_are_ends = pairs.ndim == 2 and len(pairs) == 2
        hint = "Transpose it." if rows_are_ends else "Write, for example, [(-5, 5)] * 20."
        raise ValueError(
            f"bounds needs one (low, high) pair for each variable, shape (d, 2); "
            f"got shape {pairs.shape}. {hint}"
        )
    return pairs


def read_mask(which: Any, names: list[str], arrays: dict[str, list[int]], what: str) -> list[bool]:
    """From None, one truth value, one for each variable, or some of their names."""
    which = [which] if isinstance(which, str) else which
    if isinstance(which, list | tuple | set) and all(isinstance(name, str) for name in which):
        for name in set(which) - {*names, *arrays}:
            raise ValueError(_checks.unknown(f"variable in {what}", name, names))
        within = {j for name in which for j in arrays.get(name, ())}
        return [name in which or j in within for j, name in enumerate(names)]
    mask = real_array(False if which is None else which, what)
    if mask.shape not in ((), (1,), (len(names),)) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"{what} must be True or False for each of the {len(names)} variables, or a list of "
            f"names; got {brief(which)}."
        )
    return np.broadcast_to(mask == 1, len(names)).tolist()
