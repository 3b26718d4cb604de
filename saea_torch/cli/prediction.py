"""`saea-torch predict`: a what-if question to a saved surrogate."""

from typing import Any

import numpy as np

from saea_torch import _checks
from saea_torch.formulation.variables.kinds import Choice, index_of
from saea_torch.results.surrogate.inputs import ModelInputs
from saea_torch.results.surrogate.model import RunModel

_MOST_HELD = 12  # variables that are shown with their values


def print_prediction(model: RunModel, settings: list[str], case: str | None) -> None:
    """Each setting is name=value."""
    inputs, given = model._inputs, _pairs(settings)
    if model.cases and "case" not in inputs.space.names:
        case = given.pop("case", case)
    question = {name: _value(inputs, name, text) for name, text in given.items()}
    cases = model.cases if model.cases and case is None else [case]
    point = model._question(question, cases[0])  # so it warns once
    if held := _held(inputs, question):
        print(f"As in the answer: {held}")
    for name in cases:
        lines = _lines(model, point, name)
        if name is not None:
            print(f"In the case {name}:")
        print(*lines, sep="\n")


def _pairs(settings: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for setting in settings:
        name, sign, text = setting.partition("=")
        if not sign:
            raise ValueError(f"Write each variable as name=value, with no spaces; got {setting!r}.")
        if name in found:
            raise ValueError(f"{name} is given twice.")
        found[name] = text
    return found


def _value(inputs: ModelInputs, name: str, text: str) -> Any:
    """A number or a label. The entries of an array are separated by commas."""
    space = inputs.space
    if name in space.arrays:
        cells, columns = text.strip("[]").split(","), space.arrays[name]
        if len(cells) != len(columns):
            raise ValueError(f"{name} needs {len(columns)} values between commas, got {text!r}.")
        pairs = zip(columns, cells, strict=True)
        return [_value(inputs, space.names[j], cell.strip()) for j, cell in pairs]
    if name not in space.names:
        raise ValueError(_checks.unknown("variable", name, [*space.arrays, *space.names]))
    if isinstance(choice := space.variables[space.names.index(name)], Choice):
        texts = list(map(str, choice.labels))
        if (k := texts.index(text) if texts.count(text) == 1 else index_of(choice, text)) < 0:
            raise ValueError(_checks.unknown(f"label of {name}:", text, texts))
        return choice.labels[k]
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{name} must be a plain number, as in 1.5e-3; got {text!r}.") from None


def _held(inputs: ModelInputs, question: dict[str, Any]) -> str:
    space = inputs.space
    asked = {*question, *(space.names[j] for name in question for j in space.arrays.get(name, ()))}
    held = [
        f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in inputs.defaults.items()
        if name not in asked
    ]
    more = f", and {len(held) - _MOST_HELD} more" if len(held) > _MOST_HELD else ""
    return ", ".join(held[:_MOST_HELD]) + more


def _lines(model: RunModel, point: Any, case: str | None) -> list[str]:
    """A line for each output, or each entry of one, with its 95% interval."""
    found = [model._by_name(t) for t in (model(point, case), *model.interval(point, case=case))]
    units, lines = {column.name: column.unit for column in model._columns}, []
    for name in model.outputs:
        mean, low, high = (np.asarray(values[name]) for values in found)
        for index in np.ndindex(mean.shape):
            label = f"{name}{list(index)}" if index else name
            value = f"{mean[index]:.6g} {units[name]}".rstrip()
            lines.append(f"{label} = {value}  (95%: {low[index]:.6g} to {high[index]:.6g})")
    return lines
