"""A method's state as flat data, and back. A state is a NamedTuple, which may hold others."""

import typing
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Mismatch(Exception):
    """The data were saved from a state of another shape."""


def flattened(state: Any, prefix: str = "") -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in _parts(state):
        is_a_searchs = "searches" in f"{prefix}{name}".split(".")  # elsewhere a tuple is a value
        nested = hasattr(value, "_asdict") or (isinstance(value, tuple | dict) and is_a_searchs)
        fields |= flattened(value, f"{prefix}{name}.") if nested else {prefix + name: value}
    return fields


def like(template: Any, fields: dict[str, Any], device: torch.device, prefix: str = "") -> Any:
    """The state of the same form as the template."""
    if isinstance(template, dict):  # flat data itself
        return {key.removeprefix(prefix): v for key, v in fields.items() if key.startswith(prefix)}
    if isinstance(template, tuple):
        parts = [like(part, fields, device, f"{prefix}{name}.") for name, part in _parts(template)]
        return getattr(type(template), "_make", tuple)(parts)
    if (key := prefix.removesuffix(".")) not in fields:
        raise Mismatch(f"it lacks the field {key!r}")
    return (
        torch.as_tensor(fields[key], device=device) if isinstance(template, Tensor) else fields[key]
    )


def _parts(state: Any) -> Iterable[tuple[str, Any]]:
    if isinstance(state, dict):
        return state.items()
    return zip(getattr(state, "_fields", map(str, range(len(state)))), state, strict=True)


def restored(kind: Any, fields: dict[str, Any], device: torch.device) -> Any:
    """The state, if the data have exactly its fields, each a tensor or not as it declares."""
    left = dict(fields)
    state = _built(kind, left, "", device)
    if left:
        raise Mismatch(f"it has the field {next(iter(left))!r}")
    return state


def _built(kind: Any, left: dict[str, Any], prefix: str, device: torch.device) -> Any:
    declared, values = {}, []
    with suppress(NameError):  # a class defined in a function can name types that are gone
        declared = typing.get_type_hints(kind)
    for name in kind._fields:
        key, expected = prefix + name, declared.get(name)
        if hasattr(expected, "_fields"):
            values.append(_built(expected, left, f"{key}.", device))
            continue
        if key not in left:
            raise Mismatch(f"it lacks the field {key!r}")
        value = left.pop(key)
        is_array = isinstance(value, np.ndarray | Tensor)
        if (expected is Tensor and not is_array) or (expected in (int, float, bool) and is_array):
            raise Mismatch(f"its field {key!r} has another type")
        on_host = expected is np.ndarray or not is_array
        values.append(value if on_host else torch.as_tensor(value, device=device))
    return kind(*values)
