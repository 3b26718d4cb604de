"""Telling a mistake in the set-up, such as a misspelt output, from designs that lack an output."""

import re
from collections import Counter

import numpy as np

from saea_torch import _notices
from saea_torch.engine.run import Run
from saea_torch.formulation.outputs.by_position import OutputShapeError
from saea_torch.formulation.outputs.outcome import SUSPECTS, TEXTS, WARNINGS, Outcome
from saea_torch.formulation.outputs.output import TRACK
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Stop

# Evaluations without an output, before the run stops: if the cause is likely, if the others came,
# and if none did.
_WITH_A_HINT, _WITH_OTHERS, _WITH_NONE = 2, 5, 10
_ALL = ""  # stands for the outputs as a whole, where they have no names


class MissingOutputs:
    def __init__(self, run: Run, ledger: Ledger, skips_errors: bool) -> None:
        self._run = run
        self._ledger = ledger
        self._skips_errors = skips_errors
        self._seen: set[str] = set()  # the outputs that some evaluation gave
        self._misses: Counter[str] = Counter()  # by output, the evaluations that lacked it
        self._answers = 0  # the evaluations that gave any output by name
        self._warned_of: set[str] = set()
        for entry in ledger.entries:
            if entry.outcome:
                self._count(entry.outcome)
        self._misses_before = self._misses.copy()  # each further call waits twice as long

    def update(self, rows: list[int]) -> None:
        """Call this once they are stored, so that a corrected call can still use their numbers."""
        for row in rows:
            if outcome := self._ledger.entries[row].outcome:
                self._count(outcome)
                self._react_to(outcome)
        if self._answers >= min(_WITH_OTHERS, self._run.settings.budget):
            for output in self._run.formulation.goal.simulated:
                if output.role == TRACK and output.name not in self._seen:
                    self._warn(f"No evaluation so far has given {output.name}, which is tracked.")

    def _count(self, outcome: Outcome) -> None:
        if _ALL in self._seen and not (outcome.measured or outcome.notes):
            return  # plain numbers, once more
        goal, measured = self._run.formulation.goal, outcome.measured or {}
        unseen = (output for output in goal.simulated if output.name not in self._seen)
        self._seen.update(output.name for output in unseen if not output.is_lacking_in(measured))
        if not outcome.error:  # so it gave what each needed formula reads
            self._seen.update([_ALL, *(output.name for output in goal.listed if output.is_needed)])
            self._seen.update(outcome.notes.get(TEXTS, ()))
            if goal.formulas.functions:
                self._seen.update(measured)
        self._answers += bool(measured)
        self._misses.update(outcome.notes.get(SUSPECTS, {}).keys())

    def _react_to(self, outcome: Outcome) -> None:
        for text in outcome.notes.get(WARNINGS, ()):
            self._warn(text)
        hints = outcome.notes.get(SUSPECTS, {})
        absent = [name for name, hint in hints.items() if self._is_never_given(name, hint)]
        may_be_the_designs_fault = hints and not absent and self._skips_errors
        if outcome.has_wrong_shape and not may_be_the_designs_fault:
            raise OutputShapeError(
                f"{outcome.error} Its numbers are kept, for a call that they fit."
            )
        if absent and not self._run.stop and not self._ledger.is_coarse:
            name = absent[0]
            cause = hints[name] or outcome.error.rstrip(".") + "."
            self._run.stop = Stop(
                False,
                f"The run stopped, since none of {self._misses[name]} evaluations gave {name}. "
                f"{cause} Correct it and go on with the same checkpoint. If this is to be "
                "expected, just go on.",
            )
            self._warn(self._run.stop.message)

    def _is_never_given(self, name: str, hint: str) -> bool:
        if hint:
            patience = _WITH_A_HINT
        elif name == _ALL or self._seen or self._answers or not np.isnan(self._ledger.y).all():
            patience = _WITH_OTHERS
        else:
            patience = _WITH_NONE
        needed = max(patience, 2 * self._misses_before[name])
        return name not in self._seen and self._misses[name] >= needed

    def _warn(self, text: str) -> None:
        """Once for each kind of message, whatever its numbers."""
        if (kind := re.sub(r"\d", "", text)) not in self._warned_of:
            self._warned_of.add(kind)
            _notices.warn(text)
