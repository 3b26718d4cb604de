"""Checks on arguments, with messages that name the cause."""

import difflib
import functools
import inspect
import numbers
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


def unknown(what: str, name: object, valid: Iterable[str]) -> str:
    """The message for a misspelt name."""
    valid = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), valid, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {what} {name!r}.{hint} The choices are: {', '.join(valid)}."


def choice(what: str, name: object, valid: Iterable[str]) -> str:
    """The valid name that `name` spells. Case, spaces, '-' and '_' do not matter."""
    ignored = str.maketrans("", "", " -_")
    names = {option.translate(ignored): option for option in valid}
    key = str(name).lower().translate(ignored)
    if key not in names:
        raise ValueError(unknown(what, name, names.values()))
    return names[key]


def known_options(given: Iterable[str], valid: Iterable[str]) -> None:
    valid = list(valid)
    for name in given:
        if name not in valid:
            raise TypeError(unknown("option", name, valid))


def suggests_options(function: Callable[P, R]) -> Callable[P, R]:
    """Answer a misspelt keyword with the nearest valid one."""
    valid = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        known_options(kwargs, valid)
        return function(*args, **kwargs)

    return checked


def count(name: str, value: Any, least: int = 1, limit: int | None = None) -> int:
    """A whole number, which may be written as 1e3."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, got {value!r}.")
    whole = int(value)  # type: ignore[call-overload]
    if whole < least:
        raise ValueError(f"{name} must be at least {least}, got {whole}.")
    if limit is not None and whole > limit:
        raise ValueError(f"{name} is {whole:,}, but the limit is {limit:,}.")
    return whole


def number(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a number, got {value!r}.")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must be between {low:g} and {high:g}, got {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value, 0, float("inf")) == 0:
        raise ValueError(f"{name} must be above 0, got {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if str(value) not in ("True", "False", "0", "1") or isinstance(value, str):  # NumPy's too
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def executor(value: Any) -> None:
    if not hasattr(value, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {value!r}.")
