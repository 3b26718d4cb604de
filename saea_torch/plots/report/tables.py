"""What a design review asks of a result, as tables of text in the user's own units."""

import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from saea_torch.formulation.outputs.output import TRACK, Constraint
from saea_torch.plots.answer import ACTIVE, typical_sizes
from saea_torch.plots.report.evaluations import worst_entry
from saea_torch.results.limits import all_constraints, room
from saea_torch.results.printing import summary
from saea_torch.results.result import Result
from saea_torch.results.surrogate.outputs import units_of

_ROWS, _COLUMNS, _LOSSES = 200, 30, 10  # the most of a table; of outputs by case; of the yield's
_ON_A_BOUND = 1e-3  # of a variable's range
_SHOWN_ABOVE = "message", "success", "fun", "x", "outputs", "limits", "outlook", "maxcv", "yield"


class Cell(NamedTuple):
    text: str
    style: str = ""  # classes in page.css
    mark: float | None = None  # from 0 to 1, on a scale beside the text


class TextTable(NamedTuple):
    header: list[Cell]
    rows: list[list[Cell]]
    left_out: int  # rows

    @classmethod
    def of(cls, header: list[str], rows: Iterable[Iterable[Any]]) -> "TextTable | None":
        """None if it has no rows. A column that is blank goes."""
        cells = [[v if isinstance(v, Cell) else _cell(v) for v in row] for row in rows]
        columns = {k: c for k, c in enumerate(zip(*cells, strict=True)) if any(map(_is_filled, c))}
        if not columns:
            return None
        are_numbers = {k: any("number" in cell.style for cell in c) for k, c in columns.items()}
        headings = [Cell(header[k], "number" if are_numbers[k] else "") for k in columns]
        kept = [[row[k] for k in columns] for row in cells[:_ROWS]]
        return cls(headings, kept, len(cells) - len(kept))


class LimitState(NamedTuple):
    """One constraint at the answer."""

    constraint: Constraint
    value: float
    margin: float
    binds: bool
    case: str

    @property
    def word(self) -> str:
        if not self.margin >= 0:
            return "missed"
        return "binds" if self.binds else "met"


