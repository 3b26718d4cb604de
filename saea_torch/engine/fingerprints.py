"""Whether a run's stored values are still those of its simulator."""

import hashlib
import inspect
import sys
from collections.abc import Mapping
from types import CodeType
from typing import Any

import numpy as np

from saea_torch import _notices
from saea_torch.storage.records import FINE, UNITS, Fingerprint, Outcome, reading_of
from saea_torch.storage.run_file import RunFileError

STOP, KEEP, SET_ASIDE = ON_CHANGE = "stop", "keep", "set_aside"
_CODE = "function"  # the part of a fingerprint that is of a Python function
_NAMED = 6  # changes in a message


def sets_aside(
    old: Mapping[str, str],
    new: Mapping[str, str],
    outcomes: list[Outcome],
    on_change: str,
    where: str,
) -> bool:
    """Whether the stored values no longer count. It names what has changed, or refuses to go on."""
    if not (parts := changed(old, new, outcomes)):
        return False
    text = ", ".join(parts[:_NAMED]) + f" and {len(parts) - _NAMED} more" * (len(parts) > _NAMED)
    text = f"Since the evaluations in {where}, this has changed: {text}."
    if on_change == STOP:
        raise RunFileError(
            f'{text} If their values still hold, go on with on_change="keep" (--on-change keep). '
            'If not, on_change="set_aside" keeps them in the history only, and starts again from '
            "their best design."
        )
    fate = "are kept" if on_change == KEEP else "stay in the history, but cannot be the answer"
    _notices.warn(f"{text} Their values {fate}.", stacklevel=6)
    return on_change == SET_ASIDE


def fingerprint_of(models: Mapping[str, Any]) -> Fingerprint:
    """Of the functions, by model, that can say what their values depend on."""
    found = {model: f._fingerprint() for model, f in models.items() if hasattr(f, "_fingerprint")}
    if (
        inspect.isfunction(fun := models[FINE])
        and FINE not in found
        and fun.__name__.isidentifier()
    ):
        name = f"{fun.__qualname__} in Python {sys.version_info.major}.{sys.version_info.minor}"
        found[_CODE] = {name: _digest(fun)}
    return found


def is_edited(old: Fingerprint, new: Fingerprint) -> bool:
    """Whether a Python function has kept its name, but not its code. A lambda has no name."""
    before = old.get(_CODE, {})
    return any(before.get(name, digest) != digest for name, digest in new.get(_CODE, {}).items())


def _digest(function: Any) -> str:
    """Of its code, and that of the functions of its module that it calls. Comments do not count."""
    digest, codes = hashlib.sha256(), [function.__code__]
    for code in codes:
        called = filter(inspect.isfunction, map(function.__globals__.get, code.co_names))
        helpers = [f.__code__ for f in called if f.__globals__ is function.__globals__]
        codes += [c for c in (*code.co_consts, *helpers) if inspect.iscode(c) and c not in codes]
        constants = [c for c in code.co_consts if not isinstance(c, CodeType | frozenset)]
        digest.update(code.co_code + ascii([constants, code.co_names]).encode())
    return digest.hexdigest()[:16]


def merged(old: Fingerprint, new: Fingerprint) -> Fingerprint:
    """It remembers a model that this call does not use, and an output that it does not read."""
    return {**old} | {
        model: {key: v for key, v in old.get(model, {}).items() if _is_a_reading(key)} | {**parts}
        for model, parts in new.items()
    }


def changed(old: Mapping[str, str], new: Mapping[str, str], outcomes: list[Outcome]) -> list[str]:
    """The parts that a stored value depends on."""
    sound = [outcome for outcome in outcomes if not outcome.standing]
    found = {
        n for o in sound for n, values in (o.measured or {}).items() if not np.isnan(values).all()
    }
    if not (old and new and found):
        return []
    read = set(map(reading_of, found)) & new.keys()
    has_units = any(UNITS in outcome.notes for outcome in sound)
    return [
        key
        for key in sorted({*old, *new})
        if old.get(key, "") != new.get(key, "")
        and (key in read or not _is_a_reading(key))
        and (key in old or not key.startswith("the version of"))  # format 4 lacks those
        # Without a setting, a number that it could change was refused, but for one with a unit.
        and (
            not key.startswith("the setting") or old.get(key) or (has_units and new[key] == "spice")
        )
    ]


def _is_a_reading(key: str) -> bool:
    return key.startswith(reading_of("").split()[0])
