"""From the arguments that describe a problem to its space, its goal and its region."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.formulation import outputs as limits
from saea_torch.formulation.figures import (
    FIT,
    INPUT,
    LIMIT,
    MAXIMIZE,
    MINIMIZE,
    RULE,
    TRACK,
    Figure,
    read_figures,
    sides,
)
from saea_torch.formulation.formulas import Formulas
from saea_torch.formulation.measured import MAX_FIGURES
from saea_torch.formulation.outputs import Goal
from saea_torch.formulation.region import Region
from saea_torch.formulation.space import Space

_NONE = Formulas()
_BROUGHT = "n_objectives", "n_constraints", "n_equalities", "n_residuals", "maximize", "noisy"
OF_THE_PROBLEM = (
    *("bounds", "integrality", "log_scale", "constraints", "named", "outputs", "formulas"),
    *("equality_tolerance", *_BROUGHT),
)


class Statement(NamedTuple):
    space: Space
    goal: Goal
    region: Region | None

    @property
    def constraints(self) -> int:
        """How many cheap constraints there are besides the limits on formulas."""
        rules = sum(figure.role == RULE for figure in self.goal.figures)
        return self.region.count - rules if self.region else 0

    def allows(self, x: np.ndarray) -> bool:
        """Whether the point (D,) may be evaluated, and may be the answer."""
        return bool(self.space.allows(x[None])[0]) and (not self.region or self.region.admits(x))


def state_problem(
    bounds: Any = None,
    integrality: Any = None,
    log_scale: Any = None,
    constraints: Any = None,
    named: bool = False,
    *,
    problem: Any = None,
    formulas: Any = None,
    **of_outputs: Any,
) -> Statement:
    """The one way to state a problem. Where an argument is None, `problem` may bring its own."""
    if bounds is None and not hasattr(problem, "bounds"):
        raise ValueError("bounds is missing. Write, for example, [(-5, 5)] * 20.")
    if bounds is None and isinstance(getattr(problem, "variables", None), list | Mapping):
        bounds = problem.variables
    else:
        bounds = problem.bounds if bounds is None else bounds
        integrality = getattr(problem, "integrality", None) if integrality is None else integrality
    brought = {name: getattr(problem, name, None) for name in _BROUGHT}
    given = [{k: v for k, v in part.items() if v is not None} for part in (brought, of_outputs)]
    space = Space(bounds, integrality, log_scale)
    goal = state_goal(
        formulas=Formulas.of({} if formulas is None else formulas, space), **given[0] | given[1]
    )
    for name in {figure.name for figure in goal.figures} & {*space.names, *space.arrays}:
        raise ValueError(f"{name} is the name of both a variable and an output.")
    goal = goal._replace(states_constraints=constraints is not None)
    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    constraints = [*constraints, *rules_of(goal, space)]
    return Statement(space, goal, Region(space, constraints, named) if constraints else None)


def stated_in(arguments: Mapping[str, Any], problem: Any = None) -> Statement:
    """From all the arguments of a call, of which it takes those that describe the problem."""
    own = {name: arguments[name] for name in OF_THE_PROBLEM if name in arguments}
    return state_problem(problem=problem, **own)


def state_goal(
    outputs: Any = None,
    noisy: bool | None = None,
    formulas: Formulas = _NONE,
    **counts: Any,
) -> Goal:
    """From outputs by name, or else from the counts and senses, which are a short way to it."""
    goal = _counted(noisy=noisy, **counts)
    if outputs is None and formulas.each:
        raise ValueError("formulas needs outputs, which says what is wanted of them.")
    if outputs is None:
        return goal
    if goal != _counted(noisy=noisy):
        raise ValueError(
            "outputs says it all, so leave out n_objectives, n_constraints, n_equalities, "
            "equality_tolerance, n_residuals and maximize."
        )
    figures = _with_formulas(read_figures(outputs), formulas)
    simulated = [f for f in figures if f.name not in formulas.names and f.role != FIT]
    if (count := sum(math.prod(f.shape or ()) for f in simulated)) > MAX_FIGURES:
        raise ValueError(f"outputs states {count:,} numbers, but the limit is {MAX_FIGURES:,}.")
    senses = [f.role == MAXIMIZE for f in figures if f.role in (MINIMIZE, MAXIMIZE)] or [False]
    return _counted(
        n_objectives=len(senses),
        n_constraints=len(sides(figures)),
        n_equalities=sum(side.relation == "=" for side in sides(figures)),
        n_residuals=sum(figure.residual_count for figure in figures),
        maximize=senses,
        noisy=noisy,
    )._replace(figures=figures, formulas=formulas)


def _with_formulas(figures: tuple[Figure, ...], formulas: Formulas) -> tuple[Figure, ...]:
    """With the formulas and what they name, and with limits that need no simulation as rules."""
    formulas.check_outputs({figure.name for figure in figures})
    by_name = {
        f.name: f._replace(role=RULE) if f.role == LIMIT and f.name in formulas.cheap else f
        for f in figures
    }
    if not (needed := [figure.name for figure in by_name.values() if figure.is_needed]):
        raise ValueError("outputs needs an objective, or a Limit on something that is simulated.")
    inputs, needed = formulas.simulated_for(formulas.names), formulas.simulated_for(needed)
    for name in [*formulas.names, *inputs]:
        figure = by_name.get(name, Figure(name, TRACK))
        role = INPUT if figure.role == TRACK and name in needed else figure.role
        by_name[name] = figure._replace(role=role, is_an_input=name in inputs)
    values = formulas.computed({}, formulas.space.middle if formulas.space else None).values
    for name in formulas.cheap:
        if fault := by_name[name].fault(np.nan_to_num(values[name])):
            raise ValueError(f"The formula {fault}")
    return tuple(by_name.values())


def rules_of(goal: Goal, space: Space) -> list[Any]:
    return [_rule(figure, goal.formulas, space) for figure in goal.figures if figure.role == RULE]


def _rule(figure: Figure, formulas: Formulas, space: Space) -> Any:
    """SciPy's form of a limit on a formula of the variables alone."""
    value, size = partial(_cheap_value, formulas, figure.name), len(space.names)
    ends = [(figure.min, -np.inf), (figure.max, np.inf)]
    low, high = (np.ravel(open_end if end is None else end) for end, open_end in ends)
    if figure.equals is not None:
        low, high = (np.ravel(figure.equals) + s * (figure.tolerance or 0) for s in (-1, 1))
    if not formulas.is_linear(figure.name):
        return NonlinearConstraint(value, low, high)
    offset = value(np.zeros(size))
    matrix = np.column_stack([value(row) - offset for row in np.eye(size)])
    return LinearConstraint(matrix, low - offset, high - offset)


