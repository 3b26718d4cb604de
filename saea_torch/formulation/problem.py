"""From the arguments that describe a problem, `ProblemOptions`, to its checked `Formulation`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.formulation.cases import check_goal, with_variation
from saea_torch.formulation.cheap_constraints.region import Region
from saea_torch.formulation.formulas.formulas import Formulas, read_formulas, with_inputs
from saea_torch.formulation.outputs.by_name import MAX_NUMBERS
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.output import CHEAP_LIMIT, FIT, INPUT, LIMIT, TRACK, Output
from saea_torch.formulation.outputs.specs import numbered_outputs, read_outputs
from saea_torch.formulation.variables.space import Space
from saea_torch.formulation.variation import Variation, VariationRegion, design_space

MAX_OBJECTIVES, MAX_CONSTRAINTS, MAX_RESIDUALS = 20, 10_000, 1_000_000

# What a problem object may bring, for the arguments that a call leaves out.
_BROUGHT = "n_objectives", "n_constraints", "n_equalities", "n_residuals", "maximize", "noisy"


class Formulation(NamedTuple):
    space: Space  # the variables
    goal: Goal  # the outputs, and what is wanted of them
    region: Region | None  # where the cheap constraints hold, if there are any
    round_to_template: Callable[[np.ndarray], np.ndarray] | None = None  # as a program reads x
    n_passed_constraints: int | None = 0  # as constraints=; None if the call left that out

    def allows(self, x: np.ndarray) -> bool:
        """Whether the point (D,) may be evaluated, and may be the answer."""
        is_in_the_space = bool(self.space.allows(x[None])[0])
        return is_in_the_space and (not self.region or self.region.contains_as_rounded(x))


@dataclass(frozen=True)
class ProblemOptions:
    """The arguments of `minimize` that describe the problem. None is one that was left out."""

    bounds: Any = None
    integrality: Any = None
    log_scale: Any = None
    constraints: Any = None
    named: bool = False
    outputs: Mapping[str, Any] | None = None
    formulas: Mapping[str, Any] | None = None
    n_objectives: int | None = None
    n_constraints: int | None = None
    n_equalities: int | None = None
    equality_tolerance: float | None = None
    n_residuals: int | None = None
    maximize: Any = None
    noisy: bool | None = None
    cases: Mapping[str, Any] | None = None
    scatter: Mapping[str, Any] | None = None
    min_yield: float | None = None

    def __post_init__(self) -> None:
        _checks.flag("named", self.named)

    def formulate(self, problem: Any = None) -> Formulation:
        """The checked problem. Where an argument is left out, `problem` may bring its own."""
        own = self._completed_by(problem)
        space = Space(own.bounds, own.integrality, own.log_scale)
        space = with_variation(space, own.cases, own.scatter, own.min_yield, own.named)
        goal = replace(
            own._goal(space),
            noisy=own.noisy is not None and _checks.flag("noisy", own.noisy),
            may_be_noisy=own.noisy is None and not isinstance(space, Variation),
        )
        if both := {output.name for output in goal.listed} & {*space.columns}:
            raise ValueError(f"{both.pop()} is the name of both a variable and an output.")
        return formulation_of(space, goal, own.constraints, own.named)

    def _completed_by(self, problem: Any) -> "ProblemOptions":
        if self.bounds is None and not hasattr(problem, "bounds"):
            raise ValueError("bounds is missing. Write, for example, [(-5, 5)] * 20.")
        brought = {name: getattr(problem, name, None) for name in _BROUGHT}
        if self.bounds is None and isinstance(getattr(problem, "variables", None), list | Mapping):
            brought["bounds"] = problem.variables
        else:
            brought |= {name: getattr(problem, name, None) for name in ("bounds", "integrality")}
        left_out: dict[str, Any] = {n: v for n, v in brought.items() if getattr(self, n) is None}
        return replace(self, **left_out)

    def _goal(self, space: Space) -> Goal:
        formulas = read_formulas({} if self.formulas is None else self.formulas, space)
        numbered = self._numbered_outputs()
        if self.outputs is None:
            if formulas.each:
                raise ValueError("formulas needs outputs, which says what is wanted of them.")
            return Goal(numbered)
        if numbered != numbered_outputs():
            raise ValueError(
                "outputs says it all, so leave out n_objectives, n_constraints, n_equalities, "
                "equality_tolerance, n_residuals and maximize."
            )
        return goal_by_name(self.outputs, formulas)

    def _numbered_outputs(self) -> tuple[Output, ...]:
        """The outputs that the counts are shorthands for."""
        objectives, constraints, residuals = _checked_counts(
            1 if self.n_objectives is None else self.n_objectives,
            0 if self.n_constraints is None else self.n_constraints,
            self.n_residuals or 0,
        )
        equalities = _checks.count("n_equalities", self.n_equalities or 0, 0)
        maximize = False if self.maximize is None else self.maximize
        if np.shape(maximize) not in ((), (objectives,)) or np.asarray(maximize).dtype != bool:
            raise ValueError(
                f"maximize must be True or False, or one for each objective; got {brief(maximize)}."
            )
        if equalities > constraints:
            raise ValueError(
                f"n_equalities={equalities} counts the last of the n_constraints={constraints}, "
                "so it cannot be larger."
            )
        if (tolerance := self.equality_tolerance) is not None:
            if not equalities:
                raise ValueError("equality_tolerance needs n_equalities.")
            tolerance = _checks.positive("equality_tolerance", tolerance)
        if residuals and (np.any(maximize) or objectives > 1):
            raise ValueError(
                "n_residuals gives one sum of squares to minimise, so it does not go with maximize "
                "or several n_objectives."
            )
        maximised = np.broadcast_to(maximize, objectives).tolist()
        return numbered_outputs(maximised, constraints, equalities, tolerance, residuals)


def formulation_of(
    space: Space, goal: Goal, constraints: Any = None, named: bool = False
) -> Formulation:
    """With the region where these constraints and the goal's cheap limits hold."""
    passed = [] if constraints is None else constraints
    passed = passed if isinstance(passed, list | tuple) else [passed]
    design = design_space(space)
    cheap = [output for output in goal.outputs if output.role == CHEAP_LIMIT]
    each = [*passed, *(_as_constraint(o, goal.formulas, design) for o in cheap)]
    region = Region(design, each, named) if each else None
    if isinstance(space, Variation):
        check_goal(goal, space)
        region = region and VariationRegion(space, region)
    count = None if constraints is None else len(passed)
    return Formulation(space, goal, region, n_passed_constraints=count)


