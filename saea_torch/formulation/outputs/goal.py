"""All that is wanted of the outputs: the objectives, the constraints and their tolerances."""

import copy
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from saea_torch._arrays import violations
from saea_torch.formulation.formulas.formulas import Formulas
from saea_torch.formulation.outputs.output import (
    LIMIT,
    MAXIMIZE,
    MINIMIZE,
    TRACK,
    Output,
    constraints_of,
)
from saea_torch.formulation.outputs.specs import numbered_outputs

EQUALITY_TOLERANCE = 1e-4
_SHARES_OF_SIZE = 1e-7, 1e-3  # of an equality's typical size; the default is kept between them
_SIZING_POINTS = 50  # the first ones, which show that size
_GAP_BELOW_PENALTIES = 3  # decades


@dataclass(frozen=True)
class Goal:
    """The outputs, and the columns of numbers that follow from them.

    A point's columns are its objectives and then its constraints, with the equalities last. The
    objective of a fit is the sum of squares of its residuals. Every count follows from the outputs.
    """

    outputs: tuple[Output, ...] = numbered_outputs()
    by_name: bool = False  # whether the function returns a dict, and not numbers in order
    formulas: Formulas = field(default_factory=Formulas)
    noisy: bool = False
    may_be_noisy: bool = False  # the user has not said whether it is
    tolerance: Any = EQUALITY_TOLERANCE  # of equalities; one for each constraint once it is scaled

    @property
    def listed(self) -> tuple[Output, ...]:
        """The outputs that the user has listed by name."""
        return self.outputs if self.by_name else ()

    @cached_property
    def simulated(self) -> tuple[Output, ...]:
        """The listed outputs that are no formulas."""
        return tuple(output for output in self.listed if output.name not in self.formulas.names)

    @cached_property
    def _objectives(self) -> list[Output]:
        return [output for output in self.outputs if output.role in (MINIMIZE, MAXIMIZE)]

    @cached_property
    def is_equality(self) -> np.ndarray:
        """(n_constraints,)."""
        return np.array([each.relation == "=" for each in constraints_of(self.outputs)], bool)

    @property
    def n_objectives(self) -> int:
        return len(self._objectives) or 1

    @property
    def n_constraints(self) -> int:
        return len(self.is_equality)

    @cached_property
    def n_equalities(self) -> int:
        return int(self.is_equality.sum())

    @cached_property
    def n_residuals(self) -> int:
        return sum(output.residual_count for output in self.outputs)

    @property
    def maximised(self) -> tuple[int, ...]:
        """Which objectives."""
        return tuple(k for k, output in enumerate(self._objectives) if output.role == MAXIMIZE)

    @property
    def n_columns(self) -> int:
        return self.n_objectives + self.n_constraints

    @property
    def n_returned(self) -> int:
        """How many numbers a function without names returns."""
        return (self.n_residuals or self.n_objectives) + self.n_constraints

    @property
    def stated_size(self) -> int:
        """How many numbers the simulator must give, as far as is known before it runs."""
        return max(self.n_residuals, sum(math.prod(output.shape or ()) for output in self.listed))

    @property
    def scoring_terms(self) -> tuple[Any, ...]:
        """What decides how results are scored, as far as it can be compared."""
        outputs = [output._replace(unit="") for output in self.listed if output.role != TRACK]
        return outputs, self.formulas.as_data()

    @property
    def signs(self) -> np.ndarray:
        """(n_columns,): the factors that make lower better."""
        signs = np.ones(self.n_columns)
        signs[list(self.maximised)] = -1
        return signs

    @cached_property
    def names(self) -> list[str]:
        """Of the columns."""
        objectives = [output.name for output in self._objectives]
        constraints = [str(c) if self.by_name else c.name for c in constraints_of(self.outputs)]
        return (objectives or ["misfit" if self.by_name else "y"]) + constraints

    @property
    def has_only_limits(self) -> bool:
        return not (self._objectives or self.n_residuals)

    def name_of_returned(self, k: int) -> str:
        return f"residual {k}" if k < self.n_residuals else self.names[k - self.n_returned]

    def with_tolerances_for(self, y: np.ndarray) -> "Goal":
        """With each equality's stated tolerance, or else one that suits its size in y."""
        if not self.n_equalities:
            return self
        first = self.n_constraints - self.n_equalities
        h = y[:, self.n_objectives + first : self.n_columns]
        tolerance = np.full(self.n_constraints, EQUALITY_TOLERANCE)
        equalities = (o for o in self.outputs if o.role == LIMIT and o.equals is not None)
        columns = zip(equalities, h[np.isfinite(h).all(1)].T, strict=True)
        for k, (output, values) in enumerate(columns, first):
            largest = _SHARES_OF_SIZE[1] * (np.abs(output.equals).max() or np.inf)
            tolerance[k] = output.tolerance or min(_tolerance_for(values), largest)
        scaled = copy.copy(self)  # unlike `replace`, this keeps the cached properties
        object.__setattr__(scaled, "tolerance", tolerance)
        return scaled

    def violations(self, g: np.ndarray) -> np.ndarray:
        """By how much each of the constraints (..., m) is violated."""
        return violations(g, self.is_equality, self.is_equality * self.tolerance)

    def describe(self) -> str:
        """All that a run file must agree on."""
        if self.by_name:
            return "outputs by name"
        counts = "n_objectives", "n_constraints", "n_equalities", "n_residuals"
        stated = ", ".join(f"{count}={getattr(self, count)}" for count in counts)
        return f"{stated}, maximising {list(self.maximised)}"


def _tolerance_for(g: np.ndarray) -> float:
    """For an equality with these values (n,). A penalty among them says nothing of its size."""
    sizes = np.abs(g)
    if (is_top := sizes == sizes.max(initial=0)).sum() > 1:  # the same value at several points
        g, sizes = g[~is_top], sizes[~is_top]
    if len(g) < 3:
        return EQUALITY_TOLERANCE
    least = _SHARES_OF_SIZE[0] * _typical_size(sizes[sizes < _least_penalty(g)])
    return float(np.clip(EQUALITY_TOLERANCE, least, _SHARES_OF_SIZE[1] * _typical_size(sizes)))


def _typical_size(sizes: np.ndarray) -> float:
    """The upper quartile of the first ones."""
    first = np.sort(sizes[:_SIZING_POINTS])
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
