"""Keeping a `Program`'s folders for failures and for the best designs, and deleting the others."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from saea_torch import _notices
from saea_torch.engine.run import Run
from saea_torch.evaluation.programs.folders import new_folder, seal
from saea_torch.evaluation.programs.layout import OutputLayout, is_taken_otherwise
from saea_torch.evaluation.programs.reading import SEVERAL
from saea_torch.evaluation.programs.simulator import Simulator
from saea_torch.formulation.outputs.by_position import OutputShapeError
from saea_torch.formulation.outputs.outcome import FOLDER, UNSETTLED, Outcome
from saea_torch.formulation.outputs.scoring import outcomes_of, score_measured
from saea_torch.formulation.variation import Variation
from saea_torch.results.answer import best_rows, incumbent
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Stop
from saea_torch.results.robust import designs
from saea_torch.results.robust.answer import answer_of
from saea_torch.results.summary import unsettled_message
from saea_torch.storage.records import GIVEN

_INPUTS_ONLY = (
    "This design became the answer after its folder was deleted. So these are its input files, "
    "written again, with whatever `files` held. Its outputs are in the run's history.\n"
)


def reread_outcomes(
    simulator: Simulator, ledger: Ledger, reads_again: bool, has_a_target: bool
) -> tuple[OutputLayout, bool]:
    """Hold the stored outcomes to today's settings. Gives their layout, and whether any changed.

    With `reads_again`, what a new setting finds in a folder that was kept is not paid for twice.
    """
    layout, has_news = OutputLayout(ledger.goal, simulator.reader, has_a_target), False
    for row, entry in sorted(enumerate(ledger.entries), key=lambda pair: pair[1].position or 0):
        old = entry.outcome
        if old is not None and not old.standing and entry.source == GIVEN:
            layout.follow(old)
        if old is None or old.standing or entry.source == GIVEN or FOLDER not in old.notes:
            continue
        new = _read_again(old, entry.x, simulator, ledger) if reads_again else old
        if (new := layout.admit(new, entry.x)) is not old:
            ledger.replace(row, new, keep=True)
            has_news = True
    return layout, has_news


def _read_again(old: Outcome, x: np.ndarray, simulator: Simulator, ledger: Ledger) -> Outcome:
    folder, goal, new = Path(old.notes[FOLDER]), ledger.goal, None
    if simulator.has_run_in(folder, ledger.space.params(x)):
        try:
            (new,) = outcomes_of(simulator.read(folder), 1, goal, "", old.duration, x[None])
        except OutputShapeError as wrong:
            new = wrong.outcomes[0] if wrong.outcomes else None
    measured, sources = old.measured or {}, simulator.reader.sources
    other_takes = [is_taken_otherwise(s, n, measured.get(n), old.notes) for n, s in sources.items()]
    if new and not new.error and (old.error or any(other_takes)):
        whole = score_measured(measured | (new.measured or {}), goal, old.duration, x)
        return whole._replace(notes=new.notes)
    several = new.notes.get(SEVERAL, {}) if new else {}
    if several == old.notes.get(SEVERAL, {}):
        return old
    return old._replace(notes={**old.notes, SEVERAL: several})


def _rows_to_keep(ledger: Ledger) -> list[int]:
    if isinstance(ledger.space, Variation):
        return designs.rows_to_keep(ledger, ledger.space)
    return best_rows(ledger).tolist()


class Folders:
    def __init__(self, simulator: Simulator, run: Run, ledger: Ledger, has_a_target: bool) -> None:
        self._simulator, self._run, self._ledger = simulator, run, ledger
        layout, has_news = reread_outcomes(simulator, ledger, run.reads_differently, has_a_target)
        if has_news:
            run.restart_method()  # its state may owe something to the old values
            run.save()
        self.admit = layout.admit  # it holds an outcome to the shapes and units of the run
        self._stop_if_unsettled(range(len(ledger)))
        self._kept = self._own(_rows_to_keep(ledger))
        if run.unclaimed:
            simulator.inputs.take_snapshot()

    def tidy(self, rows: list[int]) -> None:
        """Call this with the rows that have just finished."""
        self._stop_if_unsettled(rows)
        ledger = self._ledger
        best, candidates = _rows_to_keep(ledger), self._kept | self._own(rows)
        self._kept = {row: folder for row, folder in candidates.items() if row in best}
        if ledger.goal.noisy:  # the answer is the point of the last draws, not the luckiest
            self._kept |= self._own(rows[-1:])
        for row in candidates.keys() - self._kept.keys():
            self._simulator.remove(candidates[row])

    def restore_the_answers(self) -> None:
        """Other limits can make an answer of a design whose folder is gone."""
        ledger, space = self._ledger, self._ledger.space
        if isinstance(space, Variation):
            rows = answer_of(ledger, space, self._run.settings.device).rows.tolist()
            for row in self._kept.keys() - set(rows):
                self._simulator.remove(self._kept.pop(row))
            answers = ledger.x(rows)
        else:
            answers = space.canonical(incumbent(ledger)["x"]).reshape(-1, len(space.names))
        candidates = ledger.candidates()
        points = ledger.x(candidates)
        for x in answers:
            rows = candidates[(points == x).all(1)].tolist()
            if rows and not any(map(os.path.isdir, self._own(rows).values())):
                folder = new_folder(self._simulator.runs, rows[0])
                self._simulator.export(space.params(x), folder)
                Path(folder, "INPUTS-ONLY.txt").write_text(_INPUTS_ONLY)
                seal(folder, "no run")
                outcome = ledger.entries[rows[0]].outcome
                assert outcome is not None
                ledger.replace(rows[0], outcome.noting(FOLDER, str(folder)), keep=False)
        self._run.save()

    def close(self) -> None:
        self._simulator.inputs.drop_snapshot()

    def _stop_if_unsettled(self, rows: Iterable[int]) -> None:
        """More evaluations would be judged by a reading that may be wrong."""
        outcomes = (self._ledger.entries[row].outcome for row in rows)
        for outcome in (o for o in outcomes if o and not o.standing and UNSETTLED in o.notes):
            text = unsettled_message(outcome.notes[UNSETTLED])
            if not self._run.stop:
                self._run.stop = Stop(False, "The run stopped, until that is settled.")
                _notices.warn(f"The run stopped. {text}")

    def _own(self, rows: list[int]) -> dict[int, str]:
        """The folder of each row that succeeded."""
        outcomes = {row: self._ledger.entries[row].outcome for row in rows}
        return {
            row: outcome.notes[FOLDER]
            for row, outcome in outcomes.items()
            if outcome and not outcome.error and FOLDER in outcome.notes
        }
