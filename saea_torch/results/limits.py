"""How the answer stands against each named limit, and what relaxing it would gain."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from saea_torch.formulation.outputs.goal import Goal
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
        if not self.binds:
            return f"{self.limit} has {self.margin:.3g} to spare{where}"
        gain = f"; relaxing it gains about {self.gain:.2g} a unit" if self.gain > 0 else ""
        return f"{self.limit} binds{where}{gain}"


def all_constraints(goal: Goal) -> list[Constraint]:
    """Those that are columns of g, and then the limits on formulas of the variables alone."""
    return [*constraints_of(goal.outputs), *constraints_of(goal.outputs, CHEAP_LIMIT)]


def room(goal: Goal, g: np.ndarray) -> np.ndarray:
    """(..., m): how far each constraint is from being missed. It is never -0."""
    return np.where(goal.is_equality, goal.tolerance - np.abs(g), -g) + 0.0


def median_size(g: np.ndarray) -> np.ndarray:
    """(m,), of the finite values (n, m); 0 where there are none."""
    return np.ma.median(np.ma.masked_invalid(np.abs(g)), 0).filled(0)


def margins_at(history: History, rows: np.ndarray) -> list[Margin]:
    """At the point that these rows of the history hold: repeats of it, or else its cases."""
    goal, has_cases = history._goal, history.variation is not None
    margins = room(goal, history.g[rows].max(0) if has_cases else history.g[rows].mean(0))
    tightest = rows[history.g[rows].argmax(0)]
    cases = history.case[tightest]
    binds = (margins >= 0) & (goal.is_equality | (margins <= _BINDS * median_size(history.g)))
    gains = np.full(len(margins), np.nan)
    if (margins >= 0).all() and binds.any() and not has_cases:
        gains[binds] = _gains(history, rows[0], binds)[binds]
    found = []
    for k, constraint in enumerate(constraints_of(goal.listed)):
        value, _ = _worst_entry(history, tightest[[k]] if has_cases else rows, constraint)
        margin, gain = float(margins[k]), float(gains[k])
        found.append(Margin(str(constraint), value, margin, bool(binds[k]), gain, cases[k]))
    for constraint in constraints_of(goal.listed, CHEAP_LIMIT):  # they hold, but for rounding
        value, excess = _worst_entry(history, rows, constraint)
        margin = 0.0 if constraint.relation == "=" else max(0.0, -excess)
        is_tight = margin <= _BINDS * np.ptp((history.outputs or {})[constraint.name]) / 10
        found.append(Margin(str(constraint), value, margin, bool(is_tight), np.nan))
    return found


def _worst_entry(history: History, rows: np.ndarray, constraint: Constraint) -> tuple[float, float]:
    """The entry with the least room, and its g."""
    values = (history.outputs or {})[constraint.name][rows]
    values = np.ravel(values[0] if values.dtype == object else values.mean(0))
    k, g = constraint.worst(values)
    return float(values[k]), g


def _gains(history: History, best: int, binds: np.ndarray) -> np.ndarray:
    """(m,): each constraint's Lagrange multiplier, summed over its entries that bind."""
    goal, count = history._goal, len(binds)
    y = history._to_learn_from(raw=True) * goal.signs
    active = {k: y[:, [1 + k]] for k in np.flatnonzero(binds).tolist()}  # each g is (n, entries)
    for k, constraint in enumerate(all_constraints(goal)):
        values, is_cheap = (history.outputs or {})[constraint.name], k >= count
        if values.dtype != object and (is_cheap or (binds[k] and values.ndim > 1)):
            entries = constraint.sign * (values.reshape(len(y), -1) - np.ravel(constraint.bound))
            is_near = entries[best] >= -_BINDS * median_size(entries)
            is_near[entries[best].argmax()] |= not is_cheap
            active[k] = entries[:, is_near]
    # The cheap constraints take part in the balance, but get no gain, so they share one place.
    owners = np.repeat([*active], [g.shape[1] for g in active.values()]).clip(max=count)
    is_signed = np.append(goal.is_equality, False)[owners]
    each = _multipliers(history, best, y[:, 0], np.hstack([*active.values()]), is_signed)
    return np.bincount(owners, each, count + 1)[:-1]


def _multipliers(
    history: History, best: int, f: np.ndarray, g: np.ndarray, is_signed: np.ndarray
) -> np.ndarray:
    """At a minimum f + λ·g is flat, so nearby f falls by λ for each unit that g rises."""
    space, unknown = history._space(), np.full(g.shape[1], np.nan)
    unit = space.to_unit(space.canonical(history.x))
    steps, rises = unit - unit[best], f - f[best]
    at_a_bound = (unit[best] < 1e-3) | (unit[best] > 1 - 1e-3)
    terms = np.column_stack([g[best] - g, steps[:, at_a_bound]])
    gaps = np.linalg.norm(steps, axis=1)
    is_alike = (steps[:, space.discrete[space.free]] == 0).all(1)
    rows = np.flatnonzero(np.isfinite(terms).all(1) & np.isfinite(rises) & (gaps > 1e-7) & is_alike)
    rows = rows[gaps[rows].argsort()[: _POINTS_PER_TERM * (terms.shape[1] + 2)]]
    if len(rows) < 2 * terms.shape[1] + 2:
        return unknown
    weights = 1 / (gaps[rows] * (gaps[rows] + np.median(gaps[rows])))
    terms, rises = terms[rows] * weights[:, None], rises[rows] * weights
    sizes, scale = np.linalg.norm(terms, axis=0) + 1e-300, np.linalg.norm(rises) + 1e-300
    lowest = np.append(np.where(is_signed, -np.inf, 0), np.full(at_a_bound.sum(), -np.inf))
    fit = optimize.lsq_linear(terms / sizes, rises / scale, (lowest, np.inf), "bvls")
    unexplained = 2 * fit.cost  # as a share of the squared rises
    return np.abs(fit.x * scale / sizes)[: g.shape[1]] if unexplained < 0.25 else unknown
