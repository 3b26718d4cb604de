"""What the objective's outputs mean, and reading them from what it returns."""

import copy
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from saea_torch._arrays import brief, real_array, violations
from saea_torch.formulation.formulas import Formulas
from saea_torch.formulation.outputs import (
    LIMIT,
    MAXIMIZE,
    MINIMIZE,
    TRACK,
    Constraint,
    Output,
    constraints_of,
    numbered_outputs,
)

MAX_OBJECTIVES, MAX_CONSTRAINTS, MAX_RESIDUALS = 20, 10_000, 1_000_000
EQUALITY_TOLERANCE = 1e-4
SCALE_POINTS = 50  # the first ones, which show an equality's typical size
_GAP_BELOW_PENALTIES = 3  # decades
_SHARES_OF_SCALE = 1e-7, 1e-3  # between which the default tolerance is kept


@dataclass(frozen=True)
class Goal:
    """The outputs, and the columns of numbers that follow from them.

    A point's columns are its objectives and then its constraints, with the equalities last. The
    objective of a fit is the sum of squares of its residuals.
    """

    each: tuple[Output, ...] = numbered_outputs()
    by_name: bool = False  # whether the function returns a dict, and not numbers in order
    formulas: Formulas = field(default_factory=Formulas)
    noisy: bool = False
    may_be_noisy: bool = False  # the user has not said whether it is
    states_constraints: bool = True  # the call has constraints=, if only an empty list
    tolerance: Any = EQUALITY_TOLERANCE  # of the equalities; (constraints,) after `scaled_to`

    @property
    def listed(self) -> tuple[Output, ...]:
        """The outputs that the user has listed by name."""
        return self.each if self.by_name else ()

    @cached_property
    def simulated(self) -> tuple[Output, ...]:
        """The listed outputs that are no formulas."""
        return tuple(output for output in self.listed if output.name not in self.formulas.names)

    @cached_property
    def _objectives(self) -> list[Output]:
        return [output for output in self.each if output.role in (MINIMIZE, MAXIMIZE)]

    @cached_property
    def _constraints(self) -> list[Constraint]:
        return constraints_of(self.each)

    @property
    def objectives(self) -> int:
        return len(self._objectives) or 1

    @property
    def constraints(self) -> int:
        return len(self._constraints)

    @cached_property
    def equalities(self) -> int:
        return sum(constraint.relation == "=" for constraint in self._constraints)

    @cached_property
    def residuals(self) -> int:
        return sum(output.residual_count for output in self.each)

    @property
    def maximised(self) -> tuple[int, ...]:
        """Which objectives."""
        return tuple(k for k, output in enumerate(self._objectives) if output.role == MAXIMIZE)

    @property
    def outputs(self) -> int:
        """How many columns a point has."""
        return self.objectives + self.constraints

    @property
    def returns(self) -> int:
        """How many numbers a function without names returns."""
        return (self.residuals or self.objectives) + self.constraints

    @property
    def stated_size(self) -> int:
        """How many numbers the simulator must give, as far as is known before it runs."""
        return max(self.residuals, sum(math.prod(output.shape or ()) for output in self.listed))

    @property
    def asked(self) -> tuple[Any, ...]:
        """What decides how results are scored, as far as it can be compared."""
        outputs = [output._replace(unit="") for output in self.listed if output.role != TRACK]
        return outputs, self.formulas.as_data()

    @property
    def signs(self) -> np.ndarray:
        """(outputs,): the factors that make lower better."""
        signs = np.ones(self.outputs)
        for k in self.maximised:
            signs[k] = -1
        return signs

    @property
    def names(self) -> list[str]:
        """Of the columns."""
        objectives = [output.name for output in self._objectives]
        constraints = [str(each) if self.by_name else each.name for each in self._constraints]
        return (objectives or ["misfit" if self.by_name else "y"]) + constraints

    @property
    def has_only_limits(self) -> bool:
        return not (self._objectives or self.residuals)

    def name_of_returned(self, k: int) -> str:
        return f"residual {k}" if k < self.residuals else self.names[k - self.returns]

    def scaled_to(self, y: np.ndarray) -> "Goal":
        """With each equality's stated tolerance, or else one that suits its size in y."""
        if not self.equalities:
            return self
        first = self.constraints - self.equalities
        h = y[:, self.objectives + first : self.outputs]
        tolerance = np.full(self.constraints, EQUALITY_TOLERANCE)
        equalities = (o for o in self.each if o.role == LIMIT and o.equals is not None)
        columns = zip(equalities, h[np.isfinite(h).all(1)].T, strict=True)
        for k, (output, values) in enumerate(columns, first):
            largest = _SHARES_OF_SCALE[1] * (np.abs(output.equals).max() or np.inf)
            tolerance[k] = output.tolerance or min(_tolerance_for(values), largest)
        scaled = copy.copy(self)  # unlike `replace`, this keeps the cached properties
        object.__setattr__(scaled, "tolerance", tolerance)
        return scaled

    def violations(self, g: np.ndarray) -> np.ndarray:
        """By how much each of the constraints (..., m) is violated."""
        is_equality = np.arange(self.constraints) >= self.constraints - self.equalities
        return violations(g, is_equality, is_equality * self.tolerance)

    def describe(self) -> str:
        """All that a run file must agree on."""
        if self.by_name:
            return "outputs by name"
        names = ("objectives", "constraints", "equalities", "residuals")
        counts = ", ".join(f"n_{name}={getattr(self, name)}" for name in names)
        return f"{counts}, maximising {list(self.maximised)}"


