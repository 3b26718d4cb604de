"""The modelled objective along one variable at a time, and where the design would fail."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from saea_torch import _checks
from saea_torch.formulation.outputs.output import Constraint
from saea_torch.formulation.variables.kinds import value_of
from saea_torch.formulation.variables.space import Space
from saea_torch.plots import canvas
from saea_torch.plots.answer import typical_sizes
from saea_torch.results.importance import describe_r2
from saea_torch.results.limits import all_constraints
from saea_torch.results.result import Result
from saea_torch.results.surrogate.outputs import as_table, recorded_outputs, units_of, why_no_model
from saea_torch.results.surrogate.training import TrainingSet

_PANELS, _COLUMNS, _POINTS = 6, 3, 201
_LEAST_SKILL = 0.2
_DECADES = 100  # a band whose ends differ by this factor gets a log scale
_NEGLIGIBLE = 2e-3  # of a constraint's typical size; a model's ripples must not fail one that binds
_LEAST_SPAN = 0.1  # of the objective's size; a variable that hardly matters should look flat
_NAMED_SPAN = 0.1  # of a panel; a narrower shaded part has no room for its constraint's name


def slices(result: Result, variables: Sequence[str] | None = None, figure: Any = None) -> Any:
    """The modelled objective along each variable through the best design, which is marked.

    The band is the model's 95% interval. Shading is where a constraint is predicted to fail, and
    names the one that fails most. With cases, it draws the worst objective, and shades what fails
    in any. A model that predicts nothing is not drawn, and raises ValueError. Returns the axes.

    Args:
        variables: Their names; by default the six that matter most.
        figure: One to clear and draw on.
    """
    model = Slices(result)
    names = model.most_important() if variables is None else variables
    if not (names := [names] if isinstance(names, str) else list(names)):
        raise ValueError("slices needs at least one variable.")
    columns = list(map(model.column_of, names))
    across = min(len(names), _COLUMNS)
    rows = math.ceil(len(names) / across)
    figure = canvas.figure(max(3 * across, 6), 2.5 * rows + 0.4) if figure is None else figure
    figure.clear()
    for k, j in enumerate(columns):
        model.draw(j, ax := figure.add_subplot(rows, across, k + 1))
        if k % across:
            ax.set_ylabel("")
    pairs = (zip(*ax.get_legend_handles_labels(), strict=True) for ax in figure.axes)
    handles = {label: handle for pair in pairs for handle, label in pair}
    place = "outside upper center" if figure.get_constrained_layout() else "upper center"
    figure.legend(handles.values(), handles, loc=place, ncols=4, frameon=False, fontsize="small")
    return figure.axes


class Slices:
    """The models that all the slices of one run share."""

    def __init__(self, result: Result) -> None:
        if result.x.ndim > 1 or np.isnan(result.fun):
            raise ValueError("slices needs a run of one objective that has an answer.")
        history, goal = result.history, result.history._goal
        self._result, self._space = result, history._space()
        name = next(iter(history._outputs()))
        label = name if history.outputs else "objective"
        self._label = canvas.with_unit(label, units_of(history).get(label, ""))
        self._sign, self._value = goal.signs[0], result.fun  # the sign makes higher worse
        if goal.has_only_limits:  # then the first of those is drawn
            self._sign = next((c.sign for c in all_constraints(goal) if c.name == name), 1)
            measured = history._outputs()[name][result._answers_rows(result.x)]
            self._value = self._sign * (self._sign * measured).max()

        training = TrainingSet(history, result.x)
        values = training.table(name)
        self._inputs = training.inputs
        self._model, _ = training.fit(values)
        if not (skill := float(self._model.skill)) >= _LEAST_SKILL:
            cause = describe_r2(skill)
            raise ValueError(f"The model of this run predicts too little to be drawn ({cause}).")
        typical_rise = typical_sizes(values - self._value)[0]
        self._least_span = _LEAST_SPAN * min(typical_rise, abs(self._value))
        self._cases: list[Any] = list(self._inputs.cases) or [None]
        self._constraints = _ConstraintModel(result, self._cases) if all_constraints(goal) else None

    def most_important(self) -> list[str]:
        movable = [n for j, n in enumerate(self._space.names) if self._space.free[j]]
        names = {*movable} & {*self._space.entries(self._result.x)}
        return [name for name in self._result.importance()._ranking if name in names][:_PANELS]

    def column_of(self, name: str) -> int:
        if name not in self._space.names:
            raise ValueError(_checks.unknown("variable", name, self._space.names))
        return self._space.names.index(name)

    def draw(self, j: int, ax: Any) -> None:
        space, x = self._space, self._along(j)
        values = x[:, j]
        mean, low, high = self._worst_objective(x)
        if space.categorical[j]:
            ax.plot(values, mean, "o", label="model")
            ax.vlines(values, low, high, alpha=0.4, label="95% interval")
            labels = [canvas.literal(value_of(space.variables[j], value)) for value in values]
            is_crowded = sum(map(len, labels)) > 20
            ax.set_xticks(values, labels, rotation=90 if is_crowded else 0)
        else:
            ax.plot(values, mean, ".-" if space.discrete[j] else "-", label="model")
            ax.fill_between(values, low, high, alpha=0.2, lw=0, label="95% interval")
        if self._constraints is not None:
            causes = self._constraints.failures(x)
            _shade(ax, values, causes, margin=0.5 if space.categorical[j] else 0)
        if not space.categorical[j]:
            canvas.readable_ticks(ax, space.logarithmic[j])
        ax.plot(self._result.x[j], self._value, "*", color="C3", markersize=11, label="best design")
        if low.min() > 0 and high.max() > _DECADES * low.min():
            ax.set_yscale("log")
        elif (lack := self._least_span - np.ptp(ax.get_ylim())) > 0:
            ax.set_ylim(np.add(ax.get_ylim(), [-lack / 2, lack / 2]))
        ax.set_xlabel(canvas.with_unit(space.names[j], space.variables[j].unit))
        ax.set_ylabel(self._label)

    def _along(self, j: int) -> np.ndarray:
        """(p, D): the answer, with one variable moved over its range."""
        answer = self._space.canonical(self._result.x)
        own = Space([replace(self._space.variables[j], when=None)])
        along = own.from_unit(np.linspace(0, 1, _POINTS)[:, None].repeat(own.dim, 1))[:, 0]
        values = np.unique(np.append(along, answer[j]))
        x = np.tile(answer, (len(values), 1))
        x[:, j] = values
        return x

    def _worst_objective(self, x: np.ndarray) -> np.ndarray:
        """(3, p): the mean and the two ends of the interval, each at its worst over the cases."""
        features = (self._inputs.design_features(x, case) for case in self._cases)
        each = [torch.cat([self._model(z), *self._model.interval(z, 0.95)], 1) for z in features]
        return self._sign * (self._sign * torch.stack(each).numpy()).max(0).T


class _ConstraintModel:
    """They are modelled entry by entry, and shifted to agree with what the answer measured."""

    def __init__(self, result: Result, cases: list[Any]) -> None:
        history, goal = result.history, result.history._goal
        self._values = recorded_outputs(history)
        self._constraints = {
            str(each) if goal.by_name else each.name: self._modelled(each)
            for each in all_constraints(goal)
        }
        tolerances = np.broadcast_to(goal.tolerance, goal.n_constraints)  # a cheap one has none
        self._tolerances = dict(zip(self._constraints, tolerances, strict=False))
        self._names = [each.name for each in self._constraints.values()]
        self._model = result.surrogate(self._names if goal.by_name else None)
        self._shifts = {case: self._errors_at_the_answer(result, case) for case in cases}
        self._sizes = typical_sizes(self._excesses(self._values))

    def failures(self, x: np.ndarray) -> np.ndarray:
        """(p,): the name of the constraint that each point misses most in any case, or ""."""
        worst = np.full((len(x), len(self._constraints)), -np.inf)
        for case, shifts in self._shifts.items():
            predicted = self._predict(x, case)
            shifted = {name: predicted[name] + shift for name, shift in shifts.items()}
            worst = np.fmax(worst, self._excesses(shifted) / self._sizes)
        labels = np.array([*self._constraints], dtype=object)
        return np.where(worst.max(1) > _NEGLIGIBLE, labels[worst.argmax(1)], "")

    def _errors_at_the_answer(self, result: Result, case: str | None) -> dict[str, Any]:
        rows = result._answers_rows(result.x)
        rows = rows if case is None else rows[result.history.case[rows] == case]
        predicted = self._predict(result.history._space().canonical(result.x)[None], case)
        errors = {}
        for name in self._names:
            error = self._values[name][rows].mean(0) - predicted[name][0] if len(rows) else 0
            errors[name] = np.where(np.isfinite(error), error, 0)
        return errors

    def _modelled(self, constraint: Constraint) -> Constraint:
        """An array whose size varies stands by its excess over the limit."""
        excess = f"excess over {constraint}"
        if excess in self._values and why_no_model(self._values[constraint.name]):
            return Constraint(excess, "=" if constraint.relation == "=" else "<=", 0.0)
        return constraint

    def _predict(self, x: np.ndarray, case: str | None) -> dict[str, np.ndarray]:
        return self._model._by_name(self._model(x, case))

    def _excesses(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """(p, constraints): by how much the worst entry of each is missed."""
        columns = []
        for label, constraint in self._constraints.items():
            entries, bound = as_table(values[constraint.name]), np.ravel(constraint.bound)
            with np.errstate(invalid="ignore"):
                g = np.where(np.isinf(bound), -np.inf, constraint.sign * (entries - bound))
            if constraint.relation == "=":
                g = np.abs(g) - self._tolerances.get(label, 0)
            columns.append(np.fmax.reduce(g, 1))
        return np.column_stack(columns)


def _shade(ax: Any, values: np.ndarray, causes: np.ndarray, margin: float) -> None:
    """Each value's shade reaches half way to its neighbours."""
    if not (fails := causes != "").any():
        return
    middles = (values[1:] + values[:-1]) / 2
    edges = np.concatenate([values[:1] - margin, middles.repeat(2), values[-1:] + margin])
    transform = ax.get_xaxis_transform()
    style = {"color": "0.88", "lw": 0, "zorder": 0, "transform": transform}
    ax.fill_between(edges, 0, 1, fails.repeat(2), label="predicted to fail", **style)
    starts = np.flatnonzero(np.diff(fails, prepend=False, append=False)).reshape(-1, 2)
    for start, end in starts:
        if end - start >= _NAMED_SPAN * len(values):
            names, counts = np.unique(causes[start:end].astype(str), return_counts=True)
            place = {"rotation": 90, "ha": "center", "va": "top", "transform": transform}
            name = canvas.literal(names[counts.argmax()])
            middle = values[(start + end - 1) // 2]
            ax.text(middle, 0.97, name, color="0.35", fontsize="x-small", clip_on=True, **place)
