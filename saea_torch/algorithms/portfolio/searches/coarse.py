"""A search of the coarse model, whose best designs go to the fine one.

A few fine designs are paired with a coarse evaluation, which shows how the models relate. If the
coarse values help to predict the fine ones, another method minimises the coarse model, and the fine
searches start from its best design. Short phases follow, on the coarse model as the pairs correct
it. Each that brings no gain delays the next.
"""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.models.coarse_to_fine import (
    LEAST_PAIRS,
    CoarseToFine,
    has_all_outputs,
)
from saea_torch.algorithms.portfolio.search import NOW, Context, Search, Start
from saea_torch.algorithms.protocol import states
from saea_torch.algorithms.protocol.algorithm import Algorithm, ForCoarse, Step
from saea_torch.algorithms.protocol.archive import Archive

_PAIRED = ForCoarse("twin")
_FIRST_PHASE, _LATER_PHASE = 0.25, 0.01  # shares of the budget
_SETTLED = 1e-4  # the share of the first phase's gain that is next to nothing
_LONG_SEARCH = 1500  # planned coarse evaluations, from which it takes the quick method
_BATCH = 36  # of the quick method, so that one fit serves many points
_WAIT = 0.1  # fine evaluations between phases, for each variable
_USELESS_PAIRS = 0.04  # of the budget, at most, goes to pairs while the model seems useless
_NEARBY = 0.015  # per variable: how far the fine minimum may be from the coarse one


class Phases(NamedTuple):
    inner: dict[str, Any]  # the state of the method that searches the coarse model, as flat data
    pairs: np.ndarray = np.zeros((0, 2), int)  # a fine row, and its coarse one or -1
    searched: float = 0  # coarse evaluations, beside the pairs, before this phase
    has_led: bool = False  # whether its design has once become the start of the other searches

    @property
    def pair_count(self) -> int:
        return int((self.pairs[:, 1] >= 0).sum())

    def unsent_rows(self, coarse: Archive) -> np.ndarray:
        """The coarse results whose designs the fine model has not evaluated."""
        return np.setdiff1d(np.flatnonzero(coarse.usable), self.pairs[:, 1])

    def unpaired_rows(self, fine: Archive) -> np.ndarray:
        """The fine results that it has not yet seen, best first."""
        rows = np.setdiff1d(np.flatnonzero(fine.usable & has_all_outputs(fine)), self.pairs[:, 0])
        return rows[fine.ranks[rows, 0].argsort()]


@dataclass(frozen=True)
class Coarse(Search[Phases]):
    """Throughout, `sent` has the rows of the designs that it has sent to the fine model."""

    name = "coarse model"
    takes_a_coarse_model = True

    method: Algorithm[Any]
    quick_method: Algorithm[Any]  # for a long first phase
    local_method: Algorithm[Any]  # for the later phases, each of which it begins afresh

    def prior(self, context: Context) -> float:
        fine, coarse, state = context.archive, context.archive.coarse, context.state_of(self)
        if coarse is None:
            return 0
        if len(state.unpaired_rows(fine)):
            return NOW
        sent = context.rows_of(self)
        if not _relation(state, fine, coarse).is_useful or _is_waiting(sent, fine):
            return 0
        has_a_design = has_all_outputs(coarse)[state.unsent_rows(coarse)].any()
        return NOW if has_a_design or _is_in_a_phase(state, sent, fine, coarse) else 0

    def start(self, at: Start, context: Context) -> Phases:
        return Phases({})

    def step(self, state: Phases, context: Context, rng: Random) -> Step[Phases]:
        fine, coarse, sent = context.archive, context.archive.coarse, context.rows_of(self)
        assert coarse is not None
        relation = _relation(state, fine, coarse)
        if len(unpaired := state.unpaired_rows(fine)):
            return (yield from _pair(state, unpaired, relation, fine))
        if _is_in_a_phase(state, sent, fine, coarse):
            # Each new pair changes the correction, and a search whose function changes is slow.
            correction = relation if len(sent) or not relation.is_alike else None
            return (yield from self._search(state, correction, len(sent) > 0, fine, coarse, rng))
        corrected = relation.correct()
        rows = state.unsent_rows(corrected)
        best = int(rows[corrected.ranks[rows, 0].argmin()])
        row = int((yield self.name, corrected.x[best : best + 1])[0])
        return Phases(
            inner={},
            pairs=np.vstack([state.pairs, [row, best]]),
            searched=float(corrected.spent - state.pair_count + len(sent)),
            has_led=state.has_led or context.task.best in [row, *sent],
        )

    def new_start(self, before: Phases, after: Phases, context: Context) -> Start | None:
        if after.has_led and not before.has_led:
            return Start(context.task.best, _NEARBY, is_warm=True)
        return None

    def _search(
        self,
        state: Phases,
        correction: CoarseToFine | None,
        is_late: bool,
        fine: Archive,
        coarse: Archive,
        rng: Random,
    ) -> Step[Phases]:
        """One step of the method, on its own view of the coarse archive."""
        planned = int(_FIRST_PHASE * fine.budget / fine.coarse_cost)
        method, batch = self.method, 0
        if is_late:
            method = self.local_method
        elif planned >= _LONG_SEARCH:
            method, batch = self.quick_method, _BATCH
        view = copy.copy(coarse)

        def refresh() -> None:
            if correction is None:
                view.follow(coarse, None)
            else:
                correction.correct(view)
            view.budget = len(coarse) if is_late else min(planned + LEAST_PAIRS, 2 * _LONG_SEARCH)
            view.wanted = max(fine.wanted, batch)

        refresh()
        inner = method.restored(state.inner, view) if state.inner else method.start(view, rng)
        steps, answer = method.step(inner, view, rng), None
        while True:
            try:
                asked = steps.send(answer)
            except StopIteration as end:
                return state._replace(inner=states.flattened(end.value))
            if isinstance(asked, list):  # jobs, for the engine
                answer = yield asked
            else:
                answer = yield ForCoarse(asked[0]), asked[1]
                refresh()


