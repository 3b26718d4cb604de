"""An output and what is wanted of it, and the constraints that its limits stand for."""

import math
from typing import Any, NamedTuple

import numpy as np

from saea_torch.formulation.outputs.alignment import Labels, Mismatch, align, require_size

Measured = dict[str, np.ndarray]  # by name: numbers, and arrays of any shape

# The roles of an output.
MINIMIZE, MAXIMIZE, TRACK, LIMIT, FIT = "minimize", "maximize", "track", "limit", "fit"
INPUT = "input"  # of a formula that is needed
CHEAP_LIMIT = "rule"  # a limit on a formula of the variables alone, which is a cheap constraint


class Output(NamedTuple):
    """One output and what is wanted of it. Counts such as `n_constraints` stand for these."""

    name: str
    role: str
    min: Any = None  # these three are numbers, or nested tuples of them
    max: Any = None
    equals: Any = None
    tolerance: float | None = None
    data: tuple[float | None, ...] = ()  # of a fit; None where it is left out
    sigma: tuple[float, ...] = ()
    size: int | None = None  # of an array, if it is stated
    unit: str = ""
    is_an_input: bool = False  # whether a formula names it
    data_shape: tuple[int, ...] = ()  # if the data have several axes
    labels: Labels = ()  # of the data
    imaginary: tuple[float, ...] = ()  # if they are complex; `data` then has the real parts

    @property
    def is_needed(self) -> bool:
        return self.role not in (TRACK, CHEAP_LIMIT)

    @property
    def shape(self) -> tuple[int, ...] | None:
        """None if any will do."""
        if self.data:
            return self.data_shape or (len(self.data),)
        if self.role in (MINIMIZE, MAXIMIZE, FIT):
            return ()
        of_the_limits = max(np.shape(end) for end in (self.min, self.max, self.equals))
        return of_the_limits or (None if self.size is None else (self.size,))

    @property
    def measured(self) -> np.ndarray:
        """The data of a fit, with NaN where one is left out."""
        data = np.array(self.data, dtype=float)
        data = data + 1j * np.array(self.imaginary) if self.imaginary else data
        return data.reshape(self.data_shape or -1)

    def is_lacking_in(self, measured: Measured) -> bool:
        values = np.asanyarray(measured.get(self.name, np.nan))
        if self.fault(values) or values.size == 0:
            return True
        values = self.residuals(values) if self.data else values
        return bool((np.isnan(values) if self.role == LIMIT else ~np.isfinite(values)).any())

    def fault(self, values: np.ndarray) -> str:
        """What is wrong with their form, or ""."""
        if np.iscomplexobj(values) and self.role not in (INPUT, TRACK) and not self.imaginary:
            return f"{self.name} is complex. Name a formula of its abs, real or imag instead."
        try:
            self._reshape(values)
        except Mismatch as cause:  # a failed simulation may give NaN in any shape
            return "" if np.isnan(values).all() else f"{self.name} {cause}"
        return ""

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """In the stated shape, and in the order of any data. All NaN if they do not fit that."""
        try:
            return self._reshape(values)
        except Mismatch:
            return np.full(self.shape or (), np.nan)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Those of complex data are all the real parts, and then all the imaginary ones."""
        data, values = self.measured.ravel(), self.arrange(values).ravel()
        if np.iscomplexobj(values) and not self.imaginary:
            values = np.full(len(data), np.nan)
        with np.errstate(invalid="ignore"):
            gaps = ((values - data) / (np.array(self.sigma) if self.sigma else 1))[~np.isnan(data)]
        return np.append(gaps.real, gaps.imag) if self.imaginary else gaps

    @property
    def residual_count(self) -> int:
        if self.role == FIT and not self.data:  # the function returns the residuals themselves
            return self.size or 0
        return (len(self.data) - self.data.count(None)) * (2 if self.imaginary else 1)

    def _reshape(self, values: np.ndarray) -> np.ndarray:
        if self.data:
            return align(values, self.measured, self.labels)
        if (shape := self.shape) is None:
            return np.asarray(values)
        require_size(values, math.prod(shape))
        if _are_unlike_matrices(shape, values.shape):
            raise Mismatch(f"has the shape {values.shape}, and its limit {shape}.")
        return np.asarray(values).reshape(shape)


class Constraint(NamedTuple):
    """One constraint: sign · (output - bound) is at most 0, or is 0."""

    name: str
    relation: str  # ">=", "<=" or "="
    bound: Any  # a number, or nested tuples of them

    @property
    def sign(self) -> int:
        return -1 if self.relation == ">=" else 1

    def worst(self, values: Any) -> tuple[int, float]:
        """The entry that is nearest to missing it, and its g. That is NaN if any is missing."""
        are_unlike = _are_unlike_matrices(np.shape(values), np.shape(self.bound))
        values, bound = np.ravel(values), np.ravel(self.bound)
        has_its_size = len(values) > 0 and len(bound) in (1, len(values))
        if are_unlike or not has_its_size or np.iscomplexobj(values):
            return 0, np.nan
        with np.errstate(invalid="ignore"):
            g = np.where(np.isinf(bound), -np.inf, self.sign * (values - bound))
        k = int((np.abs(g) if self.relation == "=" else g).argmax())
        return k, float(g[k])

    def __str__(self) -> str:
        if np.ndim(self.bound):
            return f"{self.name} {self.relation} its mask"
        return f"{self.name} {self.relation} {self.bound if abs(self.bound) > 1e-300 else 0:g}"


def _are_unlike_matrices(*shapes: tuple[int, ...]) -> bool:
    """A flat array is not unlike a matrix: it stands for one, row by row."""
    a, b = (tuple(size for size in shape if size != 1) for shape in shapes)
    return min(len(a), len(b)) > 1 and a != b


def constraints_of(outputs: tuple[Output, ...], role: str = LIMIT) -> list[Constraint]:
    """In the order of the constraints, with the equalities last."""
    found = [
        Constraint(output.name, relation, bound)
        for output in outputs
        for relation, bound in ((">=", output.min), ("<=", output.max), ("=", output.equals))
        if bound is not None and output.role == role
    ]
    return sorted(found, key=lambda constraint: constraint.relation == "=")


def as_tuples(value: Any) -> Any:
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value
