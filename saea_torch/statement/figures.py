"""Outputs by name: what a user wants of each figure that the simulator gives."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from saea_torch import _checks
from saea_torch._arrays import brief, real_array

Measured = dict[str, np.ndarray]  # by name: a number (), or the values (m,) of a fit

MINIMIZE, MAXIMIZE, TRACK, LIMIT, FIT = "minimize", "maximize", "track", "limit", "fit"
_SPELLINGS = {"minimise": MINIMIZE, "maximise": MAXIMIZE, "min": MINIMIZE, "max": MAXIMIZE}


@dataclass(frozen=True)
class Limit:
    """An output must be at least `min` and at most `max`, or else equal to `equals`.

    Args:
        tolerance: How near to `equals`, in the output's own units. By default it follows the
            output's size, as `equality_tolerance` does.
    """

    _: KW_ONLY
    min: float | None = None
    max: float | None = None
    equals: float | None = None
    tolerance: float | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """An output is a series of values, which should match `measured` by least squares.

    Args:
        measured: The data. A NaN in them is left out.
        sigma: Their standard deviation, as a number or an array. Without it, the standard errors
            of the fit are scaled by its misfit.
    """

    measured: Any
    sigma: Any = None


class Figure(NamedTuple):
    """One named output, as plain data."""

    name: str
    role: str
    min: float | None = None
    max: float | None = None
    equals: float | None = None
    tolerance: float | None = None
    data: tuple[float | None, ...] = ()  # of a fit; None where it is left out
    sigma: tuple[float, ...] = ()

    def is_lacking_in(self, measured: Measured) -> bool:
        values = np.ravel(measured.get(self.name, np.nan))
        if len(values) != (len(self.data) or 1):
            return True
        values = self.residuals(values) if self.data else values
        return bool((np.isnan(values) if self.role == LIMIT else ~np.isfinite(values)).any())

    def residuals(self, values: np.ndarray) -> np.ndarray:
        data = np.array(self.data, dtype=float)
        return ((values - data) / (np.array(self.sigma) if self.sigma else 1))[~np.isnan(data)]


class Side(NamedTuple):
    """One constraint: sign · (output - bound) is at most 0, or is 0."""

    name: str
    relation: str  # ">=", "<=" or "="
    bound: float

    @property
    def sign(self) -> int:
        return -1 if self.relation == ">=" else 1

    def __str__(self) -> str:
        return f"{self.name} {self.relation} {self.bound if abs(self.bound) > 1e-300 else 0:g}"


def sides(figures: tuple[Figure, ...]) -> list[Side]:
    """In the order of the constraints, with the equalities last."""
    found = [
        Side(figure.name, relation, bound)
        for figure in figures
        for relation, bound in ((">=", figure.min), ("<=", figure.max), ("=", figure.equals))
        if bound is not None
    ]
    return sorted(found, key=lambda side: side.relation == "=")


def read_figures(outputs: Any) -> tuple[Figure, ...]:
    if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
        raise TypeError(f"outputs must be a dict by name, got {brief(outputs)}.")
    figures = tuple(_figure(name, wish) for name, wish in outputs.items())
    roles = {figure.role for figure in figures}
    if not roles - {TRACK}:
        raise ValueError("outputs needs one to minimize or maximize, a Limit or a Fit.")
    if FIT in roles and roles & {MINIMIZE, MAXIMIZE}:
        raise ValueError(
            "A Fit is the objective, so no other output can be minimized or maximized."
        )
    if len({bool(figure.sigma) for figure in figures if figure.role == FIT}) > 1:
        raise ValueError(
            "Give sigma to every Fit or to none, as it weighs them against each other."
        )
    return figures


def by_point(value: Any, count: int, what: str) -> list[Any]:
    """One result for each point, from a list of dicts, a table, or a dict of columns."""
    if hasattr(value, "columns"):
        value = value.to_dict("records")
    elif hasattr(value, "keys") and count > 1:
        columns = {name: value[name] for name in value.keys()}  # noqa: SIM118
        if all(np.shape(column)[:1] == (count,) for column in columns.values()):
            return [{name: column[k] for name, column in columns.items()} for k in range(count)]
    rows = list(value) if isinstance(value, list | tuple) else [value]
    if len(rows) != count:
        raise ValueError(f"{what} must be a dict for each of {count} points, got {brief(value)}.")
    return rows


def read_measured(value: Any, figures: tuple[Figure, ...], what: str) -> Measured:
    """Of one point. Numbers under other names are kept too, in case they get a limit later."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return {figure.name: np.array(np.nan) for figure in figures}
    if not hasattr(value, "keys"):
        names = brief([figure.name for figure in figures])
        raise ValueError(f"{what} must be a dict with the outputs {names}, got {brief(value)}.")
    stated, measured = {figure.name for figure in figures}, Measured()
    for name in value.keys():  # noqa: SIM118
        try:
            numbers = real_array(value[name], f"{name} in {what.lower()}")
        except ValueError:
            if name in stated:
                raise
            continue
        if numbers.size == 1 and isinstance(name, str):
            measured[name] = numbers.reshape(())
        elif name in stated:
            measured[name] = numbers.ravel()
    return measured


