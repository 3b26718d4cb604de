"""The points that a run evaluates again, whatever its method says, and what they show.

They check a given answer or an edited function (`checks`), look for noise that no one declared
(`noise`), and confirm a noisy answer (`confirmation`).
"""

from enum import Enum, auto

from saea_torch import _notices
from saea_torch.engine.repeats import checks, noise
from saea_torch.formulation.cheap_constraints import repair
from saea_torch.formulation.problem import Formulation
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import CHECK, GIVEN, NOISE_CHECK, PROBE, RECHECK, Entry, Settings

URGENT = CHECK, RECHECK, PROBE, NOISE_CHECK  # the sources that go before a method's points


class Finding(Enum):
    THE_SAME = auto()
    ANOTHER_FUNCTION = auto()  # so the earlier results are set aside
    NOISE = auto()


class Repeats:
    def __init__(self, ledger: Ledger, formulation: Formulation, checks_given: bool) -> None:
        self._ledger = ledger
        self._formulation = formulation
        self._checks_given = checks_given and any(entry.source == GIVEN for entry in ledger.entries)
        self._has_looked_at_given = False
        self.searched_for_noise = 0  # among so many results

    @property
    def has_an_unchecked_answer(self) -> bool:
        return self._checks_given and checks.unchecked_answer(self._ledger) is not None

    def ask_for_a_check(self) -> bool:
        """Have a given point evaluated next, if it is the answer so far.

        Says whether any check is still open.
        """
        ledger = self._ledger
        if self._checks_given and (row := checks.unchecked_answer(ledger)) is not None:
            x = ledger.entries[row].x
            x = repair.round_inside(x, self._formulation, x[None])
            ledger.add(Entry(x, CHECK))
        return any(ledger.entries[row].source in (CHECK, RECHECK) for row in ledger.unfinished)

    def add_those_due(self, left: int, settings: Settings) -> None:
        """With `left` evaluations to go."""
        ledger, goal, budget = self._ledger, settings.goal, settings.budget
        is_first_look = self._checks_given and not self._has_looked_at_given
        if left == 1 or (is_first_look and checks.is_due(ledger, budget)):
            self._has_looked_at_given = True
            self.ask_for_a_check()
        if goal.noisy or not goal.may_be_noisy or settings.coarse_cost:
            return
        if (count := noise.results_to_search(ledger, budget)) > self.searched_for_noise:
            self.searched_for_noise = count
            # The papers' methods spread their points too widely for a fit to explain them.
            row = noise.row_to_repeat(ledger, count, budget, by_a_fit=settings.method == "triad")
            if row is not None:
                ledger.add(Entry(ledger.entries[row].x, NOISE_CHECK))

    def compare(self, row: int) -> Finding | None:
        """What a finished row shows, if it is a repeat. The ledger is changed to suit."""
        ledger, entry = self._ledger, self._ledger.entries[row]
        if entry.source in (CHECK, RECHECK) and entry.outcome and not entry.outcome.standing:
            return (
                Finding.ANOTHER_FUNCTION if checks.shows_a_change(ledger, row) else Finding.THE_SAME
            )
        if entry.source == NOISE_CHECK and noise.is_shown_by(ledger, row):
            _notices.warn(
                "A point that was evaluated twice gave different values, so the run goes on as "
                "with noisy=True. Its result is an estimate."
            )
            ledger.admit_noise()
            return Finding.NOISE
        return None