def _cheap_value(formulas: Formulas, name: str, x: np.ndarray) -> np.ndarray:
    return formulas.computed({}, x, formulas.cheap).values[name].ravel()


def _counted(
    n_objectives: int = 1,
    n_constraints: int = 0,
    n_equalities: int = 0,
    equality_tolerance: float | None = None,
    n_residuals: int | None = None,
    maximize: Any = False,
    noisy: bool | None = None,
) -> Goal:
    objectives = _checks.count("n_objectives", n_objectives, limit=limits.MAX_OBJECTIVES)
    constraints = _checks.count("n_constraints", n_constraints, 0, limits.MAX_CONSTRAINTS)
    equalities = _checks.count("n_equalities", n_equalities, 0)
    residuals = _checks.count("n_residuals", n_residuals or 0, 0, limits.MAX_RESIDUALS)
    if np.shape(maximize) not in ((), (objectives,)) or np.asarray(maximize).dtype != bool:
        raise ValueError(
            f"maximize must be True or False, or one for each objective; got {brief(maximize)}."
        )
    maximised = tuple(np.flatnonzero(np.broadcast_to(maximize, objectives)).tolist())
    if equalities > constraints:
        raise ValueError(
            f"n_equalities={equalities} counts the last of the n_constraints={constraints}, "
            "so it cannot be larger."
        )
    if scaled := equality_tolerance is None:
        equality_tolerance = limits.EQUALITY_TOLERANCE
    elif not equalities:
        raise ValueError("equality_tolerance needs n_equalities.")
    if residuals and (maximised or objectives > 1):
        raise ValueError(
            "n_residuals gives one sum of squares to minimise, so it does not go with maximize or "
            "several n_objectives."
        )
    is_noisy = noisy is not None and _checks.flag("noisy", noisy)
    tolerance = _checks.positive("equality_tolerance", equality_tolerance)
    goal = Goal(objectives, constraints, maximised, equalities, tolerance, residuals, is_noisy)
    return goal._replace(scales_tolerance=scaled, may_be_noisy=noisy is None)
