"""A search of the coarse model, whose best designs go to the fine one.

Fine designs are paired with a coarse evaluation, which shows how the models relate. While the
coarse values help to predict the fine ones, another method searches them in phases. After each, its
best design, as corrected, goes to the fine model. Each that brings no gain delays the next phase.
"""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.models.relation import LEAST_PAIRS, Relation, is_whole
from saea_torch.algorithms.portfolio.search import NOW, Context, Start
from saea_torch.protocol import states
from saea_torch.protocol.algorithm import Algorithm, ForCoarse, Step
from saea_torch.protocol.archive import Archive

PAIRED = ForCoarse("twin")


class Phases(NamedTuple):
    inner: dict[str, Any]  # the state of the method that searches the coarse model, as flat data
    pairs: np.ndarray = np.zeros((0, 2), int)  # a fine row, and its coarse one or -1
    has_led: bool = False  # whether its design has once become the start of the other searches


@dataclass(frozen=True)
class Coarse:
    name = "coarse model"
    takes_a_coarse_model = True

    method: Algorithm[Any]
    quick_method: Algorithm[Any]  # for a long search, in batches so that one fit serves many points
    phase: float = 0.03  # the share of the budget in each of the first phases
    late_phase: float = 0.01  # and in each later one
    long_phases: int = 10  # in which the coarse search settles
    long_search: int = 1500  # planned coarse evaluations, from which it thinks quickly
    batch: int = 36
    wait: float = 0.15  # fine evaluations between phases, as a share of a phase's cost
    doubting: float = 0.04  # of the budget, at most, goes to pairs while the model seems useless
    nearby: float = 0.03  # per variable: how far the fine minimum may be from the coarse one

    def prior(self, context: Context) -> float:
        archive, state = context.archive, context.state_of(self)
        if archive.coarse is None:
            return 0
        if len(self._unpaired(state, archive)):
            return NOW
        if not self._relation(state, archive).is_useful:
            return 0
        sent = context.rows_of(self)
        delay = 2 ** (min(self._setbacks(sent, archive), self.batch) / 2)
        wait = self.wait * self._phase(len(sent)) * archive.budget * delay
        is_waiting = len(sent) and (
            len(archive) - sent[-1] <= int(wait) or sent[-1] in archive.pending
        )
        return 0 if is_waiting or not self._has_news(state, sent, archive) else NOW

    def start(self, at: Start, context: Context) -> Phases:
        return Phases({})

    def step(self, state: Phases, context: Context, rng: Random) -> Step[Phases]:
        archive, sent = context.archive, context.rows_of(self)
        relation = self._relation(state, archive)
        if len(unpaired := self._unpaired(state, archive)):
            return (yield from self._pair(state, unpaired, relation, archive))
        if self._is_in_a_phase(state, sent, archive):
            # Each new pair changes the correction, and a search whose function changes is slow.
            is_early = len(sent) < self.long_phases and context.task.progress < 1 / 2
            return (
                yield from self._search(
                    state, None if is_early and relation.is_alike else relation, archive, rng
                )
            )
        corrected = _seen_through(relation, archive.coarse, copy.copy(archive.coarse))  # type: ignore[arg-type]
        rows = np.setdiff1d(np.flatnonzero(corrected.usable), state.pairs[:, 1])
        best = int(rows[corrected.ranks[rows, 0].argmin()])
        row = int((yield self.name, corrected.x[best : best + 1])[0])
        has_led = state.has_led or (
            2 * len(sent) + 2 >= self.long_phases and context.task.best in [row, *sent]
        )
        return Phases(state.inner, np.vstack([state.pairs, [row, best]]), bool(has_led))

    def new_start(self, before: Phases, after: Phases, context: Context) -> Start | None:
        is_new = after.has_led > before.has_led
        return Start(context.task.best, self.nearby, is_sure=True) if is_new else None

    def _phase(self, number: int) -> float:
        return self.phase if number < self.long_phases else self.late_phase

    def _is_in_a_phase(self, state: Phases, sent: np.ndarray, archive: Archive) -> bool:
        assert archive.coarse is not None
        planned = sum(map(self._phase, range(len(sent) + 1))) * archive.budget / archive.coarse_cost
        searched = archive.coarse.spent - (state.pairs[:, 1] >= 0).sum() + len(sent)
        return (
            searched < min(planned, 2 * self.long_search + len(sent) * self.batch)
            and archive.affords_a_coarse_point
        )

    def _has_news(self, state: Phases, sent: np.ndarray, archive: Archive) -> bool:
        assert archive.coarse is not None
        unsent = np.setdiff1d(np.flatnonzero(archive.coarse.usable), state.pairs[:, 1])
        return self._is_in_a_phase(state, sent, archive) or bool(
            is_whole(archive.coarse)[unsent].any()
        )

    def _unpaired(self, state: Phases, archive: Archive) -> np.ndarray:
        """The best first."""
        rows = np.setdiff1d(np.flatnonzero(archive.usable & is_whole(archive)), state.pairs[:, 0])
        return rows[archive.ranks[rows, 0].argsort()]

    def _pair(
        self, state: Phases, rows: np.ndarray, relation: Relation, archive: Archive
    ) -> Step[Phases]:
        is_cheap = (
            archive.coarse_cost * (state.pairs[:, 1] >= 0).sum() < self.doubting * archive.spent
        )
        is_wanted = relation.is_useful or len(relation.pairs) < LEAST_PAIRS or is_cheap
        count = 2 * LEAST_PAIRS * (is_wanted and archive.affords_a_coarse_point)
        partners = np.full(len(rows), -1)
        if count:
            partners[:count] = (
                (yield PAIRED, archive.x[archive.indices(rows[:count])]).cpu().numpy()
            )
        return state._replace(pairs=np.vstack([state.pairs, np.column_stack([rows, partners])]))

    def _relation(self, state: Phases, archive: Archive) -> Relation:
        assert archive.coarse is not None
        pairs = state.pairs[state.pairs[:, 1] >= 0]
        pairs = pairs[is_whole(archive)[pairs[:, 0]] & is_whole(archive.coarse)[pairs[:, 1]]]
        if not np.array_equal(getattr(archive.cache.get(self.name), "pairs", None), pairs):  # type: ignore[arg-type]
            archive.cache[self.name] = Relation(pairs, archive, archive.coarse)
        return archive.cache[self.name]

    def _setbacks(self, sent: np.ndarray, archive: Archive) -> float:
        """Its designs since the last that was the best so far. One over a limit counts half."""
        ranks, count = archive.ranks[:, 0], 0.0
        for row in sent[::-1]:
            if row in archive.pending:
                continue
            if ranks[row] < ranks[(best := ranks[:row].argmin())]:
                break
            count += 1 / 2 if archive.raw[row, 0] < archive.raw[best, 0] else 1
        return count

    def _search(
        self, state: Phases, relation: Relation | None, archive: Archive, rng: Random
    ) -> Step[Phases]:
        """One step of the method, on an archive of its own."""
        planned = int(self.long_phases * self.phase * archive.budget / archive.coarse_cost)
        method = self.quick_method if planned >= self.long_search else self.method
        coarse, rows = archive.coarse, None
        assert coarse is not None
        seen = copy.copy(coarse)

        def look() -> None:
            _seen_through(relation, coarse, seen)
            seen.budget = min(max(planned, self.long_phases), 2 * self.long_search)
            seen.wanted = max(archive.wanted, self.batch * (planned >= self.long_search))

        look()
        own = method.restored(state.inner, seen) if state.inner else method.start(seen, rng)
        steps = method.step(own, seen, rng)
        while True:
            try:
                label, points = steps.send(rows)  # type: ignore[arg-type]
            except StopIteration as end:
                return state._replace(inner=states.flattened(end.value))
            rows = yield ForCoarse(label), points
            look()


def _seen_through(relation: Relation | None, coarse: Archive, seen: Archive) -> Archive:
    seen.follow(coarse, None if relation is None else relation.outputs())
    if relation is not None and coarse.residuals:
        seen.residuals = relation.residuals
    return seen
