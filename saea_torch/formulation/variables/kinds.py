"""The kinds of variable. Each stands in `bounds` wherever a (low, high) pair does.

They are checked when a problem is stated, so that an error can name the variable.
"""

import bisect
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

from saea_torch import _checks
from saea_torch._arrays import brief, real_array
from saea_torch.formulation.variables.labels import LabelIndex, is_number, python_scalar

MAX_LABELS = 10_000


@dataclass(frozen=True, kw_only=True)
class VariableKind:
    """What every kind takes. A new kind is a subclass whose `basic` says how it is searched."""

    when: Any = field(default=None, hash=False, repr=False)
    size: int | None = field(default=None, repr=False)
    unit: str = field(default="", repr=False, compare=False)
    _array: str | None = field(default=None, repr=False, compare=False)  # that it is an entry of

    def basic(self) -> "Variable":
        """The `Real`, `Integer`, `Values` or `Choice` that spaces and run files hold for it."""
        assert isinstance(self, Variable), "A new kind of variable must define basic()."
        return self


@dataclass(frozen=True)
class Real(VariableKind):
    """A number from low to high.

    Args:
        step: Only low, low + step, ..., high are allowed, so it must divide the range. Each value
            is the number that you would write: 0.3, and not 0.30000000000000004.
        log: Search it on a log scale.
        periodic: Low and high are the same point, as for an angle. A search can cross that point.
        when: It exists only for these labels of a `Choice`, as in `{"cooling": ["water", "oil"]}`.
            Otherwise it is left out of dicts, is NaN in arrays, is blank in tables, and adds
            nothing to a linear constraint. Designs that differ only in it are then one design.
            Every kind takes this.
        size: It is an array of this many, for which low and high may be arrays too. Tables and
            templates call its entries `height[0]` and so on. Every kind takes this.
        unit: It is only shown. Every kind takes this.
    """

    low: Any
    high: Any
    _: KW_ONLY
    step: float | None = None
    log: bool = False
    periodic: bool = False


@dataclass(frozen=True)
class Integer(VariableKind):
    """A whole number from low to high, with the options of `Real`."""

    low: Any
    high: Any
    _: KW_ONLY
    step: int = 1
    log: bool = False
    periodic: bool = False


@dataclass(frozen=True)
class Values(VariableKind):
    """One of some numbers, such as the sizes in a catalogue. Near numbers should behave alike.

    They are searched on a log scale if that spaces them more evenly. Uneven ones that include zero
    or a negative number are searched by their order.
    """

    values: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", _as_tuple(self.values))


@dataclass(frozen=True)
class Choice(VariableKind):
    """One of some labels that have no order. In an array it is the label's index.

    A label can be any object, but a run file needs plain data: text, numbers, None, or tuples of
    them. In a point that you write as a list, a whole number that is a label means that label. A
    point that the run handed out keeps its meaning, also after `.tolist()`. Any other float that
    could be a label or an index is refused. A dict by name is never in doubt.
    """

    labels: Sequence[Any]

    def __post_init__(self) -> None:
        object.__setattr__(self, "labels", _as_tuple(self.labels))

    @cached_property
    def _lookup(self) -> LabelIndex:
        return LabelIndex(self.labels)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "_lookup"}  # that can hold addresses


Variable = Real | Integer | Values | Choice


def common_fields(variable: VariableKind) -> dict[str, Any]:
    """What every kind takes, to pass on to a variable of another kind."""
    unit = str(variable.unit)
    return {"when": variable.when, "size": variable.size, "unit": unit, "_array": variable._array}


def index_of(choice: Choice, label: Any) -> int:
    """Where the label is, or -1, even if a table has changed it."""
    return choice._lookup.index(label)