def misspelt(measured: Measured, figures: tuple[Figure, ...]) -> dict[str, str]:
    """Each output that is absent, with a stranger that is spelt much like it."""
    stated = {figure.name for figure in figures}
    strangers = {name.lower(): name for name in measured if name not in stated}
    nearest = {
        name: difflib.get_close_matches(name.lower(), strangers, 1, 0.8)
        for name in sorted(stated - measured.keys())
    }
    return {name: strangers[found[0]] for name, found in nearest.items() if found}


def shape_fault(measured: Measured, figures: tuple[Figure, ...]) -> str:
    for figure in figures:
        values, size = measured.get(figure.name, np.array(np.nan)), len(figure.data) or 1
        if values.size != size and not np.isnan(values).all():
            return (
                f"{figure.name} must have {size} number{'s' * (size > 1)}, but has {values.size}."
            )
    return ""


def returned_numbers(measured: Measured, figures: tuple[Figure, ...]) -> np.ndarray:
    """As a function without names would return them: values or residuals, then constraints."""

    def values(name: str, size: int = 1) -> np.ndarray:
        found = np.ravel(measured.get(name, np.nan))
        return found if len(found) == size else np.full(size, np.nan)

    first = [
        f.residuals(values(f.name, len(f.data))) if f.role == FIT else values(f.name)
        for f in figures
        if f.role in (MINIMIZE, MAXIMIZE, FIT)
    ]
    g = [side.sign * (values(side.name) - side.bound) for side in sides(figures)]
    nothing = np.array([np.nan if np.isnan(g).all() else 0.0])  # the value, with only limits
    return np.concatenate([*(first or [nothing]), *g])


def from_data(fields: Any) -> Figure:
    return Figure._make(tuple(field) if isinstance(field, list) else field for field in fields)


def _figure(name: str, wish: Any) -> Figure:
    if isinstance(wish, Limit):
        return _limit(name, wish)
    if isinstance(wish, Fit):
        return _fit(name, wish)
    if not isinstance(wish, str):
        raise TypeError(
            f"The output {name} must be 'minimize', 'maximize', 'track', a Limit or a Fit; "
            f"got {brief(wish)}."
        )
    wish = _SPELLINGS.get(wish.lower(), wish)
    return Figure(name, _checks.choice(f"goal of {name}", wish, [MINIMIZE, MAXIMIZE, TRACK]))


def _limit(name: str, limit: Limit) -> Figure:
    given = {
        key: _checks.number(f"The {key} of {name}", value, -math.inf, math.inf)
        for key, value in vars(limit).items()
        if value is not None and (key, value) not in (("min", -math.inf), ("max", math.inf))
    }
    if set(given) - {"tolerance"} not in ({"min"}, {"max"}, {"min", "max"}, {"equals"}):
        raise ValueError(f"The Limit of {name} needs min, max or both, or else equals.")
    if not all(map(math.isfinite, given.values())):
        raise ValueError(f"The Limit of {name} can never be met: {given}.")
    if "tolerance" in given:
        if "equals" not in given:
            raise ValueError(f"The tolerance of {name} needs equals.")
        _checks.positive(f"The tolerance of {name}", given["tolerance"])
    if given.get("min", -math.inf) >= given.get("max", math.inf):
        raise ValueError(f"The min of {name} must be below its max. For one value, use equals.")
    return Figure(name, LIMIT)._replace(**given)  # type: ignore[arg-type]


def _fit(name: str, fit: Fit) -> Figure:
    data = real_array(fit.measured, f"The measured values of {name}")
    if np.isnan(data).all() or np.isinf(data).any():
        raise ValueError(f"The measured values of {name} must be finite or NaN, and not all NaN.")
    kept = tuple(None if math.isnan(value) else value for value in data.ravel().tolist())
    if fit.sigma is None:
        return Figure(name, FIT, data=kept)
    sigma = real_array(fit.sigma, f"The sigma of {name}")
    if sigma.shape not in ((), data.shape):
        raise ValueError(f"The sigma of {name} has shape {sigma.shape}, and its data {data.shape}.")
    sigma = np.where(np.isnan(data), 1, sigma)
    if not ((sigma > 0) & np.isfinite(sigma)).all():
        raise ValueError(f"The sigma of {name} must be finite and above 0.")
    return Figure(name, FIT, data=kept, sigma=tuple(sigma.ravel().tolist()))
