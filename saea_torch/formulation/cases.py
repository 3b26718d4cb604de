"""Reading the arguments `cases`, `scatter` and `min_yield`."""

import itertools
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import ndtr

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.variables.labels import is_number, python_scalar
from saea_torch.formulation.variables.space import Space
from saea_torch.formulation.variation import SCORES, Deviation, Variation

MAX_CASES = 500
MAX_YIELD = 0.9999  # beyond it, the samples of a Monte Carlo would show too few failures


def with_variation(design: Space, cases: Any, scatter: Any, min_yield: Any, named: bool) -> Space:
    """The wider space, or the design's own if nothing varies."""
    each = {} if cases is None else _read_cases(cases)
    deviations, quantiles = ({}, {}) if scatter is None else _read_scatter(scatter, design)
    if min_yield is not None:
        min_yield = _checks.number("min_yield", min_yield, -math.inf, math.inf)
        if not 0.5 <= min_yield <= MAX_YIELD:
            raise ValueError(f"min_yield is a share from 0.5 to {MAX_YIELD}, got {min_yield:g}.")
        if not (deviations or quantiles):
            raise ValueError("min_yield needs scatter, which says how what is built varies.")
    if not (each or deviations or quantiles):
        return design
    settings = next(iter(each.values()), {})
    if both := settings.keys() & {*design.columns, *quantiles}:
        kind = "an uncertain input" if min(both) in quantiles else "a variable"
        raise ValueError(f"{min(both)} is the name of both a setting of the cases and {kind}.")
    if (each or quantiles) and not named:
        raise ValueError("Cases and uncertain inputs come to fun by name, so they need named=True.")
    variation = Variation(design, each, deviations, quantiles, min_yield, named)
    names = variation.case_names
    firsts = variation.case_of(variation.in_cases(variation.middle, np.arange(len(names))))
    for name, first in zip(names, firsts, strict=True):
        if name != names[first]:
            raise ValueError(f"The cases {names[first]!r} and {name!r} have the same settings.")
    return variation


def check_goal(goal: Goal, variation: Variation) -> None:
    """Refuse what does not go with cases and scatter."""
    faults = {
        "several objectives": goal.n_objectives > 1,
        "a fit": goal.n_residuals,
        "noisy=True": goal.noisy,
        "a simulated equality. Give it a min and a max": goal.n_equalities,
    }
    for what, is_there in faults.items():
        if is_there:
            raise ValueError(f"Cases and scatter do not go with {what}.")
    if variation.has_scatter and not goal.n_constraints:
        raise ValueError("A yield is the share that meets the limits, so scatter needs a limit.")


def _read_cases(cases: Any) -> dict[str, dict[str, Any]]:
    if not isinstance(cases, Mapping) or not cases:
        raise TypeError(f"cases must be a dict by name that is not empty, got {brief(cases)}.")
    if not all(isinstance(case, Mapping) for case in cases.values()):
        cases = _combinations(cases)
    _check_count(len(cases))
    each = {str(name): case for name, case in cases.items()}
    if len(each) < len(cases):
        raise ValueError(f"Two cases have the same name as text: {brief(list(cases))}.")
    settings = list(dict.fromkeys(itertools.chain(*each.values())))
    for (name, case), setting in itertools.product(each.items(), settings):
        if not isinstance(setting, str):
            raise TypeError(f"The case {name!r} has a setting whose name is no text: {setting!r}.")
        if setting not in case:
            raise ValueError(f"The case {name!r} lacks {setting}. Each case needs every setting.")
        if is_number(case[setting]) and not math.isfinite(case[setting]):
            raise ValueError(f"The case {name!r} has {setting} = {case[setting]}.")
    return {name: {s: python_scalar(case[s]) for s in settings} for name, case in each.items()}


def _combinations(lists: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    for name, values in lists.items():
        is_a_list = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) == 1
        if not is_a_list or len(values) == 0:
            raise TypeError(
                "cases must hold a dict of settings for each case, or a list of values for each "
                f"setting. It has {name} = {brief(values)}."
            )
        if len(set(map(str, values))) < len(values):
            raise ValueError(f"The cases have a value of {name} twice: {brief(values)}.")
    _check_count(math.prod(map(len, lists.values())))
    cases = (dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values()))
    return {", ".join(f"{name}={value}" for name, value in case.items()): case for case in cases}


def _check_count(count: int) -> None:
    if count > MAX_CASES:
        raise ValueError(f"There are {count:,} cases, but the limit is {MAX_CASES}.")


def _read_scatter(
    scatter: Any, design: Space
) -> tuple[dict[str, Deviation], dict[str, list[float]]]:
    if not isinstance(scatter, Mapping) or not all(isinstance(name, str) for name in scatter):
        raise TypeError(f"scatter must be a dict by name, got {brief(scatter)}.")
    deviations, quantiles = dict[int, Deviation](), {}
    for name in sorted(scatter, key=lambda name: name not in design.arrays):  # an entry overrules
        stated = scatter[name]
        if name not in design.columns:
            quantiles[name] = _quantiles(name, stated, design)
            continue
        columns = design.arrays.get(name) or [design.columns[name]]
        if design.categorical[columns].any():
            raise ValueError(f"{name} has labels, which cannot scatter. Make them cases.")
        is_a_list = name in design.arrays and np.ndim(stated) == 1
        if is_a_list and len(stated) != len(columns):
            raise ValueError(
                f"The scatter of {name} needs {len(columns)} entries: {brief(stated)}."
            )
        each = stated if is_a_list else [stated] * len(columns)
        deviations |= {j: _deviation(name, own) for j, own in zip(columns, each, strict=True)}
    largest = np.maximum(abs(design.low), abs(design.high))
    kept = {design.names[j]: own for j, own in sorted(deviations.items()) if own.at(largest[j])}
    return kept, dict(sorted(quantiles.items()))


def _deviation(name: str, stated: Any) -> Deviation:
    size, is_relative = math.nan, isinstance(stated, str)
    if is_relative and stated.rstrip().endswith("%"):
        with suppress(ValueError):
            size = float(stated.rstrip()[:-1]) / 100
    elif is_number(stated):
        size = float(stated)
    if not 0 <= size < math.inf:
        raise ValueError(
            f"{name} is a variable, so its scatter is a standard deviation: a number in its units, "
            f'or a percentage such as "2%". Got {brief(stated)}.'
        )
    return Deviation(size, is_relative)


def _quantiles(name: str, distribution: Any, design: Space) -> list[float]:
    inverse = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if inverse is None:
        unknown = _checks.unknown("variable in scatter:", name, [*design.arrays, *design.names])
        raise ValueError(
            f"{unknown} An uncertain input needs a distribution, such as scipy.stats.norm(5, 0.2)."
        )
    values = np.asarray(inverse(ndtr(SCORES)[:, None]), float)
    if values.size != len(SCORES) or not np.isfinite(values).all():
        raise ValueError(
            f"The distribution of {name} must be of one number, with valid parameters."
        )
    values = values.ravel()
    if (np.diff(values[abs(SCORES) <= 2]) <= 0).any():
        raise ValueError(f"The distribution of {name} must be continuous. Make its values cases.")
    return values.tolist()
