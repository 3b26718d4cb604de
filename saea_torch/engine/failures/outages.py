"""Telling a simulator that is down from a region where it fails.

A region is a fault of the points. So after a long row of failures, points are tried right beside
some that succeeded. If those fail too, the fault is the simulator's.
"""

import numpy as np

from saea_torch import _notices
from saea_torch.engine.failures import streaks
from saea_torch.engine.run import Run
from saea_torch.formulation.outputs.outcome import UNSETTLED, Outcome, Standing, Status
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Stop
from saea_torch.results.summary import outage_message
from saea_torch.storage.records import PROBE, Entry

_LEAST_STREAK, _PROBES = 10, 3
_BESIDE = 1e-3  # of the way from one good point to another
_BLIND_STREAK, _BLIND_SHARE = 40, 1 / 3  # without any success: at least, and of the budget


class Outages:
    def __init__(self, run: Run) -> None:
        self._run, self._has_warned = run, False
        self._first_row: int | None = None  # of the outage, once there is one

    def update(self, rows: list[int]) -> None:
        """Call this with the rows that have just finished."""
        ledger = self._run.ledger
        failures = [outcome for row in rows if (outcome := _outcome(ledger, row)).error]
        if not failures:
            return
        streak = self._outage(streaks.failures_at_the_end(ledger.entries))
        if not streak and self._run.is_spent and len(ledger.candidates()):
            streak = streaks.unproven_outage(ledger.entries)
        if streak:
            is_news, self._first_row = self._first_row is None, streak[0]
            ledger.set_standing(streak, Standing.OUTAGE)
            self._run.stop = Stop(False, outage_message(len(streak), failures[-1].error))
            self._run.save()
            if is_news:
                _notices.warn(self._run.stop.message)
        elif not self._has_warned and (causes := [f.error for f in failures if _is_odd(f)]):
            self._has_warned = True
            _notices.warn(
                f"An evaluation failed: {causes[0].rstrip('.')}. The run goes on, and "
                "history.error keeps the cause of each failure."
            )

    def _outage(self, streak: list[int]) -> list[int]:
        """The rows to blame on the simulator, if any."""
        ledger, budget = self._run.ledger, self._run.settings.budget
        if self._first_row is not None:  # the points that were still out
            late = range(self._first_row, len(ledger))
            return [row for row in late if _outcome(ledger, row).error]
        if len(streak) < ledger.spent:
            return streak if self._probes_fail(streak) else []
        outcomes = [_outcome(ledger, row) for row in streak]
        first_tries = sum(not ledger.entries[row].earlier for row in streak)
        if all(outcome.status is Status.SET_UP_ERROR for outcome in outcomes):
            return streak if len(streak) >= min(_LEAST_STREAK, budget) else []
        if _lack_the_same_residuals(outcomes):  # a second try says that the user expects it
            return streak if first_tries == len(streak) >= _LEAST_STREAK else []
        if len(ledger.candidates()):  # given points have succeeded
            return streak if self._probes_fail(streak) else []
        patience = max(_BLIND_STREAK, _BLIND_SHARE * budget)
        is_long = first_tries >= patience or len(streak) >= budget
        return streak if is_long and all(outcome.broke_down for outcome in outcomes) else []

    def _probes_fail(self, streak: list[int]) -> bool:
        """Adds the next probe while that is still open."""
        run, ledger = self._run, self._run.ledger
        if len(streak) < _LEAST_STREAK:
            return False
        probes = [row for row, entry in enumerate(ledger.entries) if entry.source == PROBE]
        failed = sum(row in streak for row in probes)
        if failed >= _PROBES:
            return True
        good = ledger.candidates()
        before = max(ledger.spent - len(streak), len(good))
        false_alarms = sum(not _outcome(ledger, row).error for row in probes)
        needed = max(
            _LEAST_STREAK * 2**false_alarms,
            streaks.length_beyond_chance(before - len(good), before),
        )
        is_waiting = any(row in ledger.unfinished for row in probes)
        if len(good) and len(streak) >= needed and not is_waiting and run.unclaimed:
            ledger.add(Entry(self._beside_a_success(good), PROBE))
        return False

    def _beside_a_success(self, good: np.ndarray) -> np.ndarray:
        """On a lattice it is that very point. Early ones lie furthest from any edge of failure."""
        ledger = self._run.ledger
        first, other = np.random.default_rng(len(ledger)).choice(good[: len(good) // 2 + 2], 2)
        towards = ledger.unit[other] if other != first else 0.5
        unit = ledger.unit[first] + _BESIDE * (towards - ledger.unit[first])
        return self._run.allowed_near(unit)


def _outcome(ledger: Ledger, row: int) -> Outcome:
    return ledger.entries[row].outcome or Outcome(np.zeros(0))


def _is_odd(failure: Outcome) -> bool:
    """As opposed to a NaN that the function returned on purpose, or a doubt that stops the run."""
    is_odd = failure.broke_down or failure.has_wrong_shape
    return is_odd and UNSETTLED not in failure.notes


def _lack_the_same_residuals(outcomes: list[Outcome]) -> bool:
    if any(outcome.residuals is None for outcome in outcomes):
        return False
    missing = np.isnan([outcome.residuals for outcome in outcomes])  # type: ignore[arg-type]
    return bool((missing == missing[0]).all() and missing.any() and not missing.all())