def goal_by_name(outputs: Any, formulas: Formulas) -> Goal:
    goal = Goal(_with_formulas(read_outputs(outputs), formulas), True, formulas)
    sizes = (math.prod(output.shape or ()) for output in goal.simulated if output.role != FIT)
    if (count := sum(sizes)) > MAX_NUMBERS:
        raise ValueError(f"outputs states {count:,} numbers, but the limit is {MAX_NUMBERS:,}.")
    _checked_counts(goal.n_objectives, goal.n_constraints, goal.n_residuals)
    return goal


def _checked_counts(objectives: Any, constraints: Any, residuals: Any) -> tuple[int, int, int]:
    return (
        _checks.count("n_objectives", objectives, limit=MAX_OBJECTIVES),
        _checks.count("n_constraints", constraints, 0, MAX_CONSTRAINTS),
        _checks.count("n_residuals", residuals, 0, MAX_RESIDUALS),
    )


def _with_formulas(stated: tuple[Output, ...], formulas: Formulas) -> tuple[Output, ...]:
    """With the formulas and what they name, and with limits that need no simulation marked."""
    outputs = {output.name: output for output in stated}
    for formula in formulas.each:
        if ambiguity := formula.ambiguity(outputs):
            raise ValueError(ambiguity)
    trial = formulas.evaluate({}, formulas.space.middle if formulas.space else None)
    varying = _varying(formulas.space)
    for name in [name for name in formulas.cheap if name in outputs]:
        if fault := outputs[name].fault(np.nan_to_num(trial.values[name])):
            raise ValueError(f"The formula {fault}")
        if outputs[name].role == LIMIT and varying.isdisjoint(with_inputs([name], trial.inputs)):
            outputs[name] = outputs[name]._replace(role=CHEAP_LIMIT)
    if not (needed := [name for name, output in outputs.items() if output.is_needed]):
        raise ValueError("outputs needs an objective, or a Limit on something that is simulated.")
    inputs, needed_inputs = formulas.simulated_for(formulas.names), formulas.simulated_for(needed)
    for name in [*formulas.names, *inputs]:
        output = outputs.get(name, Output(name, TRACK))
        role = INPUT if output.role == TRACK and name in needed_inputs else output.role
        outputs[name] = output._replace(role=role, is_an_input=name in inputs)
    return tuple(outputs.values())


def _varying(space: Space | None) -> set[str]:
    """The names whose values differ between the simulations of one design."""
    if not isinstance(space, Variation):
        return set()
    is_varying = space.is_scattered | (np.arange(len(space.names)) >= space.first_setting)
    return {name for name, columns in space.columns.items() if is_varying[columns].any()}


def _as_constraint(output: Output, formulas: Formulas, design: Space) -> Any:
    """SciPy's form of a limit on a formula of the variables alone."""
    value = partial(_cheap_value, formulas, output.name)
    low = np.ravel(-np.inf if output.min is None else output.min)
    high = np.ravel(np.inf if output.max is None else output.max)
    if output.equals is not None:
        equals, tolerance = np.ravel(output.equals), output.tolerance or 0
        low, high = equals - tolerance, equals + tolerance
    if not formulas.is_linear(output.name):
        return NonlinearConstraint(value, low, high)
    offset = value(np.zeros(len(design.names)))
    matrix = np.column_stack([value(row) - offset for row in np.eye(len(design.names))])
    return LinearConstraint(matrix, low - offset, high - offset)


def _cheap_value(formulas: Formulas, name: str, x: np.ndarray) -> np.ndarray:
    if isinstance(formulas.space, Variation):
        x = formulas.space.nominal(np.asarray(x)[None])[0]
    return formulas.evaluate_as_given({}, x, formulas.cheap).values[name].ravel()
