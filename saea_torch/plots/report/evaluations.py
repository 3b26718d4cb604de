"""Every evaluation, packed for the page's script."""

import base64
from typing import Any

import numpy as np

from saea_torch.formulation.outputs.output import Constraint, constraints_of
from saea_torch.plots.answer import typical_sizes
from saea_torch.results.history import History
from saea_torch.results.progress import eligible_values
from saea_torch.results.table import columns_of

_MOST_ENTRIES = 100  # of an array in the table; a longer one is only drawn


def as_data(history: History) -> dict[str, Any]:
    return {"columns": _columns(history), "ranks": _packed(_best_first(history).argsort())}


def worst_entry(constraint: Constraint, values: Any) -> float:
    """The one with the least room, in the output's own units."""
    k, excess = constraint.worst(values)
    return np.nan if np.isnan(excess) else float(np.ravel(values)[k])


def _best_first(history: History) -> np.ndarray:
    """The answer's cases, what could be the answer, and then the rest by violation and value."""
    goal = history._goal
    values = goal.signs[0] * history.y.reshape(len(history), goal.n_objectives)[:, 0]
    violations = (goal.violations(history.g) / typical_sizes(history.g)).sum(1)
    is_another = ~np.isin(np.arange(len(history)), history._answer)
    keys = values, violations, eligible_values(history, goal)[:, 0], is_another
    return np.lexsort(keys)  # NaN comes last


def _columns(history: History) -> list[dict[str, Any]]:
    """The id, the outputs, the variables, and then the notes. Text comes as codes."""
    table, outputs = columns_of(history, with_ids=True, most=_MOST_ENTRIES), history._outputs()
    names = list(table)
    # A column that shares its name with a variable has gained an underscore.
    inputs = history._widened().names
    axes = [_own_name(name, inputs) for name in outputs] + history.names
    first = [_own_name("id", [*inputs, *outputs]), "case", *axes]
    arrays = {f"excess over {each}": each for each in constraints_of(history._goal.listed)}
    columns = []
    for name in dict.fromkeys([*(name for name in first if name in table), *names]):
        values, column = table[name], {"name": name, "axis": name in axes}
        if name in arrays:
            constraint = arrays[name]
            rows = (history.outputs or {})[constraint.name]
            values = np.array([worst_entry(constraint, row) for row in rows])
            column["name"] = _entry_name(constraint)
        elif values.dtype.kind not in "fiu":
            texts = ["" if value is None else str(value) for value in values]
            codes = {text: code for code, text in enumerate(sorted(set(texts)))}
            values, column["labels"] = np.array([codes[text] for text in texts]), list(codes)
        columns.append(column | {"values": _packed(values)})
    return columns


def _own_name(name: str, taken: list[str]) -> str:
    return _own_name(f"{name}_", taken) if name in taken else name


def _entry_name(constraint: Constraint) -> str:
    if np.ndim(constraint.bound) or constraint.relation == "=":
        end = {">=": "min", "<=": "max", "=": "target"}[constraint.relation]
        return f"{constraint.name} (worst against its {end})"
    return f"{'min' if constraint.relation == '>=' else 'max'}({constraint.name})"


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()
