"""What the objective's outputs mean, and reading them from what it returns."""

import math
from typing import Any, NamedTuple

import numpy as np

from saea_torch._arrays import brief, real_array, violations
from saea_torch.formulation.figures import FIT, MAXIMIZE, MINIMIZE, Figure, sides
from saea_torch.formulation.formulas import Formulas

MAX_OBJECTIVES, MAX_CONSTRAINTS, MAX_RESIDUALS = 20, 10_000, 1_000_000
EQUALITY_TOLERANCE = 1e-4
SCALE_POINTS = 50  # the first ones, which show an equality's typical size
_GAP_BELOW_PENALTIES = 3  # decades
_SHARES_OF_SCALE = 1e-7, 1e-3  # between which the default tolerance is kept


class Goal(NamedTuple):
    """A point's outputs are its objectives and then its constraints, with the equalities last.

    With residuals, the function returns those in place of its objective, their sum of squares.
    """

    objectives: int = 1
    constraints: int = 0
    maximised: tuple[int, ...] = ()  # which objectives
    equalities: int = 0
    tolerance: Any = EQUALITY_TOLERANCE  # a number, or once it is scaled, (constraints,)
    residuals: int = 0
    noisy: bool = False
    scales_tolerance: bool = False  # the user has stated none
    figures: tuple[Figure, ...] = ()  # if the outputs have names; the rest then follows from these
    formulas: Formulas = Formulas()
    may_be_noisy: bool = False  # the user has not said whether it is
    states_constraints: bool = True  # the call has constraints=, if only an empty list

    @property
    def stated_figures(self) -> int:
        """How many the simulator must give, as far as is known before it runs."""
        return max(self.residuals, sum(math.prod(f.shape or ()) for f in self.figures))

    @property
    def simulated(self) -> tuple[Figure, ...]:
        """The figures that the function gives."""
        return tuple(figure for figure in self.figures if figure.name not in self.formulas.names)

    @property
    def asked(self) -> tuple[Any, ...]:
        """What decides how results are judged, as far as it can be compared."""
        figures = [figure._replace(unit="") for figure in self.figures if figure.role != "track"]
        return figures, self.formulas.as_data()

    @property
    def outputs(self) -> int:
        return self.objectives + self.constraints

    @property
    def returns(self) -> int:
        """How many numbers the function returns."""
        return (self.residuals or self.objectives) + self.constraints

    @property
    def signs(self) -> np.ndarray:
        """(outputs,): the factors that make lower better."""
        return np.array([-1.0 if k in self.maximised else 1.0 for k in range(self.outputs)])

    @property
    def names(self) -> list[str]:
        if self.figures:
            own = [figure.name for figure in self.figures if figure.role in (MINIMIZE, MAXIMIZE)]
            return (own or ["misfit"]) + list(map(str, sides(self.figures)))
        objectives = ["y"] if self.objectives == 1 else [f"y{k}" for k in range(self.objectives)]
        return objectives + [f"g{k}" for k in range(self.constraints)]

    @property
    def has_only_limits(self) -> bool:
        roles = {figure.role for figure in self.figures}
        return bool(roles) and not roles & {MINIMIZE, MAXIMIZE, FIT}

    def name_of_returned(self, k: int) -> str:
        return f"residual {k}" if k < self.residuals else self.names[k - self.returns]

    def scaled_to(self, y: np.ndarray) -> "Goal":
        """With tolerances that suit the size of each equality in the outputs (n, outputs)."""
        if not (self.scales_tolerance and self.equalities):
            return self
        g = y[:, self.objectives : self.outputs]
        first = self.constraints - self.equalities
        tolerance: Any = np.full(self.constraints, EQUALITY_TOLERANCE)
        tolerance[first:] = list(map(_tolerance_for, g[np.isfinite(g[:, first:]).all(1), first:].T))
        if self.figures:
            stated = {figure.name: figure.tolerance for figure in self.figures}
            own = np.array([stated[side.name] for side in sides(self.figures)], dtype=float)
            targets = np.array([np.abs(side.bound).max() or np.inf for side in sides(self.figures)])
            tolerance = np.minimum(tolerance, _SHARES_OF_SCALE[1] * targets)
            tolerance = np.where(np.isnan(own), tolerance, own)
        return self._replace(tolerance=tolerance)

    def violations(self, g: np.ndarray) -> np.ndarray:
        """By how much each of the constraints (..., m) is violated."""
        is_equality = np.arange(self.constraints) >= self.constraints - self.equalities
        return violations(g, is_equality, is_equality * self.tolerance)

    def describe(self) -> str:
        """All that a run file must agree on."""
        if self.figures:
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


class Misfit(ValueError):
    """Numbers that do not fit the goal. `rows` has each point's, if they can be told apart."""

    rows: list[np.ndarray] | None = None
    outcomes: list[Any] | None = None  # in place of those, if the outputs have names


def read_values(value: Any, count: int, goal: Goal, what: str) -> np.ndarray:
    """The numbers (count, goal.returns) of `count` points. None, or a lone NaN, is a failure."""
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
        hint += f" If they are the misfits of a fit, pass n_residuals={y.size}."
    misfit = Misfit(
        f"{what} must be {each}{points}, but has shape {y.shape}: {brief(value)}.{hint}"
    )
    if y.size and (count == 1 or y.shape[:1] == (count,)):
        misfit.rows = list(y.reshape(count, -1))
    raise misfit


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
        raise Misfit(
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
