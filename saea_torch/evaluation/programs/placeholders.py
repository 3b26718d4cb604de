"""What the placeholders of a program mean for a problem: their values, and their rounding."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from saea_torch import _checks, _notices
from saea_torch.evaluation.programs.templates import Placeholder, find_placeholders
from saea_torch.formulation.formulas.formulas import Formulas, with_inputs
from saea_torch.formulation.variables.points import read_points
from saea_torch.formulation.variables.space import Space

Field = tuple[int, Placeholder]  # a variable's index, and a placeholder that writes it
_COARSEST = 1e-3  # of a range: a field that rounds by more gives a warning


def placeholder_values(params: Mapping[str, Any], formulas: Formulas) -> dict[str, Any]:
    """What placeholders may name: the variables, formulas of those, and entries of both."""
    found = dict(params)
    if formulas.cheap and formulas.space:
        x = read_points(dict(params), formulas.space, "A design")[0]
        values = formulas.evaluate({}, x, formulas.cheap).values
        found = {name: v if v.ndim else v.item() for name, v in values.items()} | found
    arrays = {name: v.ravel().tolist() for name, v in found.items() if isinstance(v, np.ndarray)}
    return {f"{n}[{k}]": v for n, array in arrays.items() for k, v in enumerate(array)} | found


def names_behind(used: Iterable[Placeholder], inputs: Mapping[str, list[str]]) -> set[str]:
    """Their names, and all that those rest on. `inputs` has those of each formula, in order."""
    names = {placeholder.name for placeholder in used}
    names |= {name.partition("[")[0] for name in names} & inputs.keys()
    return set(with_inputs(names, inputs))


def fields_in(text: str, space: Space) -> list[Field]:
    """The narrowest come last, so that they round last."""
    found = set(find_placeholders(text, space.names))
    ordered = sorted(found, key=lambda p: (-(p.width or 1000), p.name, p.format))
    return [(j, placeholder) for placeholder in ordered for j in _indices(placeholder.name, space)]


def check_placeholders(texts: Mapping[str, str], space: Space, formulas: Formulas) -> None:
    """Each must name something, every variable must be used, and every value must fit."""
    middle = placeholder_values(space.params(space.middle), formulas)
    known = dict.fromkeys([*space.names, *middle])
    found = {p: where for where, text in texts.items() for p in find_placeholders(text, known)}
    for placeholder, where in found.items():
        if placeholder.name not in known:
            raise ValueError(_checks.unknown(f"placeholder in {where}:", placeholder.name, known))
    inputs = formulas.evaluate({}, space.middle, formulas.cheap).inputs
    used = {j for name in names_behind(found, inputs) for j in _indices(name, space)}
    for j, name in enumerate(space.names):
        if space.free[j] and j not in used:
            raise ValueError(f"No template or argument has {{{{{name}}}}}, so it has no effect.")
    for placeholder in found:
        indices = _indices(placeholder.name, space)
        for j in indices:
            _check_variable(placeholder, space, j)
        for value in () if indices else np.ravel(middle[placeholder.name]).tolist():
            _check_formula(placeholder, value)


def _indices(name: str, space: Space) -> list[int]:
    """Of the variable, or of each entry of the array. A formula has none."""
    return np.ravel(space.columns.get(name, [])).tolist()


def _check_formula(placeholder: Placeholder, value: float) -> None:
    text = placeholder.text(value).strip()
    if value and float(text) == 0:
        raise ValueError(f"{placeholder.name} = {value:.6g} would be written as {text}.")
    if abs(float(text) - value) > _COARSEST * abs(value):
        _notices.warn(f"{placeholder.name} = {value:.6g} is written as {text}.")


def _check_variable(placeholder: Placeholder, space: Space, j: int) -> None:
    """Every value must fit, and a discrete or fixed one must stay what it is."""
    span = space.high[j] - space.low[j]
    for value in space.samples_of(j, 24):
        text = placeholder.text(value).strip()
        if space.categorical[j]:
            continue
        error = abs(float(text) - value)
        if (space.discrete[j] or not span) and error > 1e-12 * abs(value):
            raise ValueError(f"{placeholder.name} = {value} would be written as {text}.")
        if error > _COARSEST * (abs(value) if space.logarithmic[j] else span) > 0:
            _notices.warn(
                f"The placeholder of {placeholder.name} leaves few digits: {value:.8g} is written "
                f"as {text}. The run records what is written."
            )
            return
