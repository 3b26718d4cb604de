"""Whether a run's stored values are still those of its simulator."""

import hashlib
import inspect
import sys
from collections.abc import Mapping
from types import CodeType
from typing import Any

import numpy as np

from saea_torch import _notices
from saea_torch.formulation.outputs.outcome import UNITS
from saea_torch.storage.records import FINE, Entry, Fingerprint, reading_of
from saea_torch.storage.run_file import RunFileError

STOP, KEEP, SET_ASIDE = ON_CHANGE = "stop", "keep", "set_aside"
_CODE = "function"  # the part of a fingerprint that is of a Python function
_NAMED = 6  # changes in a message


def sets_aside(changes: list[str], on_change: str, where: Any) -> bool:
    """Whether the stored values no longer count. It names the changes, or refuses to go on."""
    named = ", ".join(changes[:_NAMED])
    if len(changes) > _NAMED:
        named += f" and {len(changes) - _NAMED} more"
    text = f"Since the evaluations in {where}, this has changed: {named}."
    if on_change == STOP:
        raise RunFileError(
            f'{text} If their values still hold, go on with on_change="keep" (--on-change keep). '
            'If not, on_change="set_aside" keeps them in the history only, and starts again from '
            "their best design."
        )
    fate = "are kept" if on_change == KEEP else "stay in the history, but cannot be the answer"
    _notices.warn(f"{text} Their values {fate}.")
    return on_change == SET_ASIDE


def fingerprint_of(models: Mapping[str, Any]) -> Fingerprint:
    """By model, what its values depend on: a program's files and settings, or a function's code."""
    found = {model: f._fingerprint() for model, f in models.items() if hasattr(f, "_fingerprint")}
    fun = models[FINE]
    if FINE not in found and inspect.isfunction(fun) and fun.__name__.isidentifier():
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


def changed_parts(
    old: Mapping[str, str], new: Mapping[str, str], entries: list[Entry]
) -> list[str]:
    """The parts of one model's fingerprint that have changed, and that a stored value rests on."""
    sound = [e.outcome for e in entries if e.outcome and not e.outcome.standing]
    stored_outputs = {
        name
        for outcome in sound
        for name, values in (outcome.measured or {}).items()
        if not np.isnan(values).all()
    }
    if not (old and new and stored_outputs):
        return []
    readings_in_use = set(map(reading_of, stored_outputs)) & new.keys()
    has_units = any(UNITS in outcome.notes for outcome in sound)

    def matters(part: str) -> bool:
        if _is_a_reading(part):
            return part in readings_in_use
        if part.startswith("the version of"):
            return part in old  # format 4 lacks those
        if part.startswith("the setting") and not old.get(part):
            # Without the setting, a number that it could change was refused, unless it had a unit.
            return has_units and new[part] == "spice"
        return True

    return [
        part
        for part in sorted({*old, *new})
        if old.get(part, "") != new.get(part, "") and matters(part)
    ]


def _is_a_reading(key: str) -> bool:
    return key.startswith(reading_of("").split()[0])
