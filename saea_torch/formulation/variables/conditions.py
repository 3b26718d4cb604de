"""Variables that exist only for some labels of a choice."""

import graphlib
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.formulation.variables.kinds import Choice, Variable


class Condition(NamedTuple):
    variable: int
    choice: int
    labels: list[int]


def read_conditions(
    names: list[str], variables: list[Variable]
) -> tuple[list[Variable], list[Condition]]:
    """The variables with `when` in a plain form, and the conditions, those of a choice first."""
    conditions, plain = [], list(variables)
    for j, (name, variable) in enumerate(zip(names, variables, strict=True)):
        if variable.when is None:
            continue
        if not isinstance(variable.when, Mapping) or not variable.when:
            raise ValueError(
                f"when of {name} must be like {{'cooling': ['water']}}, got {brief(variable.when)}."
            )
        when = {}
        for parent, labels in variable.when.items():
            if parent not in names:
                raise ValueError(_checks.unknown(f"variable in when of {name}:", parent, names))
            if not isinstance(choice := variables[names.index(parent)], Choice):
                raise ValueError(f"{name} depends on {parent}, which must be a Choice.")
            is_one = choice._lookup.exact_index(labels) >= 0 or not isinstance(
                labels, list | tuple | set
            )
            indices = sorted(map(choice._lookup.exact_index, [labels] if is_one else labels))
            if not indices or indices[0] < 0:
                raise ValueError(
                    f"when of {name} has {brief(labels)}, but {parent} is {brief(choice)}."
                )
            when[parent] = [choice.labels[k] for k in indices]
            conditions.append(Condition(j, names.index(parent), indices))
        plain[j] = replace(variable, when=when)
    sorter = graphlib.TopologicalSorter[int]()
    for condition in conditions:
        sorter.add(condition.variable, condition.choice)
    try:
        order = list(sorter.static_order())
    except graphlib.CycleError as error:
        raise ValueError(f"when goes in a circle: {[names[j] for j in error.args[1]]}.") from None
    return plain, sorted(conditions, key=lambda condition: order.index(condition.variable))
