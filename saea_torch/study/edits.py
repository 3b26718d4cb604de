"""Noticing that the user's own code behind a method, a rival or a problem has been edited."""

import dis
import hashlib
import inspect
import site
import sysconfig
from collections import deque
from contextlib import suppress
from functools import partial
from itertools import pairwise
from types import CodeType
from typing import Any

import numpy as np
from torch import Tensor

from saea_torch._arrays import number_array

_INSTALLED = (
    "<frozen",
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
_OURS = "saea_torch", "saea_kernels"
_MUTATORS = "append", "extend", "insert", "pop", "add", "update", "setdefault", "clear", "remove"
_LIBRARY_DEPTH = 4  # objects of libraries in a row, through which the user's code is looked for


def code_behind(thing: Any) -> str:
    """A digest of the user's functions in it, those that they call, and the values that they read.

    Comments and the places of lines do not count. Nor does what the code itself changes, such as
    a count of calls. It is "" if there is nothing of the user's own.
    """
    words: list[str] = []
    seen: dict[tuple[int, bool], Any] = {}  # it holds them, so that no id is used twice
    waiting = deque([(thing, 0 if isinstance(thing, partial) else 1)])
    while waiting:
        part, depth = waiting.popleft()  # at depth 0, the user's own code reads it
        if part is None or isinstance(part, int | float | complex | str | bytes):
            words += [] if depth else [repr(part)]
        elif isinstance(part, np.ndarray | np.generic | Tensor):
            words += [] if depth else [_of_an_array(part)]
        elif depth <= _LIBRARY_DEPTH and (id(part), depth == 0) not in seen:
            seen[id(part), depth == 0] = part
            waiting += _within(part, depth)
    return hashlib.sha256(repr(words).encode()).hexdigest()[:8] if words else ""


def _within(thing: Any, depth: int) -> list[tuple[Any, int]]:
    if own := _own_parts(thing):
        return [(part, 0) for part in own]
    if isinstance(thing, tuple | list):
        return [(part, depth) for part in thing]
    if isinstance(thing, dict):
        return [(part, depth) for part in (*thing, *thing.values())]
    if isinstance(thing, partial):
        return [(part, depth) for part in (thing.func, thing.args, thing.keywords)]
    if inspect.ismethod(thing):
        return [(thing.__func__, depth), (thing.__self__, depth)]
    if inspect.isclass(thing) or inspect.ismodule(thing):
        return [(thing.__name__, depth)]
    held = _closure(thing) if inspect.isfunction(thing) else getattr(thing, "__dict__", {})
    name = thing.__name__ if inspect.isroutine(thing) else type(thing).__name__
    return [(name, depth), *((part, depth + 1) for part in held.values())]


def _own_parts(thing: Any) -> list[Any]:
    """Of a function, a class or an object of the user's. Anything else has none."""
    if inspect.isfunction(thing):
        return _of_a_function(thing) if _is_own(thing) else []
    kind = thing if inspect.isclass(thing) else type(thing)
    if not (methods := _own_methods(kind)):
        return []
    fields = _unchanged(getattr(thing, "__dict__", {}), methods, ("STORE_ATTR",))
    items = list(thing) if isinstance(thing, tuple) else []
    return [*methods, *fields] if thing is kind else [kind, *fields, *items]


def _of_a_function(function: Any) -> list[Any]:
    steps = _steps(function.__code__)
    names = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    held = {name: function.__globals__.get(name) for name in names} | _closure(function)
    attributes = [step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")]
    for module in [value for value in held.values() if inspect.ismodule(value) and _is_own(value)]:
        held |= {f"{module.__name__}.{name}": vars(module).get(name) for name in attributes}
    text = repr([(step.opname, _operand(step)) for step in steps])
    values = _unchanged(held, [function], ("STORE_GLOBAL", "STORE_DEREF"))
    return [text, function.__defaults__, function.__kwdefaults__, *values]


def _of_an_array(array: Any) -> str:
    """In single precision, since the last digits of a computed array differ between machines."""
    try:
        with np.errstate(over="ignore"):
            data = number_array(array, "An array").astype(np.complex64).tobytes()
    except ValueError:  # it holds no numbers
        return repr(array.shape)
    return hashlib.sha256(data).hexdigest()


def _closure(function: Any) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            found[name] = cell.cell_contents
    return found


def _operand(step: dis.Instruction) -> Any:
    if isinstance(step.argval, frozenset):  # its order differs between processes
        return sorted(map(repr, step.argval))
    return "code" if inspect.iscode(step.argval) else repr(step.argval)


def _unchanged(values: Any, functions: list[Any], stores: tuple[str, ...]) -> list[Any]:
    """Those of the named values that these functions neither store anew nor change in place."""
    running = [f for f in functions if f.__name__ not in ("__init__", "__post_init__")]
    steps = [step for function in running for step in _steps(function.__code__)]
    changed = {step.argval for step in steps if step.opname in stores}
    changed |= {str(a.argval) for a, b in pairwise(steps) if b.argval in _MUTATORS}
    sets_items = any(step.opname == "STORE_SUBSCR" for step in steps)
    return [
        value
        for name, value in values.items()
        if name not in changed
        and not name.startswith("__")
        and not (sets_items and isinstance(value, list | dict))
    ]


def _steps(code: CodeType) -> list[dis.Instruction]:
    """With those of the functions within it."""
    inner = filter(inspect.iscode, code.co_consts)
    return [*dis.get_instructions(code), *(step for own in inner for step in _steps(own))]


def _own_methods(kind: type) -> list[Any]:
    members = [member for base in kind.__mro__ for member in vars(base).values()]
    functions = [m.fget if isinstance(m, property) else m for m in members]
    functions = [f.__func__ if isinstance(f, staticmethod | classmethod) else f for f in functions]
    return [f for f in functions if inspect.isfunction(f) and _is_own(f) and not _is_generated(f)]


def _is_generated(function: Any) -> bool:
    """As a dataclass's or a named tuple's are."""
    return function.__code__.co_filename == "<string>" and function.__name__.startswith("__")


def _is_own(thing: Any) -> bool:
    """Of a function or a module."""
    file = thing.__code__.co_filename if inspect.isfunction(thing) else vars(thing).get("__file__")
    module = thing.__name__ if inspect.ismodule(thing) else thing.__module__ or ""
    return bool(file) and not str(file).startswith(_INSTALLED) and not module.startswith(_OURS)
