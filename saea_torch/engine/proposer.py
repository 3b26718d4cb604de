"""Running an algorithm: its generations in, new and distinct rows of the ledger out."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import saea_kernels
from saea_kernels import usage
from saea_torch._device import plain_torch
from saea_torch._random import Random
from saea_torch.algorithms.protocol import jobs, states
from saea_torch.algorithms.protocol.algorithm import REPEAT, Algorithm, Exact, ForCoarse, Step
from saea_torch.engine import novelty
from saea_torch.engine.feed import Feed
from saea_torch.formulation import repair
from saea_torch.formulation.problem import Statement
from saea_torch.operators.design import latin_hypercube, perturbation
from saea_torch.results.ledger import Ledger
from saea_torch.storage.codec import on_the_host
from saea_torch.storage.records import GIVEN, SAMPLE, Moment, Settings, Snapshot

_ATTEMPTS = 200  # at finding a new point, before the space counts as exhausted
_SMALL_SPACE = 20_000  # points, which can be listed


class Proposer:
    """Each generation has its own seed, so one that was cut off can be played again.

    While it is, the method is shown what it saw then, and so proposes the rows that it did then.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        ledgers: list[Ledger],
        statement: Statement,
        settings: Settings,
        snapshot: Snapshot,
        uses_coarse: bool = False,
        round_to_template: repair.RoundToTemplate | None = None,
        is_saved: bool = False,
    ) -> None:
        """The ledgers are the fine model's, and the coarse one's if there is one."""
        self.snapshot, self._algorithm, self._seed = snapshot, algorithm, settings.seed
        self._ledger, self._statement, self._region = ledgers[0], statement, statement.region
        self._round_to_template = round_to_template
        self._device = torch.device(settings.device)
        device = torch.device("cpu") if algorithm.computes_by_jobs else self._device
        self._feeds = [Feed(ledger, statement, settings.budget, device) for ledger in ledgers]
        self._fine, self._archive = self._feeds[0], self._feeds[0].archive
        if len(ledgers) > 1:
            self._archive.pair_with(self._feeds[1].archive, settings.coarse_cost, uses_coarse)
        self._anchors = np.empty((0, len(statement.space.names)))
        if self._region is not None and not self._ledger.allowed.any():
            self._anchors = repair.first_point(self._region)[None]
        self._steps: Step[None] | None = None
        self._state: Any = None
        self._answer: tuple[Feed, list[int]] = self._fine, []
        self._unseen: set[int] = set()
        self._replay: list[Moment] = []
        self._wanted = 1
        self._awaits_jobs = False
        self._is_saved = is_saved
        self._backends = {settings.kernel}
        self._untried = False  # whether the state is restored, and has not yet made a step

    @property
    def kernel(self) -> str:
        """The compiled kernels that the run has used on its device, or else "torch"."""
        return saea_kernels.backend_used(self._device, self._backends)

    def propose(self, wanted: int) -> bool:
        """Add the next rows to a ledger. Says whether there were any left in the space."""
        before, asked = self._size(), self.advance(wanted)
        while asked:
            asked = self.advance(wanted, jobs.results(asked, self._device))
        return self._size() > before

    def advance(self, wanted: int, done: jobs.Done | None = None) -> list[jobs.Job]:
        """Run the method until it adds rows or ends, or else until it needs the jobs that this
        gives. The next call must then bring their results."""
        if self._awaits_jobs and done is None:  # they were interrupted
            self._steps = None
        self._backends |= done.kernels if done else set()
        self._wanted, self._awaits_jobs, before = wanted, False, self._size()
        try:
            with usage.recorded(self._backends):
                while self._size() == before:
                    asked, done = self._next_request(done), None
                    if isinstance(asked, list):
                        self._awaits_jobs = True
                        return asked
                    self._answer = self._enter(*asked)
        except StopIteration:
            self._steps = None
        except BaseException:
            self._steps = None  # the generator is dead; the next call starts from the snapshot
            raise
        return []

    def _size(self) -> int:
        return sum(len(feed.ledger) for feed in self._feeds)

    def _seen(self) -> int:
        return sum(feed.visible for feed in self._feeds)

    def favourite(self) -> np.ndarray | None:
        """The point that the method believes best in a noisy run, if it has an opinion."""
        self._steps, self._replay = None, []
        self._look()
        try:
            state = self._restored()
        except states.Mismatch:
            return None
        with plain_torch(self._archive.device):
            unit = None if state is None else self._algorithm.favourite(state, self._archive)
        return None if unit is None else self.allowed_near(unit[None].cpu().numpy())[0]

    def allowed_near(self, unit: np.ndarray) -> np.ndarray:
        """The points (n, D) that stand for these points of the cube."""
        region, points = self._region, self._ledger.space.from_unit(unit)
        if region is not None and not all(map(region.holds, points)):
            known = self._known_points()
            points = np.array([repair.repaired(region, x, known) for x in points])
        if self._round_to_template is None:
            return points
        known = self._known_points() if region else points
        return np.array(
            [repair.as_written(x, self._statement, self._round_to_template, known) for x in points]
        )

    def _known_points(self) -> np.ndarray:
        """Some (n, D) that meet the cheap constraints."""
        rows = np.flatnonzero(self._ledger.allowed[: self._fine.visible or None])
        return self._ledger.x(rows) if len(rows) else self._anchors

    def _next_request(self, done: jobs.Done | None) -> tuple[str, np.ndarray] | list[jobs.Job]:
        answer: Any
        asked: Any
        try:
            if self._steps is None:
                self._steps, answer = self._begin(), None
            elif done is not None:
                answer = done.results
            else:
                self._look()
                feed, rows = self._answer
                self._unseen.update(set(rows) & set(feed.pending) if feed is self._fine else ())
                answer = self._rows(rows)
            edits = self._archive.x._version
            with plain_torch(self._archive.device):
                asked = self._steps.send(answer)
            if self._archive.x._version != edits:  # a method has moved a point in place
                self._archive.forget(0)
        except (states.Mismatch, ValueError, TypeError, IndexError, RuntimeError) as error:
            if not self._untried:
                raise
            warnings.warn(
                f"The method's state does not fit this release ({error}), or has changed its form "
                "since the start. The run continues from all the stored evaluations.",
                stacklevel=5,
            )
            self._steps, self.snapshot = None, Snapshot(self.snapshot.generation + 1)
            return self._next_request(None)
        if isinstance(asked, list) and isinstance(asked[0], jobs.Job):
            return asked
        source, points = asked
        return source, points.cpu().numpy() if isinstance(points, Tensor) else np.array(
            points, float
        )

    def _begin(self) -> Step[None]:
        self._untried = self.snapshot.state is not None and self._state is None
        self._unseen, self._replay = set(self.snapshot.unseen), list(self.snapshot.views)
        first = self._replay[0] if self._replay else None
        for feed, rows in zip(
            self._feeds, (first.rows, first.coarse_rows) if first else (), strict=False
        ):
            feed.visible = rows
        self._fine.visible = first.rows if first else len(self._ledger)
        self.snapshot = self.snapshot._replace(views=())
        self._look()
        return self._generations(self._restored())

    def _restored(self) -> Any:
        with plain_torch(self._archive.device):
            saved = self.snapshot.state
            return None if saved is None else self._algorithm.restored(saved, self._archive)

    def _generations(self, state: Any) -> Step[None]:
        idle = 0
        while True:
            generation, before = self.snapshot.generation, self._seen()
            rng = Random([self._seed, generation], self._archive.device)
            if state is None:
                state = yield from self._open(rng)
            else:
                state = yield from self._algorithm.step(self._adopt(state), self._archive, rng)
                if self._seen() > before:
                    idle = 0
                elif (idle := idle + 1) >= self._algorithm.idle_steps and not (
                    yield from self._any_new_point(rng)
                ):
                    return
            if state is None and self._seen() == before:
                return
            self._state, self._untried = state, False
            fields = None if state is None else states.flattened(state)
            unseen = tuple(sorted(self._unseen))
            self.snapshot = Snapshot(generation + 1, unseen, fields, self.snapshot.views[-1:])
            if self._is_saved:  # or each save within the generation would fetch it again
                self.snapshot = on_the_host(self.snapshot)

    def _open(self, rng: Random) -> Step[Any]:
        """Fill the initial design, and start the algorithm once enough of it is evaluated."""
        archive = self._archive
        given = sum(entry.source == GIVEN for entry in self._ledger.entries[: self._fine.visible])
        size = self._algorithm.design_size(archive.dim, archive.budget)
        missing = min(size, archive.budget + given) - len(archive)
        is_ready = len(archive) >= size and 2 * archive.finished >= size
        if self._algorithm.starts_at_once or (is_ready and archive.usable.sum() >= 2):
            self._unseen = set(self._fine.pending)
            return self._algorithm.start(archive, rng)
        before, count = self._fine.visible, missing if missing > 0 else archive.wanted
        yield "design", latin_hypercube(count, archive.dim, rng)
        if self._fine.visible == before:
            yield from self._any_new_point(rng)
        return None

    def _adopt(self, state: Any) -> Any:
        late = sorted(self._unseen - set(self._fine.pending))
        self._unseen.difference_update(late)
        late = [row for row in late if self._archive.usable[row]]
        return self._algorithm.adopt(state, self._rows(late), self._archive) if late else state

    def _any_new_point(self, rng: Random) -> Step[bool]:
        """Spend an evaluation for an algorithm that found nothing new, so that the run ends."""
        before = self._fine.visible
        for source, point in self._candidates(rng):
            yield source, point
            if self._fine.visible > before:
                self._unseen.update(self._answer[1])
                return True
        return False

    def _candidates(self, rng: Random) -> Iterator[tuple[str, Tensor]]:
        """Near the best point, then anywhere, and in a small space whatever is left."""
        archive, ledger = self._archive, self._ledger
        best, lattice = archive.training(1).x.clamp(0, 1), archive.lattice
        for _ in range(10 if len(best) and archive.dim else 0):
            moved = perturbation(best, rng)
            yield "fallback", moved if lattice is None else lattice.jump(best, moved - best)
        everything = rng.numpy.permutation(ledger.space.every_point(_SMALL_SPACE))
        for _ in range(0 if len(everything) else _ATTEMPTS):
            yield "fallback", rng.uniform(1, archive.dim)
        for x in everything:
            row = ledger.find(x)
            if (row is None or row >= self._fine.visible) and (
                not self._region or self._region.holds(x)
            ):
                yield "fallback", rng.tensor(ledger.space.to_unit(x[None]))
        if archive.noisy and len(best):
            yield REPEAT, archive.x[archive.best(4)[rng.integers(min(4, len(archive)), 1)]]

    def _enter(self, source: str, unit: np.ndarray) -> tuple[Feed, list[int]]:
        """The row of each point. A point that is already there costs nothing."""
        if isinstance(source, Exact):
            return self._rows_for(source, self._fine, np.array(list(map(self._as_written, unit))))
        if unit.ndim != 2 or unit.shape[1] != self._archive.dim or np.isnan(unit).any():
            raise ValueError(
                f"A method must propose numbers of shape (n, {self._archive.dim}), but the "
                f"{source!r} step gave shape {unit.shape} with {np.isnan(unit).sum()} NaNs."
            )
        feed = self._feeds[isinstance(source, ForCoarse)]
        points = self.allowed_near(novelty.merged(unit, feed.ledger.unit[: feed.visible]))
        for other in (other.ledger for other in self._feeds if other is not feed):
            twins = [other.find(x) for x in points]  # both models get the very same numbers
            points = np.array(
                [x if r is None else other.entries[r].x for x, r in zip(points, twins, strict=True)]
            )
        return self._rows_for(source, feed, points)

    def _as_written(self, x: np.ndarray) -> np.ndarray:
        """As a program's files round the point (D,). An allowed one stays allowed."""
        if (rounded := self._round_to_template) is None:
            return x
        if not self._statement.allows(x):
            return rounded(x)
        known = self._known_points() if self._region else x[None]
        return repair.as_written(x, self._statement, rounded, known)

    def _rows_for(self, source: str, feed: Feed, points: np.ndarray) -> tuple[Feed, list[int]]:
        rows = []
        for x, row in zip(points, feed.known_rows(source, points), strict=True):
            if row is None or row > feed.visible:  # the replay has ended
                self._replay.clear()
                self._reveal(len(self._ledger))
                feed.visible = len(feed.ledger)
            allowed = source != SAMPLE or self._statement.allows(x)
            rows.append(feed.enter(x, source, row, allowed))
        return feed, rows

    def _look(self) -> None:
        """Bring the archives up to the present, or to the next moment of a replay."""
        now: list[Any] = [n for f in self._feeds for n in (len(f.ledger), (*f.ledger.unfinished,))]
        view = (
            self._replay.pop(0) if self._replay else Moment(now[0], now[1], self._wanted, *now[2:])
        )
        self.snapshot = self.snapshot._replace(views=(*self.snapshot.views, view))
        self._reveal(view.rows)
        for feed, own in zip(self._feeds, (view[:2], view[3:]), strict=False):
            feed.look(*own, view.wanted)  # type: ignore[call-arg]

    def _reveal(self, rows: int) -> None:
        self._unseen.update(range(self._fine.visible, rows))
        self._fine.visible = max(self._fine.visible, rows)

    def _rows(self, rows: list[int]) -> Tensor:
        """New points get rows that follow each other, and those need no upload."""
        first, device = rows[0] if rows else 0, self._archive.device
        if rows == list(range(first, first + len(rows))):
            return torch.arange(first, first + len(rows), device=device, dtype=torch.int64)
        return self._archive.indices(rows)
