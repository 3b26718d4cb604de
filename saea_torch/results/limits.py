"""How the answer stands against each named limit, and what relaxing it would gain."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from saea_torch.formulation.outputs.output import CHEAP_LIMIT, Constraint, constraints_of
from saea_torch.results.history import History

_BINDS = 0.01  # of the limit's typical margin in the run
_POINTS_PER_TERM = 6


class Margin(NamedTuple):
    """One limit at the answer.

    Attributes:
        limit: As text, such as "gain >= 75".
        value: The output's value. Of an array, it is the entry with the least room.
        margin: The room that is left, in the output's units. Below 0 it is missed.
        binds: Whether it is met with next to no room.
        case: Where there are cases, the name of the one that has the least room.
        gain: If it binds, about how much the objective improves for each unit that it is relaxed.
            NaN if the run cannot tell.
    """

    limit: str
    value: float
    margin: float
    binds: bool
    gain: float
    case: str = ""

    def __str__(self) -> str:
        where = f" in the case {self.case}" if self.case else ""
        if self.margin < 0:
            return f"{self.limit} is missed by {-self.margin:.3g}{where}"
        gain = f"; relaxing it gains about {self.gain:.2g} a unit" * bool(self.gain > 0)
        return (
            f"{self.limit} binds{where}{gain}"
            if self.binds
            else f"{self.limit} has {self.margin:.3g} to spare{where}"
        )


def margins_at(history: History, rows: np.ndarray) -> list[Margin]:
    """At the point that these rows of the history hold: repeats of it, or else its cases."""
    goal, has_cases = history._goal, history.variation is not None
    g = history.g[rows].max(0) if has_cases else history.g[rows].mean(0)
    tightest = rows[history.g[rows].argmax(0)]
    cases = history.case[tightest]
    is_equality = np.arange(goal.n_constraints) >= goal.n_constraints - goal.n_equalities
    margins = np.where(is_equality, goal.tolerance - np.abs(g), -g) + 0.0
    typical = np.ma.median(np.ma.masked_invalid(np.abs(history.g)), 0).filled(0)
    binds = (margins >= 0) & (is_equality | (margins <= _BINDS * typical))
    gains = np.full(len(g), np.nan)
    if (margins >= 0).all() and binds.any() and not has_cases:
        terms, owners = _binding_entries(history, rows[0], binds)
        either_way = np.append(is_equality, False)[owners]
        each = _multipliers(history, rows[0], terms, either_way)
        gains[binds] = np.bincount(owners, each, len(g) + 1)[:-1][binds]
    found = [
        Margin(
            str(side),
            _worst(history, tightest[[k]] if has_cases else rows, side)[0],
            float(margins[k]),
            bool(binds[k]),
            float(gains[k]),
            cases[k],
        )
        for k, side in enumerate(constraints_of(goal.listed))
    ]
    # These hold, to the rounding of their arithmetic.
    for side in constraints_of(goal.listed, CHEAP_LIMIT):
        value, excess = _worst(history, rows, side)
        room = max(0.0, -excess) * (side.relation != "=")
        spread = np.ptp((history.outputs or {})[side.name])
        found.append(Margin(str(side), value, room, bool(room <= _BINDS * spread / 10), np.nan))
    return found


def _worst(history: History, rows: np.ndarray, side: Constraint) -> tuple[float, float]:
    """The entry with the least room, and its g."""
    values = (history.outputs or {})[side.name][rows]
    values = np.ravel(values[0] if values.dtype == object else values.mean(0))
    k, g = side.worst(values)
    return float(values[k]), g


def _binding_entries(
    history: History, best: int, binds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The g (n, terms) of each, and whose it is: a limit's place, or the one after for a rule's."""
    goal = history._goal
    g = (history._to_learn_from(raw=True) * goal.signs)[:, 1:]
    own = {k: g[:, k : k + 1] for k in np.flatnonzero(binds).tolist()}
    for k, side in enumerate(
        [*constraints_of(goal.listed), *constraints_of(goal.listed, CHEAP_LIMIT)]
    ):
        values = (history.outputs or {})[side.name]
        if values.dtype != object and (k >= len(binds) or (binds[k] and values.ndim > 1)):
            entries = side.sign * (values.reshape(len(g), -1) - np.ravel(side.bound))
            typical = np.ma.median(np.ma.masked_invalid(np.abs(entries)), 0).filled(0)
            is_near = entries[best] >= -_BINDS * typical
            is_near[entries[best].argmax()] |= k < len(binds)
            own[k] = entries[:, is_near]
    owners = np.repeat([*own], [terms.shape[1] for terms in own.values()])
    return np.hstack([*own.values()]), owners.clip(max=len(binds))


def _multipliers(history: History, best: int, g: np.ndarray, either_way: np.ndarray) -> np.ndarray:
    """At a minimum f + λ·g is flat, so nearby f falls by λ for each unit that g rises."""
    space, goal = history._space(), history._goal
    y = history._to_learn_from(raw=True)
    unit = space.to_unit(space.canonical(history.x))
    steps, rises = unit - unit[best], (y - y[best]) * goal.signs
    at_a_bound = (unit[best] < 1e-3) | (unit[best] > 1 - 1e-3)
    terms = np.column_stack([g[best] - g, steps[:, at_a_bound]])
    gaps = np.linalg.norm(steps, axis=1)
    is_alike = (steps[:, space.discrete[space.free]] == 0).all(1)
    rows = np.flatnonzero(
        np.isfinite(terms).all(1) & np.isfinite(rises[:, 0]) & (gaps > 1e-7) & is_alike
    )
    rows = rows[gaps[rows].argsort()[: _POINTS_PER_TERM * (terms.shape[1] + 2)]]
    if len(rows) < 2 * terms.shape[1] + 2:
        return np.full(g.shape[1], np.nan)
    weights = 1 / (gaps[rows] * (gaps[rows] + np.median(gaps[rows])))
    terms, wanted = terms[rows] * weights[:, None], rises[rows, 0] * weights
    sizes = np.linalg.norm(terms, axis=0) + 1e-300
    lowest = np.append(np.where(either_way, -np.inf, 0), np.full(at_a_bound.sum(), -np.inf))
    scale = np.linalg.norm(wanted) + 1e-300
    found = optimize.lsq_linear(terms / sizes, wanted / scale, (lowest, np.inf), "bvls")
    explains = 2 * found.cost < 0.25
    return (
        np.abs(found.x * scale / sizes)[: g.shape[1]] if explains else np.full(g.shape[1], np.nan)
    )