class Review:
    def __init__(self, result: Result) -> None:
        self._result, self._history = result, result.history
        self._goal, self._space = result.history._goal, result.history._space()
        self._units = units_of(result.history)
        self.is_a_front = result.x.ndim == 2
        self.has_an_answer = len(result.x) > 0 if self.is_a_front else np.isfinite(result.fun)
        self.has_a_design = self.has_an_answer and not self.is_a_front
        self.has_constraints = self._goal.n_constraints > 0
        self.variation = result.history.variation
        self.cases = result.cases if self.has_a_design else {}
        self.yield_ = result.yield_

    def headlines(self) -> Iterator[tuple[str, str, str]]:
        """The few figures at the top: each with its label and its style."""
        result, name = self._result, self._goal.names[0]
        if self.is_a_front:
            yield str(len(result.x)), "designs on the front", ""
        elif self.has_a_design and not self._goal.has_only_limits:
            error = f" ± {result.fun_error:.2g}" if "fun_error" in result else ""
            value = f"{result.fun:.5g}{error} {self._units.get(name, '')}".rstrip()
            label = name if self._goal.by_name else "objective"
            yield value, f"{label}, in its worst case" if self.cases else label, ""
        if self._states:
            met = sum(state.word != "missed" for state in self._states)
            label = f"limits met, over {len(self.cases)} cases" if self.cases else "limits met"
            style = "" if met == len(self._states) else "missed"
            yield f"{met} of {len(self._states)}", label, style
        if self.yield_ is not None and self.has_a_design:
            least = self.variation.min_yield
            label = "predicted yield" + (f"; {100 * least:g}% is wanted" if least else "")
            value = "unknown" if np.isnan(self.yield_) else percent(self.yield_)
            yield value, label, "" if least is None or self.yield_ >= least else "missed"

    def outputs(self) -> TextTable | None:
        """The objective, each limit at its worst, and what is only tracked."""
        if not self.has_a_design:
            return None
        values, goal, rows = self._result.outputs, self._goal, []
        worst_case = "".join(self._history.case[list(self._history._answer[:1])])
        if not goal.has_only_limits:
            name, sense = goal.names[0], "maximised" if goal.maximised else "minimised"
            value = self._quantity(name, self._result.fun)
            rows.append([f"{name} ({sense})", value, "", "", worst_case])
        is_long = len(self._states) > _ROWS // 2
        by_urgency = sorted(self._states, key=lambda s: (s.word != "missed", not s.binds))
        for each in by_urgency if is_long else self._states:
            value = self._quantity(each.constraint.name, each.value)
            state, margin = Cell(each.word, each.word), Cell(f"{each.margin:.3g}", "number")
            rows.append([str(each.constraint), value, state, margin, each.case])
        for name in self._tracked:
            rows.append([name, self._quantity(name, values[name]), "", "", worst_case])
        return TextTable.of(["Output", "Value", "State", "Margin", "In the case"], rows)

    def by_case(self) -> TextTable | None:
        """A row for each case. A limited array stands by its worst entry."""
        if not self.cases:
            return None
        limited = [state.constraint.name for state in self._states]
        known = {name for own in self.cases.values() for name in own}
        names = dict.fromkeys([self._goal.names[0], *limited, *self._tracked])
        names = dict.fromkeys([name for name in names if name in known][:_COLUMNS])
        settings = list(dict.fromkeys(n for own in self.variation.cases.values() for n in own))
        rows = [
            [case]
            + [self._in_a_case(name, case) for name in names]
            + [Cell(_cell(own.get(name, "")).text, "number setting") for name in settings]
            for case, own in self.variation.cases.items()
        ]
        return TextTable.of(["Case", *map(self._heading, names), *settings], rows)

    def losses(self) -> TextTable | None:
        """What costs the yield most."""
        losses = list(self._result.yield_losses.items())
        rows = (
            [limit, case, Cell(percent(share), "number"), Cell("", "bar", share / losses[0][1])]
            for (limit, case), share in losses[:_LOSSES]
        )
        table = TextTable.of(["Limit", "Case", "Missed by", ""], rows)
        return table and table._replace(left_out=len(losses) - len(table.rows))

    def binding(self) -> list[str]:
        """The limits and the bounds that keep the design from being better."""
        if not self.has_a_design:
            return []
        found = [str(limit) for limit in self._result.limits if limit.binds or limit.margin < 0]
        if not self._goal.by_name:
            for state, label in (("missed", "Violated"), ("binds", "Active")):
                names = [each.constraint.name for each in self._states if each.word == state]
                found += [f"{label} constraints: {', '.join(names)}"] if names else []
        if self._states and not found:
            found.append("No limit binds" + ("" if self.yield_ is None else " before scatter"))
        entries = self._space.entries(self._result.x)
        for end in ("lower", "upper"):
            names = [name for name, own in self._bounds.items() if own == end]
            values = ", ".join(f"{name} = {_cell(entries[name]).text}" for name in names)
            found += [f"On the {end} bound: {values}"] if names else []
        return found if self._bounds else [*found, "No variable is on a bound"]

    def design(self) -> TextTable | None:
        space, errors, rows = self._space, self._standard_errors(), []
        for name, value in space.entries(self._result.x).items():
            j = space.names.index(name)
            span: list[Any] = ["", "", ""]
            if not np.isnan(place := self._places[j]):
                span = [space.low[j], Cell("", "scale", place), Cell(f"{space.high[j]:.6g}")]
            note = Cell("" if space.free[j] else "fixed")
            if name in self._bounds:
                note = Cell(f"{self._bounds[name]} bound", "binds")
            unit = space.variables[j].unit
            rows.append([name, _cell(value, 6), errors.get(name, ""), unit, note, *span])
        header = ["Variable", "Value", "Standard error", "Unit", "Sits on", "", "Range", ""]
        return TextTable.of(header, rows)

    def front(self) -> TextTable | None:
        names, designs = self._history.names, map(self._space.entries, self._result.x)
        rows = (
            [*fun, *(design.get(name, "") for name in names)]
            for fun, design in zip(self._result.fun, designs, strict=True)
        )
        return TextTable.of([*self._goal.names[: self._goal.n_objectives], *names], rows)

    def failures(self) -> TextTable | None:
        causes: dict[str, list[str]] = {}
        for text in filter(None, self._history.error):
            causes.setdefault(re.sub(r"\d+", "", text), []).append(text)  # numbers vary in a cause
        groups = sorted(causes.values(), key=len, reverse=True)
        return TextTable.of(["Count", "Cause"], ([len(g), Cell(g[-1], "prose")] for g in groups))

    def facts(self) -> dict[str, str]:
        """What the printed result says, and the page has not."""
        facts = {k: v for k, v in summary(self._result).items() if k not in _SHOWN_ABOVE}
        return {"evaluations": facts.pop("nfev")} | facts

    @cached_property
    def _states(self) -> list[LimitState]:
        if not self.has_a_design:
            return []
        goal, result = self._goal, self._result
        constraints = all_constraints(goal)
        if goal.by_name:
            return [
                LimitState(constraint, m.value, m.margin, m.binds, m.case)
                for constraint, m in zip(constraints, result.limits, strict=False)
            ]
        rows = result._answers_rows(result.x)
        if len(rows) == 0 or not constraints:
            return []
        g = self._history.g[rows].mean(0, keepdims=True) if goal.noisy else self._history.g[rows]
        margins, cases = room(goal, g), self._history.case[rows]
        binds = goal.is_equality | (margins.min(0) <= ACTIVE * typical_sizes(self._history.g))
        return [
            LimitState(constraints[k], g[row, k], margins[row, k], binds[k], cases[row])
            for k, row in enumerate(margins.argmin(0))
        ]

    @cached_property
    def _places(self) -> np.ndarray:
        """(D,): from 0 to 1 in each variable's range; NaN if it has no ends, or does not exist."""
        space, places = self._space, np.full(len(self._result.x), np.nan)
        places[space.free] = space.to_unit(self._result.x[None])[0].clip(0, 1)
        return np.where(space.categorical | space.periodic, np.nan, places)

    @cached_property
    def _bounds(self) -> dict[str, str]:
        """By the name of each variable that sits on one, "lower" or "upper"."""
        space, x, places = self._space, self._result.x, self._places
        is_low = np.where(space.discrete, x == space.low, places <= _ON_A_BOUND)
        is_high = np.where(space.discrete, x == space.high, places >= 1 - _ON_A_BOUND)
        on_one = np.flatnonzero((is_low | is_high) & ~np.isnan(places))
        return {space.names[j]: "lower" if is_low[j] else "upper" for j in on_one}

    @property
    def _tracked(self) -> list[str]:
        return [output.name for output in self._goal.listed if output.role == TRACK]

    def _standard_errors(self) -> dict[str, Cell]:
        if self._history.residuals is None:
            return {}
        variances = zip(self._history.names, self._result._fit_errors()[0].diagonal(), strict=True)
        return {name: Cell(f"± {v**0.5:.2g}", "number") for name, v in variances if v > 0}

    def _quantity(self, name: str, value: Any) -> Cell:
        cell = _cell(value)
        return cell._replace(text=f"{cell.text} {self._units.get(name, '')}".rstrip())

    def _heading(self, name: str) -> str:
        wanted = [_requirement(s.constraint) for s in self._states if s.constraint.name == name]
        unit = f" ({self._units[name]})" if self._units.get(name) else ""
        return f"{name}{unit}\n{', '.join(wanted)}".rstrip()

    def _in_a_case(self, name: str, case: str) -> Cell:
        values = self.cases[case][name]
        if not (own := [each for each in self._states if each.constraint.name == name]):
            return _cell(values)
        each = max(own, key=lambda state: state.constraint.worst(values)[1])
        excess, state = each.constraint.worst(values)[1], ""
        if not excess <= 0:
            state = "missed"
        elif tightest := [limit for limit in own if limit.case == case]:
            state = "binds" if any(limit.binds for limit in tightest) else "worst"
        return Cell(_cell(worst_entry(each.constraint, values)).text, f"number {state}")


def percent(share: float) -> str:
    """With enough digits that nearly all never reads as all, nor a few as none."""
    if 0 < share < 1 and (rest := min(share, 1 - share)) < 0.01:
        return f"{share:.{max(2, -int(np.floor(np.log10(100 * rest))))}%}"
    return f"{share:.1%}"


def _requirement(constraint: Constraint) -> str:
    return str(constraint).removeprefix(f"{constraint.name} ")


def _cell(value: Any, digits: int = 5) -> Cell:
    """An array is shown by its range."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fc" and value.size:
        sizes = np.abs(value) if np.iscomplexobj(value) else value
        ends = dict.fromkeys(f"{end.reduce(sizes, None):.{digits}g}" for end in (np.fmin, np.fmax))
        return Cell(" to ".join(ends) + (" in size" if sizes is not value else ""), "number")
    if isinstance(value, float | complex):
        return Cell("missing" if np.isnan(value) else f"{value:.{digits}g}", "number")
    return Cell(str(value), "number" if type(value) is int else "")


def _is_filled(cell: Cell) -> bool:
    return bool(cell.text) or cell.mark is not None
