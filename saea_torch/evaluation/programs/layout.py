"""One layout: a program's first good evaluation fixes the shape and the unit of each output.

A value that differs is stored under another name, and is missing under its own. So the layout
follows from the run file alone, and a setting that allows the value brings it back.
"""

import math
import threading
from typing import Any

import numpy as np

from saea_torch.evaluation.programs.reading import SEVERAL, TAKEN, Reader
from saea_torch.evaluation.programs.sources import VARIES, Source
from saea_torch.formulation.formulas.formulas import with_inputs
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.outcome import (
    FOLDER,
    PRINTED,
    UNITS,
    UNSETTLED,
    WARNINGS,
    Outcome,
)
from saea_torch.formulation.outputs.output import FIT, LIMIT, MAXIMIZE, MINIMIZE, Measured
from saea_torch.formulation.outputs.scoring import score_measured
from saea_torch.storage.text.numbers import convert_unit

_SET_ASIDE = "#parked "  # before the name; run files hold it


class OutputLayout:
    def __init__(self, goal: Goal, reader: Reader, has_a_target: bool = False) -> None:
        self._goal, self._sources = goal, reader.sources
        self._has_a_target = has_a_target
        self._outputs = {output.name: output for output in goal.simulated}
        self._stated_units = {output.name: output.unit for output in goal.listed}
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._units: dict[str, str] = {}
        self._lock = threading.Lock()  # results arrive in the threads of a pool

    def admit(self, outcome: Outcome, x: np.ndarray) -> Outcome:
        """The outcome at x, held to the layout. It is the same object if nothing changes."""
        if outcome.measured is None or outcome.standing or FOLDER not in outcome.notes:
            return outcome
        with self._lock:
            outcome = self._conform(outcome, x)
            for name, values in (outcome.measured or {}).items():
                if name in self._sources and not outcome.error and not _is_missing(values):
                    self._shapes.setdefault(name, np.shape(values))
        return outcome

    def follow(self, given: Outcome) -> None:
        """Take the units of an earlier run's result, for the outputs that state none."""
        for name, unit in given.notes.get(UNITS, {}).items():
            if convert_unit(1, unit, self._stated_units.get(name, "")) is None:
                self._units.setdefault(name, unit)

    def _conform(self, outcome: Outcome, x: np.ndarray) -> Outcome:
        """A cause makes one value missing. A doubt stops the run, until a setting settles it."""
        old, notes = outcome.measured or {}, dict(outcome.notes)
        measured, units = _restore(old, notes.get(UNITS, {}))
        doubts = [text for name, text in notes.get(SEVERAL, {}).items() if self._lacks_a_take(name)]
        printed = dict(notes.get(PRINTED, {}))
        causes = []
        for name, values in list(measured.items()):
            if name in self._goal.formulas.names or _is_missing(values):
                continue
            unit = units.get(name, "" if TAKEN in notes else None)  # format 4 may lack a unit
            cause = self._take_fault(name, values, notes) or self._shape_fault(name, values)
            cause = cause or self._unit_fault(name, values, unit)
            if cause:
                if name in self._outputs:
                    causes.append(cause)
                if self._is_longer_than_at_first(name, values):
                    doubts.append(cause)
                measured[name], measured[_SET_ASIDE + name] = np.array(np.nan), values
                if name in units:
                    units[_SET_ASIDE + name] = units.pop(name)
            elif unit and (own := self._units.get(name, unit)) != unit and np.any(values):
                measured[name], units[name] = np.asarray(convert_unit(values, unit, own)), own
                printed.setdefault(name, unit)
        doubts += filter(None, (self._unit_doubt(*pair, measured, x) for pair in printed.items()))
        own_notes = {UNITS: units, PRINTED: printed, UNSETTLED: next(iter(doubts), "")}
        notes = {key: v for key, v in (notes | own_notes).items() if v or key not in own_notes}
        if notes == outcome.notes and measured.keys() == old.keys():
            return outcome
        judged = score_measured(measured, self._goal, outcome.duration, x)
        notes[WARNINGS] = [*notes.get(WARNINGS, ()), *(c for c in causes if c not in doubts)]
        error = outcome.error if outcome.has_wrong_shape else " ".join([judged.error, *causes])
        status = outcome.status if outcome.has_wrong_shape else judged.status
        return judged._replace(error=error if judged.error else "", status=status, notes=notes)

    def _is_needed(self, name: str) -> bool:
        return name in self._outputs and self._outputs[name].is_needed

    def _lacks_a_take(self, name: str) -> bool:
        return self._is_needed(name) and not self._sources[name].take

    def _unit_doubt(self, name: str, printed: str, measured: Measured, x: np.ndarray) -> str:
        """What to say if a number of the user's could be meant with either prefix, or ""."""
        own = self._units.get(name, printed)
        is_settled = own in (printed, self._stated_units.get(name))
        if is_settled or not (use := self._use_of(name, measured, x)):
            return ""
        return (
            f"{name} is printed in both {own} and {printed}, so {use} could be meant in either. "
            f'Give that output unit = "{own}" or unit = "{printed}". From Python, the unit goes in '
            "the Program's read."
        )

    def _use_of(self, name: str, measured: Measured, x: np.ndarray) -> str:
        """What depends on the unit of this output. Its mere ranking does not."""
        role = self._outputs[name].role if name in self._outputs else ""
        if role in (LIMIT, FIT):
            return "its limit" if role == LIMIT else "its measurements"
        if role in (MINIMIZE, MAXIMIZE) and self._has_a_target:
            return "the target"
        inputs = self._goal.formulas.evaluate(measured, x).inputs
        needed = with_inputs([own.name for own in self._goal.listed if own.is_needed], inputs)
        users = [formula for formula in inputs if formula in needed and name in inputs[formula]]
        return f"the formula {users[-1]}" if users else ""

    def _is_longer_than_at_first(self, name: str, values: np.ndarray) -> bool:
        """More numbers than the first evaluation gave mean that the first may have lacked some."""
        is_longer = values.size > math.prod(self._shapes.get(name, values.shape))
        return is_longer and self._is_needed(name) and self._sources[name].size is None

    def _take_fault(self, name: str, values: np.ndarray, notes: dict[str, Any]) -> str:
        if is_taken_otherwise(self._sources.get(name, Source()), name, values, notes):
            return f"{name} was read with another take, and its folder is gone."
        return ""

    def _shape_fault(self, name: str, values: np.ndarray) -> str:
        size = self._sources.get(name, Source()).size
        if size == VARIES or name not in self._outputs or self._outputs[name].shape is not None:
            return ""
        if size is not None:
            fault = f"{name} has {values.size} numbers, but its size is {size}."
            return "" if values.size == size else fault
        first = self._shapes.get(name, values.shape)
        is_flat = min(len(first), values.ndim) < 2 and math.prod(first) == values.size
        if first == values.shape or is_flat:
            return ""
        now, then = (" x ".join(map(str, shape)) or "1" for shape in (values.shape, first))
        return (
            f"{name} has {now} numbers, and had {then} in the first good evaluation. If fewer mean "
            f"a failure, set size = {max(values.size, math.prod(first))} for it. If any will "
            f'do, set size = "{VARIES}".'
        )

    def _unit_fault(self, name: str, values: np.ndarray, unit: str | None) -> str:
        if unit is None or not np.any(np.isfinite(values) & (values != 0)):
            return ""
        stated = self._stated_units.get(name, "")
        own = self._units.setdefault(
            name, unit if convert_unit(1, unit, stated) is None else stated
        )
        if convert_unit(1, unit, own) is not None:
            return ""
        return f"{name} is in {unit or 'no unit'}, and was in {own or 'none'} at first."


def is_taken_otherwise(source: Source, name: str, values: Any, notes: Any) -> bool:
    """Without the note, an array holds every match or every table, and a number the last."""
    if TAKEN in notes:
        return source.take not in (None, notes[TAKEN].get(name, source.take))
    joins_matches = source.pattern or source.after or (source.column and not source.at)
    return source.take not in (None, "all" if joins_matches and np.ndim(values) else "last")


def _is_missing(values: Any) -> bool:
    return bool(np.isnan(values).all())


def _restore(
    measured: dict[str, Any], units: dict[str, str]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Unless a later reading, or a correction, has given the output a value."""
    measured, units = dict(measured), dict(units)
    for key in [key for key in measured if key.startswith(_SET_ASIDE)]:
        name, values, unit = key.removeprefix(_SET_ASIDE), measured.pop(key), units.pop(key, None)
        if _is_missing(measured.get(name, np.nan)):
            measured[name] = values
            if unit:
                units[name] = unit
    return measured, units
