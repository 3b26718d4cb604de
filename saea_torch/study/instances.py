"""Telling two instances of a problem or a method apart, without running them.

Study files store these digests, so a change to them would make every stored run be made again.
"""

import dis
import hashlib
import inspect
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

_DEPTH = 6
_NOT_THEIRS = "saea_torch.", "abc", "typing", "builtins"


def instance_of(problem: Any) -> str:
    """A digest of the numbers and the functions' names that it is made of."""
    return hashlib.sha256("".join(_parts(problem, _DEPTH)).encode()).hexdigest()[:8]


def code_of(method: Any) -> str:
    """A digest of the constants and names in the user's own classes of a method, or ""."""
    classes = [c for c in type(method).__mro__[:-1] if not c.__module__.startswith(_NOT_THEIRS)]
    codes = [f.__code__ for c in classes for f in vars(c).values() if inspect.isfunction(f)]
    codes = [code for code in codes if not code.co_name.startswith("__")]
    for code in codes:
        codes += [constant for constant in code.co_consts if inspect.iscode(constant)]
    words = [(c.co_names, [k for k in c.co_consts if isinstance(k, int | float)]) for c in codes]
    return hashlib.sha256(repr(words).encode()).hexdigest()[:8] if codes else ""


def _parts(thing: Any, depth: int) -> Iterator[str]:
    """Lists, dicts and an object's whole numbers are left out, as they may count calls."""
    if isinstance(thing, int | float | str):
        yield repr(thing)
    elif hasattr(thing, "shape") and hasattr(thing, "tolist"):
        if (values := np.ravel(thing.tolist())).dtype.kind in "biuf":
            yield " ".join(f"{value:.8g}" for value in values[:1000].tolist())
    elif depth:
        for part in _held_by(thing):
            yield from _parts(part, depth - 1)


def _held_by(thing: Any) -> list[Any]:
    if isinstance(thing, tuple):
        return list(thing)
    if isinstance(thing, partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if inspect.ismethod(thing):
        return [thing.__name__, thing.__self__]
    if inspect.isfunction(thing):
        held = inspect.getclosurevars(thing).nonlocals.values()
        return [thing.__name__, thing.__defaults__, *(v for v in held if not _may_count(v, thing))]
    if inspect.ismodule(thing) or inspect.isclass(thing) or not hasattr(thing, "__dict__"):
        return []
    fields = {**vars(thing), **vars(thing).get("_buffers", {})}
    return [type(thing).__name__, *(v for v in fields.values() if type(v) is not int)]


def _may_count(value: Any, function: Any) -> bool:
    """A number that the function itself changes."""
    steps = dis.get_instructions(function)
    return type(value) is int and any(step.opname == "STORE_DEREF" for step in steps)
