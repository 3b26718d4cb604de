"""What a method is given. Every method, ours or a rival, is `method(task, budget, seed)`."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from benchmarks.corpus import sources
from benchmarks.problems import formulas
from saea_torch.problems import Problem

EQUALITY_TOLERANCE = 1e-4


class Task(NamedTuple):
    """A run is counted and scored by its calls of `problem`."""

    problem: Problem
    x0: np.ndarray | None = None
    coarse: Callable[[np.ndarray], Any] | None = None
    simulation: sources.Simulation | None = None  # the arrays behind a frozen problem
    formula: formulas.Simulation | None = None  # the array and the text behind the value

    def arrays(self, x: np.ndarray) -> dict[str, Any]:
        """One evaluation, for a method that can use more than the value."""
        self.problem(x)
        return {"y": self.formula.outputs(x)} if self.formula else self.simulation.figures(x)

    def on_unit_cube(self, function: Callable[[np.ndarray], Any] | None = None) -> Any:
        """Asking for the value and then the constraints of a point costs one evaluation."""
        function, bounds = function or self.problem, self.problem.bounds
        integer = self.problem.integrality

        @lru_cache(maxsize=None if integer is None else 1)
        def at(unit: bytes) -> Any:
            x = bounds[:, 0] + np.frombuffer(unit).clip(0, 1) * np.ptp(bounds, axis=1)
            return function(x if integer is None else np.where(integer, np.rint(x), x))

        return lambda unit: at(np.asarray(unit, dtype=float).tobytes())

    def ranked(self, x: Any) -> float:
        """For a rival without constraints: every infeasible point is worse than a feasible one."""
        if not self.problem.n_constraints:
            return self.problem(x)
        value, g = self.problem(x)
        violation = np.clip(g, 0, None).sum()
        return 1e3 + np.log1p(violation) if violation > 0 else np.arcsinh(value)

    def penalised(self) -> Callable[[np.ndarray], float]:
        """Likewise, with a penalty. A failure counts as the worst value so far."""
        values: list[float] = []

        def merit(x: np.ndarray) -> float:
            value, g = self.problem(x) if self.problem.n_constraints else (self.problem(x), 0)
            if np.isnan(value):
                return max(values, default=1e6)
            weight = abs(values[0] if values else value)
            values.append(value + weight * np.log1p(np.maximum(g, 0)).sum())
            return values[-1]

        return merit


Method = Callable[[Task, int, int], Any]