def _tolerance_for(g: np.ndarray) -> float:
    """For an equality with these values (n,). A penalty among them says nothing of its size."""
    sizes = np.abs(g)
    if (is_top := sizes == sizes.max(initial=0)).sum() > 1:  # the same value at several points
        g, sizes = g[~is_top], sizes[~is_top]
    if len(g) < 3:
        return EQUALITY_TOLERANCE
    least = _SHARES_OF_SCALE[0] * _typical(sizes[sizes < _least_penalty(g)])
    return float(np.clip(EQUALITY_TOLERANCE, least, _SHARES_OF_SCALE[1] * _typical(sizes)))


def _typical(sizes: np.ndarray) -> float:
    first = np.sort(sizes[:SCALE_POINTS])
    return max(first[3 * len(first) // 4], 1e-12)


def _least_penalty(g: np.ndarray) -> float:
    """Penalties have one sign, and lie closer to each other than to the values below them."""
    g = g[np.abs(g).argsort()]
    decades = np.log10(np.abs(g).clip(min=1e-300))
    for k in np.flatnonzero(np.diff(decades) >= _GAP_BELOW_PENALTIES) + 1:
        is_tight = 2 * (decades[-1] - decades[k]) <= decades[k] - decades[k - 1]
        if is_tight and g[k - 1] != 0 and np.ptp(np.sign(g[k:])) == 0:
            return abs(g[k])
    return np.inf


class OutputShapeError(ValueError):
    """Numbers that do not fit the goal. `rows` has each point's, if they can be told apart."""

    rows: list[np.ndarray] | None = None
    outcomes: list[Any] | None = None  # in place of those, if the outputs have names


def read_values(value: Any, count: int, goal: Goal, what: str) -> np.ndarray:
    """The numbers (count, goal.returns) of `count` points. None, or a lone NaN, is a failure."""
    if isinstance(value, float) and count == goal.returns == 1:
        return np.array([[value]])
    width, value = goal.returns, _in_output_order(value, goal)
    if goal.constraints:
        value = _joined(value, count, goal, what)
    if isinstance(value, list | tuple) and len(value) == count and width > 1:
        value = [[np.nan] * width if _is_failure(item) else item for item in value]
    if _is_failure(value) and count == 1:
        return np.full((1, width), np.nan)
    y = real_array(value, what)
    one_line = y.size == count * width and (count == 1 or width == 1) and y.squeeze().ndim <= 1
    a_field = goal.residuals and y.size == count * width and (count == 1 or len(y) == count)
    if y.shape == (count, width) or one_line or a_field:
        return y.reshape(count, width)
    each = "one number" if width == 1 else f"{width} numbers"
    points = "" if count == 1 else f" for each of {count} points"
    first = f"n_residuals={goal.residuals}" if goal.residuals else "n_objectives"
    hint = f" Do {first} and n_constraints fit?" if y.size > count or width > 1 else ""
    if width == count == 1 and y.size > 1:
        hint += f" If they are the residuals of a fit, pass n_residuals={y.size}."
    wrong = OutputShapeError(
        f"{what} must be {each}{points}, but has shape {y.shape}: {brief(value)}.{hint}"
    )
    if y.size and (count == 1 or y.shape[:1] == (count,)):
        wrong.rows = list(y.reshape(count, -1))
    raise wrong


def _joined(value: Any, count: int, goal: Goal, what: str) -> Any:
    """Rows of numbers, from (value, g) for one point, a list of those, or (values, g) for all."""
    if not isinstance(value, list | tuple):
        return value
    if count == 1:
        if len(value) == 1 and isinstance(value[0], list | tuple):
            return _joined(value[0], 1, goal, what)
        if len(value) == 2:  # either part may be missing as a whole
            parts = zip(value, (goal.returns - goal.constraints, goal.constraints), strict=True)
            value = [[part] * size if _is_failure(part) else part for part, size in parts]
        numbers = _flattened(value, what)
        if len(numbers) == goal.returns:
            _check_parts([len(_flattened(part, what)) for part in value], value, goal, what)
        failed = len(numbers) not in (0, goal.returns) and np.isnan(numbers[0])
        return None if failed else numbers
    if isinstance(value, tuple) and len(value) == 2:
        columns = [real_array(part, what) for part in value]
        if all(column.shape[:1] == (count,) for column in columns):
            columns = [column.reshape(count, -1) for column in columns]
            if sum(sizes := [column.shape[1] for column in columns]) == goal.returns:
                _check_parts(sizes, value, goal, what)
            return np.column_stack(columns)
    return [_joined(item, 1, goal, what) for item in value]


def _check_parts(sizes: list[int], value: Any, goal: Goal, what: str) -> None:
    """The count is right. But the constraints must begin where a part does."""
    first = goal.returns - goal.constraints
    if len(sizes) > 1 and first not in np.cumsum(sizes):
        raise OutputShapeError(
            f"{what} must be (value, constraints) in that order, of sizes "
            f"{(first, goal.constraints)}, but its parts have sizes {tuple(sizes)}: {brief(value)}."
        )


def _in_output_order(table: Any, goal: Goal) -> Any:
    """A table whose columns have the outputs' names is read by those."""
    labels = getattr(table, "columns", None)
    columns = {} if labels is None else {str(label).rstrip("_"): label for label in labels}
    return table[[columns[name] for name in goal.names]] if {*columns} == {*goal.names} else table


def _flattened(value: Any, what: str) -> np.ndarray:
    if isinstance(value, list | tuple) and len(value):
        return np.concatenate([_flattened(part, what) for part in value])
    return real_array(value, what).ravel()


def _is_failure(value: Any) -> bool:
    if value is None or value is np.ma.masked:
        return True
    return isinstance(value, float | np.floating) and not np.isfinite(value)
