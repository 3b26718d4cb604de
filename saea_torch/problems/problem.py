"""A function with its box and what is known of its optimum."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from saea_torch._arrays import real_array
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.specs import numbered_outputs
from saea_torch.formulation.variables.points import read_points
from saea_torch.formulation.variables.space import Space

Function = Callable[[np.ndarray], np.ndarray]  # (..., d) -> (...,), or (..., k)


@dataclass(frozen=True, eq=False)
class Problem:
    """Call it on one point (d,) or on a batch (..., d), as an array or a tensor.

    Attributes:
        bounds: (d, 2).
        optimum: The lowest value, or None if it is not known.
        solution: A point (d,) with that value, or None.
        front: For several objectives, a sample (n, k) of the true Pareto front.
        n_constraints: Above 0, a call returns (value, g).
        variables: What `minimize` takes in place of `bounds`, if pairs cannot say it all.
        true_function: If it is `noisy`, its function without the noise, by which a study scores it.
    """

    name: str
    function: Function = field(repr=False)
    bounds: np.ndarray = field(repr=False)
    optimum: float | None = None
    solution: np.ndarray | None = field(default=None, repr=False)
    n_objectives: int = 1
    front: np.ndarray | None = field(default=None, repr=False)
    n_constraints: int = 0
    integrality: np.ndarray | None = field(default=None, repr=False)
    maximize: bool = False
    n_equalities: int = 0
    n_residuals: int | None = None
    variables: Any = field(default=None, repr=False)
    noisy: bool = False
    true_function: Function | None = field(default=None, repr=False)

    @property
    def dim(self) -> int:
        return len(self.bounds)

    def __call__(self, x: Any) -> Any:
        if isinstance(x, Mapping):
            x = read_points(x, Space(self.variables or self.bounds), "x")[0]
        is_on_a_gpu = hasattr(x, "new_tensor") and x.device.type not in ("cpu", "mps")
        is_classic = getattr(self.function, "__module__", "") == "saea_torch.problems.classic"
        stays_there = is_on_a_gpu and is_classic and x.is_floating_point()
        points = x.detach().double() if stays_there else real_array(x, "x")
        if points.shape[-1:] != (self.dim,):
            raise ValueError(f"{self.name} takes shape (..., {self.dim}), got {points.shape}.")
        y = self.function(points)
        if stays_there:
            return y.to(x.dtype)  # type: ignore[attr-defined]
        if self.n_constraints:
            value, g = np.split(y, [self.n_residuals or self.n_objectives], -1)
            return _like(x, value[..., 0] if value.shape[-1] == 1 else value), _like(x, g)
        return _like(x, y)

    def penalised(self, weight: float = 1e15) -> "Problem":
        """The same problem with weight · Σ max(g, 0) added to its value, and no constraints."""
        if not self.n_constraints:
            return self

        def function(x: np.ndarray) -> np.ndarray:
            y = self.function(x)
            value, g = np.split(y, [self.n_objectives], -1)
            goal = Goal(numbered_outputs([False], self.n_constraints, self.n_equalities))
            penalty = weight * goal.violations(g).sum(-1, keepdims=True)
            value = value - penalty if self.maximize else value + penalty
            return value[..., 0] if self.n_objectives == 1 else value

        return replace(self, function=function, n_constraints=0, n_equalities=0)


def _like(x: Any, y: np.ndarray) -> Any:
    if hasattr(x, "new_tensor"):  # a tensor gets a tensor, on its device
        return (x if x.is_floating_point() else x.cpu().double()).new_tensor(y)
    return y if np.ndim(y) else float(y)


def cube(low: float, high: float, dim: int) -> np.ndarray:
    return np.tile([float(low), float(high)], (dim, 1))
