"""Telling a mistake in the set-up, such as a misspelt output, from designs that lack an output."""

import re

import numpy as np

from saea_torch import _notices
from saea_torch.engine.run import Run
from saea_torch.formulation.outputs.by_position import OutputShapeError
from saea_torch.formulation.outputs.output import TRACK
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Stop
from saea_torch.storage.records import SUSPECTS, TEXTS, WARNINGS, Outcome

# Evaluations without an output, before the run stops: if the cause is likely, if the others came,
# and if none did.
_WITH_A_HINT, _WITH_OTHERS, _WITH_NONE = 2, 5, 10


class Mistakes:
    def __init__(self, run: Run, ledger: Ledger, skips_errors: bool) -> None:
        self._run, self._ledger, self._skips_errors = run, ledger, skips_errors
        self._given: set[str] = set()  # the outputs that some evaluation gave; "" for all
        self._lacks: dict[str, int] = {}
        self._said: set[str] = set()
        self._returned = 0
        for entry in ledger.entries:
            if entry.outcome:
                self._note(entry.outcome)
        self._lacked_before = dict(self._lacks)  # each further call waits twice as long

    def update(self, rows: list[int]) -> None:
        """Call this once they are stored, so that a corrected call can still use their numbers."""
        for outcome in filter(None, (self._ledger.entries[row].outcome for row in rows)):
            self._note(outcome)
            for text in outcome.notes.get(WARNINGS, ()):
                self._say(text)
            suspects = outcome.notes.get(SUSPECTS, {})
            wrong = [name for name in suspects if self._is_never_given(name, suspects[name])]
            if outcome.has_wrong_shape and (wrong or not (suspects and self._skips_errors)):
                raise OutputShapeError(
                    f"{outcome.error} Its numbers are kept, for a call that they fit."
                )
            if wrong and not self._run.stop and not self._ledger.is_coarse:
                self._run.stop = Stop(
                    False,
                    f"The run stopped, since none of {self._lacks[wrong[0]]} evaluations gave "
                    f"{wrong[0]}. {suspects[wrong[0]] or outcome.error.rstrip('.') + '.'} Correct "
                    "it and go on with the same checkpoint. If this is to be expected, just go on.",
                )
                self._say(self._run.stop.message)
        if self._returned >= min(_WITH_OTHERS, self._run.settings.budget):
            for output in self._run.formulation.goal.simulated:
                if output.role == TRACK and output.name not in self._given:
                    self._say(f"No evaluation so far has given {output.name}, which is tracked.")

    def _note(self, outcome: Outcome) -> None:
        if "" in self._given and not (outcome.measured or outcome.notes):
            return  # plain numbers, once more
        measured, outputs = outcome.measured or {}, self._run.formulation.goal.simulated
        self._given.update(
            f.name for f in outputs if f.name not in self._given and not f.is_lacking_in(measured)
        )
        self._given.update(outcome.notes.get(TEXTS, ()) if not outcome.error else ())
        if not outcome.error:  # so it gave what each needed formula reads
            goal = self._run.formulation.goal
            self._given.update(["", *(f.name for f in goal.listed if f.is_needed)])
            self._given.update(measured if goal.formulas.functions else ())
        self._returned += bool(measured)
        for name in outcome.notes.get(SUSPECTS, ()):
            self._lacks[name] = self._lacks.get(name, 0) + 1

    def _is_never_given(self, name: str, hint: str) -> bool:
        others = self._given or not np.isnan(self._ledger.y).all() or self._returned or not name
        patience = _WITH_A_HINT if hint else _WITH_OTHERS if others else _WITH_NONE
        needed = max(patience, 2 * self._lacked_before.get(name, 0))
        return name not in self._given and self._lacks[name] >= needed

    def _say(self, text: str) -> None:
        if (kind := re.sub(r"\d", "", text)) not in self._said:
            self._said.add(kind)
            _notices.warn(text, stacklevel=3)
