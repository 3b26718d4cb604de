"""Outputs by name: what a user wants of each figure that the simulator gives."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from saea_torch import _checks
from saea_torch._arrays import brief, real_array

Measured = dict[str, np.ndarray]  # by name: numbers, and arrays of any shape

MINIMIZE, MAXIMIZE, TRACK, LIMIT, FIT = "minimize", "maximize", "track", "limit", "fit"
INPUT = "input"  # of a formula that is needed
RULE = "rule"  # a limit on a formula of the variables alone, which is a cheap constraint
_SPELLINGS = {"minimise": MINIMIZE, "maximise": MAXIMIZE, "min": MINIMIZE, "max": MAXIMIZE}


@dataclass(frozen=True)
class Limit:
    """An output must be at least `min` and at most `max`, or else equal to `equals`.

    On an array it holds for each entry. Its ends may then be arrays too, which are infinite where
    there is no limit.

    Args:
        tolerance: How near to `equals`, in the output's own units. By default it follows the
            output's size, as `equality_tolerance` does.
    """

    _: KW_ONLY
    min: Any = None
    max: Any = None
    equals: Any = None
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


class Described(NamedTuple):
    """A wish, with what a problem file says besides."""

    wish: Any
    size: int | None = None
    unit: str = ""


class Figure(NamedTuple):
    """One named output, as plain data."""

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

    @property
    def is_needed(self) -> bool:
        return self.role not in (TRACK, RULE)

    @property
    def shape(self) -> tuple[int, ...] | None:
        """None if any will do."""
        if self.role in (MINIMIZE, MAXIMIZE, FIT):
            return (len(self.data),) * bool(self.data)
        shapes = [np.shape(end) for end in (self.min, self.max, self.equals)]
        return max(shapes) or (None if self.size is None else (self.size,))

    def is_lacking_in(self, measured: Measured) -> bool:
        values = np.ravel(found := measured.get(self.name, np.nan))
        if self.fault(np.asarray(found)) or len(values) == 0:
            return True
        values = self.residuals(values) if self.data else values
        return bool((np.isnan(values) if self.role == LIMIT else ~np.isfinite(values)).any())

    def fault(self, values: np.ndarray) -> str:
        """What is wrong with their form, or ""."""
        if np.iscomplexobj(values) and self.role not in (INPUT, TRACK):
            return f"{self.name} is complex. Name a formula of its abs, real or imag instead."
        size = values.size if self.shape is None else math.prod(self.shape)
        if values.size != size and not np.isnan(values).all():
            return f"{self.name} must have {size} number{'s' * (size > 1)}, but has {values.size}."
        if _clash(self.shape or (), values.shape):
            return f"{self.name} has the shape {values.shape}, and its limit {self.shape}."
        return ""

    def residuals(self, values: np.ndarray) -> np.ndarray:
        data = np.array(self.data, dtype=float)
        return ((values - data) / (np.array(self.sigma) if self.sigma else 1))[~np.isnan(data)]


class Side(NamedTuple):
    """One constraint: sign · (output - bound) is at most 0, or is 0."""

    name: str
    relation: str  # ">=", "<=" or "="
    bound: Any  # a number, or nested tuples of them

    @property
    def sign(self) -> int:
        return -1 if self.relation == ">=" else 1

    def worst(self, values: Any) -> tuple[int, float]:
        """The entry that is nearest to missing it, and its g. That is NaN if any is missing."""
        is_unfit = _clash(np.shape(values), np.shape(self.bound)) or np.iscomplexobj(values)
        values, bound = np.ravel(values), np.ravel(self.bound)
        if len(bound) not in (1, len(values)) or len(values) == 0 or is_unfit:
            return 0, np.nan
        with np.errstate(invalid="ignore"):
            g = np.where(np.isinf(bound), -np.inf, self.sign * (values - bound))
        k = int((np.abs(g) if self.relation == "=" else g).argmax())
        return k, float(g[k])

    def __str__(self) -> str:
        if np.ndim(self.bound):
            return f"{self.name} {self.relation} its mask"
        return f"{self.name} {self.relation} {self.bound if abs(self.bound) > 1e-300 else 0:g}"


def _clash(*shapes: tuple[int, ...]) -> bool:
    """Whether two matrices differ. A flat array stands for one in the order of its rows."""
    a, b = (tuple(size for size in shape if size != 1) for shape in shapes)
    return min(len(a), len(b)) > 1 and a != b


def sides(figures: tuple[Figure, ...], role: str = LIMIT) -> list[Side]:
    """In the order of the constraints, with the equalities last."""
    found = [
        Side(figure.name, relation, bound)
        for figure in figures
        for relation, bound in ((">=", figure.min), ("<=", figure.max), ("=", figure.equals))
        if bound is not None and figure.role == role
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


def from_data(fields: Any) -> Figure:
    return Figure(*map(_frozen, fields))


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _figure(name: str, wish: Any) -> Figure:
    if isinstance(wish, Described):
        size = None if wish.size is None else _checks.count(f"The size of {name}", wish.size)
        return _figure(name, wish.wish)._replace(size=size, unit=str(wish.unit))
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
        key: real_array(value, f"The {key} of {name}")
        if np.ndim(value) and key != "tolerance"
        else np.array(_checks.number(f"The {key} of {name}", value, -math.inf, math.inf))
        for key, value in vars(limit).items()
        if value is not None
    }
    no_limit = {"min": -math.inf, "max": math.inf}
    given = {key: end for key, end in given.items() if (end != no_limit.get(key)).any()}
    if set(given) - {"tolerance"} not in ({"min"}, {"max"}, {"min", "max"}, {"equals"}):
        raise ValueError(f"The Limit of {name} needs min, max or both, or else equals.")
    for key, end in given.items():
        if not (np.isfinite(end) | (end == no_limit.get(key))).all():
            hint = " For no limit, write an infinity." * bool(end.ndim)
            raise ValueError(
                f"The Limit of {name} can never be met: {key} = {brief(end.tolist())}.{hint}"
            )
    if len(shapes := {end.shape for end in given.values()} - {()}) > 1:
        raise ValueError(f"The min and max of {name} have different shapes: {shapes}.")
    if "tolerance" in given:
        if "equals" not in given:
            raise ValueError(f"The tolerance of {name} needs equals.")
        _checks.positive(f"The tolerance of {name}", float(given["tolerance"]))
    if np.any(np.greater_equal(given.get("min", -math.inf), given.get("max", math.inf))):
        raise ValueError(f"The min of {name} must be below its max. For one value, use equals.")
    return Figure(name, LIMIT)._replace(**{key: _frozen(v.tolist()) for key, v in given.items()})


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
