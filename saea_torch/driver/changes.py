"""Whether a run's stored values are still those of its simulator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from saea_torch import _notices
from saea_torch.runtime.records import UNITS, Fingerprint, Outcome, reading_of
from saea_torch.runtime.run_file import RunFileError

STOP, KEEP, SET_ASIDE = ON_CHANGE = "stop", "keep", "set_aside"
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
    return {model: f._fingerprint() for model, f in models.items() if hasattr(f, "_fingerprint")}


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