def value_of(variable: Variable, number: float) -> Any:
    """What a number in an array stands for: a label, an int or a float."""
    if isinstance(variable, Choice):
        is_index = number % 1 == 0 and 0 <= number < len(variable.labels)
        return variable.labels[int(number)] if is_index else None
    if isinstance(variable, Values):
        k = bisect.bisect_left(variable.values, number)
        return variable.values[k] if number in variable.values[k : k + 1] else number
    return int(number) if isinstance(variable, Integer) and number % 1 == 0 else number


def normalise(name: str, variable: Variable, integer: bool, log: bool) -> Variable:
    """Checks the variable, and applies what `integrality` and `log_scale` say of it."""
    if isinstance(variable, Real | Integer):
        integer = integer or isinstance(variable, Integer)
        return _normalise_range(name, variable, integer, bool(log or variable.log))
    kind = type(variable).__name__
    items = variable.values if isinstance(variable, Values) else variable.labels
    if integer or log:
        raise ValueError(f"{name} is a {kind}, so integrality and log_scale cannot apply to it.")
    if not isinstance(items, tuple) or not items:
        raise ValueError(f"The {kind} of {name} needs a list of one or more, got {brief(items)}.")
    if isinstance(variable, Values):
        if not all(is_number(item) and math.isfinite(item) for item in items):
            raise ValueError(f"The Values of {name} must be finite numbers. For labels use Choice.")
        variable = Values(sorted(items), **common_fields(variable))
        repeated = [a for a, b in itertools.pairwise(variable.values) if a == b]
    elif len(items) > MAX_LABELS:
        raise ValueError(f"{name} has {len(items):,} labels, but the limit is {MAX_LABELS:,}.")
    else:
        repeated = variable._lookup.repeated
    if repeated:
        raise ValueError(f"The {kind} of {name} has {brief(repeated[0])} twice.")
    return variable


def _normalise_range(name: str, variable: Real | Integer, integer: bool, log: bool) -> Variable:
    low, high = real_array([variable.low, variable.high], f"The bounds of {name}").tolist()
    if fault := _fault_in_bounds(low, high, integer, log):
        raise ValueError(f"The bounds of variable {name} {fault}: ({low}, {high}).")
    low, high = (math.ceil(low), math.floor(high)) if integer else (low + 0.0, high + 0.0)
    options = common_fields(variable)
    if variable.step is not None:
        options["step"] = _read_step(name, python_scalar(variable.step), low, high, integer)
    periodic = _checks.flag(f"periodic of {name}", variable.periodic)
    if periodic and (log or low == high):
        raise ValueError(f"{name} is periodic, so it needs a range and cannot have a log scale.")
    return (Integer if integer else Real)(low, high, log=log, periodic=periodic, **options)


def _read_step(name: str, step: Any, low: float, high: float, integer: bool) -> float:
    if not (is_number(step) and 0 < step < math.inf) or (integer and step % 1):
        number = "whole number" if integer else "number"
        raise ValueError(f"The step of {name} must be a {number} above 0, got {step!r}.")
    count = (high - low) / step
    tolerance = 1e-9 * (max(count, 1) if step == 1 else count)  # run files may hold any step of 1
    if abs(count - round(count)) > tolerance:
        raise ValueError(
            f"The step {step:g} of {name} does not fit between {low:g} and {high:g}. "
            f"It would with an upper bound of {low + max(1, round(count)) * step:g}."
        )
    return int(step) if integer else float(step)


def _fault_in_bounds(low: float, high: float, integer: bool, log: bool) -> str:
    if not (math.isfinite(low) and math.isfinite(high)):
        return "must be finite"
    if low > high:
        return "are reversed"
    if not math.isfinite(high - low):
        return "are so far apart that their range overflows"
    if integer and math.ceil(low) > high:
        return "hold no whole number"
    return "must be above 0 for a log scale" if log and low <= 0 else ""


def _as_tuple(items: Any) -> Any:
    """A tuple, unless the items are one text or have no fixed order; those are refused later."""
    if not isinstance(items, Iterable) or isinstance(items, str | bytes | set | frozenset):
        return items
    return tuple(map(python_scalar, items.tolist() if hasattr(items, "tolist") else items))
