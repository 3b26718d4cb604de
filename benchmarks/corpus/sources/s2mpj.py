"""CUTEst's problems as S2MPJ has them (Gratton and Toint 2024; BSD-3-Clause), from optiprofiler."""

import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.corpus.sources import FIT, LIMITED, MAXIMUM, VALUE, Simulation

_NO_BOUND = 1e6


def folder() -> Path:
    package = importlib.util.find_spec("optiprofiler")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("S2MPJ comes with optiprofiler, of the `peers` extra.")
    return Path(package.origin).parent / "problem_libs" / "s2mpj"


def load(name: str, *size: int) -> Any:
    if (source := str(folder() / "src")) not in sys.path:  # its problems import `s2mpjlib`
        sys.path.append(source)
    return getattr(importlib.import_module(f"python_problems.{name}"), name)(*size)


def _entry(theirs: Any, field: str, index: int, default: Any) -> Any:
    """Their lists may be absent, short or sparse."""
    values = getattr(theirs, field, ())
    return default if index >= len(values) or values[index] is None else values[index]


class Groups:
    """A problem is made of groups, each f(A x + W elements(x) - b) / scale.

    This calls their elements and their f. Their own loop is many times slower, and hides
    the residuals.
    """

    def __init__(self, theirs: Any) -> None:
        theirs.getglobs()
        self.theirs = theirs
        self.objective = np.array(getattr(theirs, "objgrps", []), int)
        self.constraints = np.array(getattr(theirs, "congrps", []), int)
        groups = range(len(self.objective) + len(self.constraints))
        self.elements = [
            (getattr(theirs, kind), np.array(theirs.elvar[k], int))
            for k, kind in enumerate(getattr(theirs, "elftype", ()))
        ]
        self.linear = np.zeros((len(groups), theirs.n))
        if hasattr(theirs, "A"):
            self.linear[: theirs.A.shape[0], : theirs.A.shape[1]] = theirs.A.toarray()
        self.weights = np.zeros((len(groups), len(self.elements)))
        for k in groups:
            members = np.array(_entry(theirs, "grelt", k, []), int)
            np.add.at(self.weights[k], members, np.array(_entry(theirs, "grelw", k, 1), float))
        self.constants = np.hstack([_entry(theirs, "gconst", k, 0.0) for k in groups]).astype(float)
        self.scales = np.array([_entry(theirs, "gscale", k, 1) or 1 for k in groups], float)
        kinds = {k: _entry(theirs, "grftype", k, "TRIVIAL") for k in groups}
        self.outer = {k: getattr(theirs, kind) for k, kind in kinds.items() if kind != "TRIVIAL"}
        self.hessian = theirs.H.toarray() if hasattr(theirs, "H") else np.zeros((theirs.n,) * 2)

    def inner(self, x: np.ndarray) -> np.ndarray:
        elements = [f(self.theirs, 1, x[own, None], k) for k, (f, own) in enumerate(self.elements)]
        return self.linear @ x + self.weights @ np.ravel(elements) - self.constants

    def values(self, inner: np.ndarray) -> np.ndarray:
        values = inner.copy()
        for k, f in self.outer.items():
            values[k] = f(self.theirs, 1, inner[k], k)
        return values / self.scales

    def is_a_sum_of_squares(self) -> bool:
        probes = [self.values(np.full(len(self.scales), t))[self.objective] for t in (1.0, -3.0)]
        are_squares = (probes[0] > 0).all() and np.allclose(probes[1], 9 * probes[0], atol=0)
        return len(self.objective) > 1 and are_squares and not self.hessian.any()

    def ceiling(self) -> int | None:
        """The variable t of a problem that reads: minimise t, where several c(x) are at most t."""
        own = self.objective
        used = np.flatnonzero(self.linear[own].any(0))
        is_linear = not (self.weights[own].any() or self.hessian.any() or self.outer)
        if not is_linear or len(used) != 1 or any(used[0] in own for _, own in self.elements):
            return None
        slopes = (self.linear[:, used[0]] / self.scales)[self.constraints]
        low, high = (np.ravel(end)[slopes != 0] for end in (self.theirs.clower, self.theirs.cupper))
        bounds_t_below = np.isinf(np.where(slopes[slopes != 0] < 0, low, high))
        is_minimised = (self.linear[own, used[0]] / self.scales[own]).sum() > 0
        return int(used[0]) if is_minimised and len(low) > 1 and bounds_t_below.all() else None


def box(theirs: Any) -> np.ndarray:
    """Their bounds. A missing one is from a range of 2 max(|x0|, 1) with x0 off its centre."""
    low, high = np.ravel(theirs.xlower), np.ravel(theirs.xupper)
    start, rng = np.ravel(theirs.x0).clip(low, high), np.random.default_rng(theirs.n)
    width = 2 * np.maximum(np.abs(start), 1)
    below = 0.5 + rng.choice([-1, 1], theirs.n) * rng.uniform(0.1, 0.3, theirs.n)
    low = np.where(low > -_NO_BOUND, low, start - below * width)
    return np.column_stack([low, np.where(high < _NO_BOUND, high, start + (1 - below) * width)])


def simulation(name: str, *size: int) -> Simulation:
    """Fixed variables are left out. Equations alone are a fit, and a ceiling is a maximum."""
    groups = Groups(theirs := load(name, *size))
    low, high = (np.ravel(getattr(theirs, end, [])) for end in ("clower", "cupper"))
    bounds, is_equality = box(theirs), low == high
    are_equations = len(low) > 0 and is_equality.all() and theirs.pbclass.startswith("C-CN")
    are_squares, slopes = groups.is_a_sum_of_squares(), np.zeros(len(low))
    if (ceiling := groups.ceiling()) is not None:
        bounds[ceiling] = 0
        slopes = (groups.linear[:, ceiling] / groups.scales)[groups.constraints]
    free, is_under = np.ptp(bounds, axis=1) > 0, slopes != 0
    is_inequality = ~is_equality & ~is_under
    has_low, has_high = is_inequality & np.isfinite(low), is_inequality & np.isfinite(high)

    def figures(chosen: np.ndarray) -> dict[str, Any]:
        x = bounds[:, 0].copy()
        x[free] = chosen
        values = groups.values(inner := groups.inner(x))
        terms, c = values[groups.objective], values[groups.constraints]
        if are_equations:
            return {"y": c - low}
        if are_squares:
            y = np.sign(inner[groups.objective]) * np.sqrt(terms)
        elif ceiling is not None:
            y = (np.where(slopes < 0, high, low) - c)[is_under] / slopes[is_under]
        else:
            y = terms.sum() + x @ groups.hessian @ x / 2
        g = np.append((c - high)[has_high], (low - c)[has_low])
        found = {"y": y, "g": g, "h": (c - low)[is_equality]}
        return {key: value for key, value in found.items() if np.size(value)}

    kind = LIMITED if is_inequality.sum() > 1 else VALUE
    kind = FIT if are_equations or are_squares else MAXIMUM if ceiling is not None else kind
    return Simulation(name, "S2MPJ", kind, bounds[free], figures)