def _relation(state: Phases, fine: Archive, coarse: Archive) -> CoarseToFine:
    pairs = state.pairs[state.pairs[:, 1] >= 0]
    pairs = pairs[has_all_outputs(fine)[pairs[:, 0]] & has_all_outputs(coarse)[pairs[:, 1]]]
    cached = fine.cache.get(Coarse.name)
    if cached is None or not np.array_equal(cached.pairs, pairs):
        cached = fine.cache[Coarse.name] = CoarseToFine(pairs, fine, coarse)
    return cached


def _pair(state: Phases, rows: np.ndarray, relation: CoarseToFine, fine: Archive) -> Step[Phases]:
    """The first of these fine designs go to the coarse model, if that is worth its cost."""
    is_cheap = fine.coarse_cost * state.pair_count < _USELESS_PAIRS * fine.spent
    is_worth_it = relation.is_useful or len(relation.pairs) < LEAST_PAIRS or is_cheap
    partners = np.full(len(rows), -1)
    if is_worth_it and fine.affords_a_coarse_point:
        points = fine.x[fine.indices(rows[: 2 * LEAST_PAIRS])]
        partners[: len(points)] = (yield _PAIRED, points).cpu().numpy()
    return state._replace(pairs=np.vstack([state.pairs, np.column_stack([rows, partners])]))


def _is_in_a_phase(state: Phases, sent: np.ndarray, fine: Archive, coarse: Archive) -> bool:
    if len(sent):
        planned = min(_LATER_PHASE * fine.budget / fine.coarse_cost, _BATCH + fine.dim)
    elif _has_settled(coarse):
        planned = 0
    else:
        planned = min(_FIRST_PHASE * fine.budget / fine.coarse_cost, 2 * _LONG_SEARCH)
    searched = coarse.spent - state.pair_count + len(sent)
    return searched < state.searched + planned and fine.affords_a_coarse_point


def _has_settled(coarse: Archive) -> bool:
    """Whether the latest evaluations have gained next to nothing."""
    best = np.minimum.accumulate(coarse.ranks[:, 0])
    earlier = best[: -3 * coarse.dim - _BATCH // 2][LEAST_PAIRS:]
    if not len(earlier) or not coarse.feasible.any():
        return False
    return 0 <= earlier[-1] - best[-1] < _SETTLED * (earlier[0] - best[-1])


def _is_waiting(sent: np.ndarray, fine: Archive) -> bool:
    """The wait grows with each design since its last new best. One over a limit counts half."""
    if not len(sent):
        return False
    ranks, setbacks = fine.ranks[:, 0], 0.0
    for row in sent[::-1]:
        if row in fine.pending:
            continue
        best = ranks[:row].argmin()
        if ranks[row] < ranks[best]:
            break
        setbacks += 1 / 2 if fine.raw[row, 0] < fine.raw[best, 0] else 1
    wait = _WAIT * fine.dim * 2 ** (min(setbacks, _BATCH) / 2)
    return sent[-1] in fine.pending or len(fine) - sent[-1] <= int(wait)
