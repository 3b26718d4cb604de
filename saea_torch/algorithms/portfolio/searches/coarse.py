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
from saea_torch.algorithms.portfolio.models.relation import LEAST_PAIRS, Relation, is_whole
from saea_torch.algorithms.portfolio.search import NOW, Context, Search, Start
from saea_torch.algorithms.protocol import states
from saea_torch.algorithms.protocol.algorithm import Algorithm, ForCoarse, Step
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.formulation.formulas.composite import RESIDUALS, Block

PAIRED = ForCoarse("twin")


class Phases(NamedTuple):
    inner: dict[str, Any]  # the state of the method that searches the coarse model, as flat data
    pairs: np.ndarray = np.zeros((0, 2), int)  # a fine row, and its coarse one or -1
    searched: float = 0  # coarse evaluations, beside the pairs, before this phase
    has_led: bool = False  # whether its design has once become the start of the other searches


@dataclass(frozen=True)
class Coarse(Search[Phases]):
    name = "coarse model"
    takes_a_coarse_model = True

    method: Algorithm[Any]
    quick_method: Algorithm[Any]  # for a long search, in batches so that one fit serves many points
    local_method: Algorithm[Any]  # for the later phases, each of which it begins afresh
    opening: float = 0.25  # the share of the budget in the first phase
    phase: float = 0.01  # and in each later one
    settled: float = 1e-4  # the share of the first phase's gain that is next to nothing
    long_search: int = 1500  # planned coarse evaluations, from which it thinks quickly
    batch: int = 36
    wait: float = 0.1  # fine evaluations between phases, for each variable
    doubting: float = 0.04  # of the budget, at most, goes to pairs while the model seems useless
    nearby: float = 0.015  # per variable: how far the fine minimum may be from the coarse one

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
        wait = self.wait * archive.dim * delay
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
            seen = None if not len(sent) and relation.is_alike else relation
            return (yield from self._search(state, seen, len(sent) > 0, archive, rng))
        corrected = _seen_through(relation, archive.coarse, copy.copy(archive.coarse))  # type: ignore[arg-type]
        rows = np.setdiff1d(np.flatnonzero(corrected.usable), state.pairs[:, 1])
        best = int(rows[corrected.ranks[rows, 0].argmin()])
        row = int((yield self.name, corrected.x[best : best + 1])[0])
        has_led = state.has_led or context.task.best in [row, *sent]
        searched = corrected.spent - (state.pairs[:, 1] >= 0).sum() + len(sent)
        return Phases({}, np.vstack([state.pairs, [row, best]]), float(searched), bool(has_led))

    def new_start(self, before: Phases, after: Phases, context: Context) -> Start | None:
        is_new = after.has_led > before.has_led
        return Start(context.task.best, self.nearby) if is_new else None

    def _is_in_a_phase(self, state: Phases, sent: np.ndarray, archive: Archive) -> bool:
        """The first one ends early once its latest evaluations have gained next to nothing."""
        assert archive.coarse is not None
        searched = archive.coarse.spent - (state.pairs[:, 1] >= 0).sum() + len(sent)
        share = self.phase if len(sent) else self.opening
        most = self.batch + archive.dim if len(sent) else 2 * self.long_search
        planned = min(share * archive.budget / archive.coarse_cost, most)
        best = np.minimum.accumulate(archive.coarse.ranks[:, 0])
        lately = best[: -3 * archive.dim - self.batch // 2][LEAST_PAIRS:]
        if len(lately) and not len(sent) and archive.coarse.feasible.any():
            planned *= not 0 <= lately[-1] - best[-1] < self.settled * (lately[0] - best[-1])
        return searched < state.searched + planned and archive.affords_a_coarse_point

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
        self, state: Phases, relation: Relation | None, is_late: bool, archive: Archive, rng: Random
    ) -> Step[Phases]:
        """One step of the method, on an archive of its own."""
        planned = int(self.opening * archive.budget / archive.coarse_cost)
        is_long = planned >= self.long_search and not is_late
        method = self.local_method if is_late else self.quick_method if is_long else self.method
        coarse, answer = archive.coarse, None
        assert coarse is not None
        seen = copy.copy(coarse)

        def look() -> None:
            _seen_through(relation, coarse, seen)
            seen.budget = (
                len(coarse) if is_late else min(planned + LEAST_PAIRS, 2 * self.long_search)
            )
            seen.wanted = max(archive.wanted, self.batch * is_long)

        look()
        own = method.restored(state.inner, seen) if state.inner else method.start(seen, rng)
        steps = method.step(own, seen, rng)
        while True:
            try:
                asked = steps.send(answer)
            except StopIteration as end:
                return state._replace(inner=states.flattened(end.value))
            if isinstance(asked, list):  # jobs
                answer = yield asked
            else:
                answer = yield ForCoarse(asked[0]), asked[1]
                look()


def _seen_through(relation: Relation | None, coarse: Archive, seen: Archive) -> Archive:
    seen.follow(coarse, None if relation is None else relation.outputs())
    if relation is not None and coarse.residuals and coarse.composite:  # a fit keeps its residuals
        count = coarse.composite.goal.n_residuals
        blocks = {f"#{1 + k}": Block(count + k, ()) for k in range(coarse.constraints)}
        seen.composite = coarse.composite._replace(blocks={RESIDUALS: Block(0, (count,))} | blocks)
        seen.modelled_outputs = relation.numbers
    return seen
